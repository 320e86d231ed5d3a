"""A fingerprint of a run's problem that does not depend on the number of ranks."""

import hashlib
from typing import Any

import numpy as np

from dgtime.checkpoints.state import Signature
from dgtime.loads.clock import Clock
from dgtime.parallel import bounding_box, total
from dgtime.problem import Problem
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

    edges = [0.0, *clock.jumps, schedule.end]
    times = [part * schedule.end for part in PROBE_TIMES] + list(
        np.convolve(edges, [0.5] * 2, "valid")
    )
    numbers = {
        "initial data": seen(scheme.initial),
        "source": [n for time in times for n in seen(scheme.load.value(0.0, time))],
        "boundary": seen(np.ones(len(fixed)), fixed),
        "boundary values": [
            n for time in times for n in seen(scheme.boundary.values.value(0.0, time), fixed)
        ],
    }
    for index, item in enumerate(operators.items):
        numbers[f"form {index}"] = seen(operators.apply(item, probes))
        for place, term in enumerate(item.terms):
            if not isinstance(term.order, float):
                numbers[f"time operator {place} on form {index}"] = _sampled(term, times)
    if len(scheme.starts) > 1:
        numbers["initial rate"] = seen(scheme.starts[1])
    if scheme.reaction:
        scheme.reaction.begin(Interval.between(0.3 * schedule.end, 0.9 * schedule.end, 0))
        numbers["reaction"] = seen(scheme.reaction.moments(0.4 + 0.3 * probes[:1]))
    values = {
        "time steps": _described(schedule),
        "output times": None if outputs is None else list(outputs),
        "jumps": clock.jumps,
        "terms": [
            [[type(term).__name__, _order(term), term.coefficient] for term in item.terms]
            for item in operators.items
        ],
        "outlets": list(problem.outlets or ()),
        "history": solver.history,
    }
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


def _probes(problem: Problem) -> Array:
    """Two fixed functions of position, at the owned unknowns."""
    space = problem.space
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    lower, upper = bounding_box(space.mesh.comm, points)
    scaled = (points - lower) / (upper - lower).max()
    return np.sin(np.array([[2.3, 1.7, 1.1], [17.0, 29.0, 23.0]]) @ scaled.T + 0.4)


def _described(schedule: Grid | Adaptive) -> dict[str, Any]:
    if isinstance(schedule, Adaptive):
        return {"end": schedule.end, "tolerance": schedule.tolerance}
    # Single precision, because the last digit of a power differs between machines.
    nodes = np.log(schedule.nodes[1:]).astype("<f4").tobytes()
    digest = hashlib.sha256(nodes + schedule.degrees.astype("<i4").tobytes()).hexdigest()
    return {"end": schedule.end, "steps": len(schedule), "digest": digest}
