"""A case at several resolutions in time or in space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import dgtime
from dgtime.analysis.study import reference_grid, subdivide
from dgtime.case.load import Case, load_case
from dgtime.errors import InputError
from dgtime.limits import MAX_STEPS, MIN_TOLERANCE
from dgtime.meshes.limits import MAX_SPACE_DEGREE
from dgtime.meshes.refinement import can_halve

MAX_LEVELS = 20
LOOSEST_TOLERANCE = 0.1
# Below this, rounding may keep a run from meeting its tolerance.
TIGHTEST_TOLERANCE = max(1e-10, MIN_TOLERANCE)
REFERENCE_DECADES = 2


@dataclass(frozen=True)
class Ladder:
    """The levels from coarse to fine. `reference` is None if the case has an exact solution."""

    label: str
    resolutions: list[float]
    levels: list[Case]
    reference: Case | None
    remark: str = ""


def build_ladder(path: Path, overrides: Sequence[str], refine: str, count: int) -> Ladder:
    """`count` levels that begin with the case itself, refined in "time" or in "space"."""
    if not 2 <= count <= MAX_LEVELS:
        raise InputError(f"--levels is {count}, but must be from 2 to {MAX_LEVELS}.")
    case = load_case(path, overrides)
    try:
        if refine == "space":
            if "file" in case.resolved["mesh"] and not can_halve(case.domain.mesh):
                return _in_degree(case, count)
            return _in_space(case, overrides, count)
        if isinstance(case.schedule, dgtime.Adaptive):
            return _in_tolerance(case, case.schedule, count)
        return _in_steps(case, case.schedule, count)
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise InputError(
            f"{path} cannot be refined in {refine} to {count} levels: {cause}"
        ) from None


def _in_steps(case: Case, grid: "dgtime.Grid", count: int) -> Ladder:
    """A graded grid keeps its grading; a list of nodes has each interval halved."""
    most = len(grid) * 2 ** (count - 1 if case.exact else count)
    if most > MAX_STEPS:
        raise InputError(
            f"that takes {most:,} steps, and the limit is {MAX_STEPS:,}. "
            "Lower --levels, or start from fewer with --set time.steps=N."
        )
    grading = case.resolved["time"].get("grading")
    grids = [
        subdivide(grid, parts)
        if grading is None
        else dgtime.Grid.graded(
            grid.end, len(grid) * parts, grading, np.repeat(grid.degrees, parts).tolist()
        )
        for parts in (2**level for level in range(count))
    ]
    return Ladder(
        "steps J",
        [len(grid) for grid in grids],
        [replace(case, schedule=grid) for grid in grids],
        None if case.exact else replace(case, schedule=reference_grid(grids[-1])),
    )


def _in_tolerance(case: Case, schedule: "dgtime.Adaptive", count: int) -> Ladder:
    """A decade a level. The ladder starts above the case's tolerance if it has no room below."""
    span = count - 1 + (0 if case.exact else REFERENCE_DECADES)
    first = max(schedule.tolerance, _decades(TIGHTEST_TOLERANCE, span))
    if first > max(LOOSEST_TOLERANCE, schedule.tolerance):
        most = count - math.ceil(math.log10(first / LOOSEST_TOLERANCE) - 1e-9)
        raise InputError(f"each level takes a decade of time.tolerance. Use --levels {most}.")

    def tighter(decades: int) -> Case:
        tolerance = _decades(first, -decades)
        return _with_end(replace(case, schedule=replace(schedule, tolerance=tolerance)))

    return Ladder(
        "1/tolerance",
        [_decades(1 / first, level) for level in range(count)],
        [tighter(level) for level in range(count)],
        None if case.exact else tighter(span),
    )


def _in_space(case: Case, overrides: Sequence[str], count: int) -> Ladder:
    """h is halved. The reference raises the degree, which gains more than another halving."""
    mesh = case.resolved["mesh"]

    def finer(level: int, *more: str) -> Case:
        if "file" in mesh:
            change = f"mesh.refinements={mesh['refinements'] + level}"
        else:
            change = f"mesh.cells={[cells * 2**level for cells in mesh['cells']]}"
        return _with_end(load_case(case.path, [*overrides, change, *more]))

    # The largest comes first, so that a refusal is quick.
    reference = None if case.exact else finer(count - 1, f"mesh.degree={mesh['degree'] + 1}")
    levels = [finer(level) for level in range(count - 1, 0, -1)] + [_with_end(case)]
    label, first = ("h0/h", 1) if "file" in mesh else ("cells in x", mesh["cells"][0])
    return Ladder(label, [first * 2**level for level in range(count)], levels[::-1], reference)


def _in_degree(case: Case, count: int) -> Ladder:
    """For cells that cannot be halved: one more degree a level, on the same mesh."""
    first, limit = case.resolved["mesh"]["degree"], MAX_SPACE_DEGREE[case.domain.mesh.topology.dim]
    last = first + count - (1 if case.exact else 0)
    if last > limit:
        raise InputError(
            f"its cells cannot be halved, so each level raises mesh.degree, up to {last}, and the "
            f"limit is {limit}. Lower --levels, or start lower with --set mesh.degree=N."
        )
    cases = [_with_end(case.on(degree=degree)) for degree in range(last, first - 1, -1)][::-1]
    return Ladder(
        "degree n",
        list(range(first, first + count)),
        cases[:count],
        None if case.exact else cases[-1],
        "These cells cannot be halved, so each level raises the degree, and the order is the slope "
        "against it.\nThe mesh's outline stays as it is: only a finer file shows its error.",
    )


def _with_end(case: Case) -> Case:
    """An adaptive run answers for its error only at the requested times, so T must be one."""
    return replace(case, times=tuple(sorted({*(case.times or ()), case.schedule.end})))


def _decades(value: float, exponent: int) -> float:
    """value · 10^exponent, without the rounding that would print as 9.999999999999999e-07."""
    return float(f"{value * 10.0**exponent:.12g}")
