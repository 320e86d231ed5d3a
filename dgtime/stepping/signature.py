"""A fingerprint of a run's problem that does not depend on the number of ranks."""

import hashlib
from typing import Any

import numpy as np
import ufl

from dgtime.checkpoints.state import Signature
from dgtime.loads.clock import Clock
from dgtime.loads.data import Data, add_point_sources, form_load
from dgtime.loads.reaction import Reaction
from dgtime.parallel import bounding_box, total
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.species import all_species
from dgtime.spatial.vectors import owned_count
from dgtime.stepping.scheme import Scheme
from dgtime.stepping.settings import Solver
from dgtime.temporal.grid import Adaptive, Grid, Interval
from dgtime.temporal.legendre import Array
from dgtime.temporal.symbols import Symbol
from dgtime.terms import Term

PROBE_TIMES = (0.0137, 0.2718, 0.6180, 0.9713)  # as parts of the run, unlikely to be special


def signature_of(
    problem: Problem,
    scheme: Scheme,
    schedule: Grid | Adaptive,
    outputs: tuple[float, ...] | None,
    solver: Solver,
    clock: Clock,
) -> Signature:
    operators, fixed = scheme.operators, scheme.boundary.fixed
    probes = _probes(problem)

    def seen(rows: Array, where: Any = slice(None)) -> list[float]:
        """Each row's products with the probes, and its norm: the scale of their round-off."""
        rows = np.nan_to_num(np.atleast_2d(rows), posinf=0, neginf=0)
        sums = total(operators.comm, np.c_[rows @ probes[:, where].T, (rows**2).sum(axis=1)])
        sums[:, -1] **= 0.5
        return sums.ravel().tolist()

    load, reaction = _as_written(problem, clock)
    # A source that became a matrix counts as the reaction that it was written as.
    terms = {item: item.terms for item in operators.items if item.terms and not item.from_source}
    if reaction:
        terms.setdefault(operators.mass, [])
    edges = [0.0, *clock.jumps, schedule.end]
    times = [part * schedule.end for part in PROBE_TIMES] + list(
        np.convolve(edges, [0.5] * 2, "valid")
    )
    numbers = {
        "initial data": seen(scheme.initial),
        "source": [n for time in times for n in seen(load.value(0.0, time))],
        "boundary": seen(np.ones(len(fixed)), fixed),
        "boundary values": [
            n for time in times for n in seen(scheme.boundary.values.value(0.0, time), fixed)
        ],
    }
    for index, item in enumerate(terms):
        numbers[f"form {index}"] = seen(operators.apply(item, probes))
        for place, term in enumerate(terms[item]):
            if not isinstance(term.order, float):
                numbers[f"time operator {place} on form {index}"] = _sampled(term, times)
    varying = [term for term in problem.terms if term.varies]
    for place, term in enumerate(varying):
        if not isinstance(term.order, float):
            numbers[f"time operator of varying term {place}"] = _sampled(term, times)
    if len(scheme.starts) > 1:
        numbers["initial rate"] = seen(scheme.starts[1])
    if reaction:
        reaction.begin(Interval.between(0.3 * schedule.end, 0.9 * schedule.end, 0))
        numbers["reaction"] = seen(reaction.moments(0.4 + 0.3 * probes[:1]))
    values: dict[str, Any] = {
        "time steps": _described(schedule),
        "output times": None if outputs is None else list(outputs),
        "jumps": clock.jumps,
        "terms": [
            [[type(term).__name__, _order(term), term.coefficient] for term in own]
            for own in terms.values()
        ],
        "outlets": list(problem.outlets or ()),
        "history": solver.history,
    }
    if varying:
        values["varying terms"] = [[type(t).__name__, _order(t), t.coefficient] for t in varying]
    return Signature(values, numbers)


def _order(term: Term) -> float | str:
    if isinstance(term.order, float):
        return term.order
    return "a symbol" if isinstance(term.order, Symbol) else "a function of t"


def _sampled(term: Term, times: list[float]) -> list[float]:
    """An order at these times, or a symbol's logarithm at frequencies from theirs upward."""
    assert callable(term.order)
    if not isinstance(term.order, Symbol):
        return list(map(float, term.order(np.array(times))))
    s = (1 + 1j) * np.outer([1, 1e2, 1e4], 1 / np.array(times)).ravel()
    return np.log(term.order(s) + 1e-300).view(float).tolist()


def _as_written(problem: Problem, clock: Clock) -> tuple[Data, Reaction | None]:
    """The source without u, and all else that holds u or varies, however a run computes them."""
    space, data = problem.space, symbolic_data(problem)
    whole = data.load
    for term, form in zip(problem.terms, data.forms, strict=True):
        if term.varies and form.arguments():
            whole += ufl.replace(form, {form.arguments()[1]: data.unknown})
    parts = clock.separator.form(whole, data.unknown)
    load = form_load(space, parts, clock)
    add_point_sources(load, problem, clock)
    return load, Reaction(space, parts.reactive, data.unknown, clock) if parts.reactive else None


def _probes(problem: Problem) -> Array:
    """Two fixed functions of position and species, at the owned unknowns."""
    probes = np.empty((2, owned_count(problem.space)))
    for species in all_species(problem.space):
        points = species.space.tabulate_dof_coordinates()[: len(species.owned)]
        lower, upper = bounding_box(problem.space.mesh.comm, points)
        scaled = (points - lower) / (upper - lower).max()
        angles = np.array([[2.3, 1.7, 1.1], [17.0, 29.0, 23.0]]) @ scaled.T
        probes[:, species.owned] = np.sin(angles + 0.4 + species.index)
    return probes


def _described(schedule: Grid | Adaptive) -> dict[str, Any]:
    if isinstance(schedule, Adaptive):
        return {"end": schedule.end, "tolerance": schedule.tolerance}
    # Single precision, because the last digit of a power differs between machines.
    nodes = np.log(schedule.nodes[1:]).astype("<f4").tobytes()
    digest = hashlib.sha256(nodes + schedule.degrees.astype("<i4").tobytes()).hexdigest()
    return {"end": schedule.end, "steps": len(schedule), "digest": digest}
