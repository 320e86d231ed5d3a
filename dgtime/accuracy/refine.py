"""Refinement until every observable is within a tolerance: solve the whole run, refine, repeat."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgtime.accuracy.estimate import (
    TIGHTEST,
    Estimate,
    check,
    column_sizes,
    infinite_probes,
    tightened,
)
from dgtime.accuracy.levels import Level, Levels, Solved, Stopped
from dgtime.accuracy.subject import Subject, unknowns_of
from dgtime.errors import InputError, SolveError
from dgtime.meshes.simplices import Simplices
from dgtime.temporal.control import UNPROMISED
from dgtime.temporal.grid import Adaptive, Grid

BUDGET = {1: 50_000, 2: 250_000, 3: 100_000}  # of unknowns, by dimension
LEAST_BUDGET = 4  # times the unknowns of the given mesh
MOST_CYCLES = 40
GROWTH = {1: 1.6, 2: 1.5, 3: 1.6}  # of the number of cells from cycle to cycle
DEGREES_PER_DIGIT = {1: 1.0, 2: 0.75, 3: 0.6}
HIGHEST_DEGREE = {1: 8, 2: 6, 3: 4}
STEPS_SHARE = 0.1  # of the tolerance
AIM = 0.8  # of the tolerance, since a true error may be a little above the stated one
WORTH_A_CHECK, WORTH_A_LOOK = 3, 100  # a cycle's change, over the tolerance
PROGRESS = 0.7  # an error that fell by less since the last check has stalled


@dataclass(frozen=True)
class Refined:
    """The last level with its results. `shortfall` says why the tolerance is not met."""

    level: Level
    values: np.ndarray
    estimate: Estimate
    shortfall: str | None


# Is told of each level before it is solved, with the times and a line on the level before.
Reporter = Callable[[Level, np.ndarray, str | None], None]


def default_budget(subject: Subject) -> int:
    return max(BUDGET[subject.domain.mesh.topology.dim], LEAST_BUDGET * unknowns_of(subject))


def refine(
    levels: Levels,
    tolerance: float,
    budget: int | None = None,
    report: Reporter | None = None,
    start: tuple[Level, np.ndarray] | None = None,
) -> Refined:
    """From the subject's own mesh, or from a level and times that were reported. Collective."""
    subject, names = levels.subject, levels.subject.observables.names
    budget, aim = budget or default_budget(subject), AIM * tolerance
    wanted = ~np.isin(names, list(infinite_probes(subject)))
    level, times = start or (_with_steps(levels.first, tolerance), _output_times(subject))
    solved: Solved | None = None
    outcome, checked, limit = None, math.inf, None
    for cycle in range(1, MOST_CYCLES + 1):
        if report:
            report(level, times, outcome)
        try:
            before, solved = solved, levels.solve(level, times)
        except (InputError, SolveError) as failure:
            if solved is None or isinstance(failure, Stopped):
                raise
            limit = f"a finer run failed ({str(failure).removesuffix('.')})"
            break
        sizes = np.maximum(column_sizes(solved.values, solved.natural), 1e-300)
        change = abs(solved.values - (before or solved).values) / sizes
        error, stalled = float(change[:, wanted].max(initial=0)), False
        steps = tolerance * min(
            1, (sizes / np.maximum(solved.natural, sizes))[wanted].min(initial=1)
        )
        size = f"{solved.unknowns:,} unknowns of degree {level.degree}"
        outcome = f"{size}: the results changed by {error:.1e}"
        # A leap in the degree gains so much that the change says nothing of the new error.
        leapt = bool(before and level.mesh and before.level.degree < level.degree)
        if error <= WORTH_A_CHECK * tolerance or (leapt and error <= WORTH_A_LOOK * tolerance):
            confirmed = bool(before) and error <= WORTH_A_CHECK * tolerance
            estimate = check(levels, times, solved.values, solved, aim, confirmed)
            error = float(estimate.relative[wanted].max(initial=0))
            if error <= aim and before:  # the level before may do, with fewer unknowns
                more = abs(before.values - solved.values)
                earlier = replace(estimate, errors=estimate.errors + more)
                if earlier.relative[wanted].max(initial=0) <= aim:
                    return _result(before, earlier, tolerance, "")
            if error <= aim or levels.blind:
                return _result(solved, estimate, tolerance, "")
            outcome = f"{size}: the error is about {error:.1e}"
            stalled, checked = error > PROGRESS * checked, error
            if estimate.steps_lead[wanted][estimate.relative[wanted].argmax()]:
                schedule = level.schedule
                if isinstance(schedule, Grid) or schedule.tolerance <= TIGHTEST:
                    return _result(solved, estimate, tolerance, _steps_limit(schedule))
                level = replace(level, schedule=tightened(schedule, 3 * min(error / tolerance, 30)))
                continue
        finer = _finer(levels, solved, tolerance, budget, stalled, checked < math.inf and cycle > 1)
        if finer is None:
            limit = "these cells cannot be split, and the degree is at its limit"
        elif _unknowns(finer, solved) > budget:
            limit = f"the next mesh would be over the budget of {budget:,} unknowns"
        else:
            steps = steps if cycle > 1 else tolerance  # small columns may not need tighter ones
            level = _with_steps(finer, steps / 10 if stalled else steps)
            continue
        break
    assert solved
    estimate = check(levels, times, solved.values, solved)
    limit = limit or f"{MOST_CYCLES} cycles of refinement did not settle it"
    return _result(solved, estimate, tolerance, limit)


def final_subject(levels: Levels, refined: Refined) -> tuple[Any, Simplices | None]:
    """The subject as it was last solved, and its mesh if the cells could be split."""
    mesh = levels.final_mesh(refined.level)[0] if refined.level.mesh else None
    return replace(
        levels.build(refined.level, mesh), times=tuple(refined.estimate.times.tolist())
    ), mesh


def _output_times(subject: Subject) -> np.ndarray:
    """With none given: a grid's nodes, or those of a first run at which its tolerance holds."""
    if subject.times is not None:
        return np.unique(subject.times)
    if isinstance(subject.schedule, Grid):
        return subject.schedule.nodes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        nodes = np.array([step.end for step in subject.start()])
    return np.append(0.0, nodes[nodes >= UNPROMISED * subject.schedule.end])


def _with_steps(level: Level, tolerance: float) -> Level:
    schedule = level.schedule
    if isinstance(schedule, Adaptive) and schedule.tolerance > STEPS_SHARE * tolerance:
        decade = 10.0 ** math.floor(math.log10(STEPS_SHARE * tolerance) + 1e-9)
        return replace(level, schedule=tightened(schedule, schedule.tolerance / decade))
    return level


def _finer(
    levels: Levels, solved: Solved, tolerance: float, budget: int, stalled: bool, failed: bool
) -> Level | None:
    """First the degree that suits the tolerance, then more cells: everywhere, after a stall."""
    level, dimension = solved.level, levels.dimension
    if not level.mesh:
        return levels.raised(level)
    suited = math.ceil(-DEGREES_PER_DIGIT[dimension] * math.log10(tolerance) - 1e-9)
    for degree in range(min(max(suited, 2), HIGHEST_DEGREE[dimension]), level.degree, -1):
        if LEAST_BUDGET * _unknowns(replace(level, degree=degree), solved) <= budget:
            return replace(level, degree=degree)
    finer = levels.refined(solved, GROWTH[dimension], least=stalled)
    # Chords with the bend b misplace a share of about 3b² of what a circle encloses.
    bend = levels.bend(level)
    return levels.straightened(finer, bend / 1.5) if failed or 10 * bend**2 > tolerance else finer


def _unknowns(level: Level, known: Solved) -> float:
    """About as many as the level has."""
    before = known.level
    cells = len(level.mesh.cells) / len(before.mesh.cells) if level.mesh and before.mesh else 1
    return known.unknowns * cells * (level.degree / before.degree) ** known.dimension


def _steps_limit(schedule: Grid | Adaptive) -> str:
    if isinstance(schedule, Grid):
        return "the fixed steps cause that, and only steps that a tolerance chooses are tightened"
    return "the steps cause that, and round-off keeps them from being any tighter"


def _result(solved: Solved, estimate: Estimate, tolerance: float, limit: str) -> Refined:
    shortfall = None
    if estimate.relative.max(initial=0) > tolerance:
        name, error = estimate.names[estimate.relative.argmax()], estimate.relative.max()
        shortfall = f'"{name}" may still be off by {error:.1e} of its largest value, but {limit}'
        if name in estimate.doubts:
            shortfall = f'the error of "{name}" is unknown, since {estimate.doubts[name]}'
            shortfall += f", and {limit}" * bool(limit)
    return Refined(solved.level, solved.values, estimate, shortfall)
