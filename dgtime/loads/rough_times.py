"""The times at which data jump, bend or peak, read from their expressions."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import ufl.classes as nodes
from numpy.typing import ArrayLike
from scipy import optimize
from ufl.corealg.traversal import unique_post_traversal

from dgtime.loads.time_functions import CLEARANCE, SWITCHES, TimeFunctions
from dgtime.temporal.legendre import Array

SEARCH_POINTS = 2**14
BRIEF = 0.25  # of the run; quadrature cannot miss a passage that lasts longer
ZERO = nodes.Zero()


def rough_times(
    time: nodes.Constant, expressions: Iterable[Any], box: tuple[Array, Array], stops: ArrayLike
) -> tuple[list[float], list[float]]:
    """The jumps and kinks, and those together with the times where quadrature must look.

    `box` bounds the mesh. `stops` are the times at which steps end anyway, up to the run's end.
    """
    stops, functions = np.unique(stops), TimeFunctions(time)
    end = float(stops[-1])
    parts = _parts_with(time, expressions)
    # A narrow pulse or a singularity is written around the root of a·t + b.
    roots = (functions.root(part, ZERO) for part in parts)
    marks = {root for root in roots if root is not None and 0 < root <= end}

    def crossings(left: Any, right: Any) -> list[float]:
        if (root := functions.root(left, right)) is not None:
            return [root] if 0 < root < end else []
        first, second = functions.function(left), functions.function(right)
        if not (first and second):
            return []
        with np.errstate(all="ignore"):
            found = _sign_changes(lambda t: first(0.0, t) - second(0.0, t), sorted(marks), end)
        return [t for t in _snapped(found, np.union1d(stops, list(marks))) if t < end]

    jumps: set[float] = set()
    for left, right in _switches(parts):  # inner ones first: they guide the search
        jumps.update(crossings(left, right))
        marks |= jumps
    for base in _squared_in_exponents(time, parts):
        marks.update(crossings(base, ZERO))
    marks.update(_brief_passages(time, parts, box, end))
    return sorted(jumps), sorted(marks)


def _parts_with(time: nodes.Constant, expressions: Iterable[Any]) -> list[Any]:
    """The subexpressions that hold t, each after its own operands."""
    parts: dict[Any, None] = {}
    for expression in expressions:
        for node in unique_post_traversal(expression):
            if node is time or any(operand in parts for operand in node.ufl_operands):
                parts[node] = None
    return list(parts)


def _switches(parts: Sequence[Any]) -> Iterable[tuple[Any, Any]]:
    """The pairs whose order decides a comparison, a min, a max or an abs."""
    return dict.fromkeys((*p.ufl_operands, ZERO)[:2] for p in parts if isinstance(p, SWITCHES))


def _squared_in_exponents(time: nodes.Constant, parts: Sequence[Any]) -> Iterable[Any]:
    """Each g of an exp(−g²), which peaks wherever g is 0."""
    return dict.fromkeys(
        node.ufl_operands[0]
        for part in parts
        if isinstance(part, nodes.Exp)
        for node in _parts_with(time, [part])
        if isinstance(node, nodes.Power)
    )


def _brief_passages(
    time: nodes.Constant, parts: Sequence[Any], box: tuple[Array, Array], end: float
) -> Iterator[float]:
    """The middle of each short time in which the root of an a·t + b(x) crosses the mesh."""
    corners = [TimeFunctions(time, corner) for corner in product(*np.transpose(box).tolist())]
    bases = [
        (p.ufl_operands[0], ZERO) for p in parts if isinstance(p, nodes.Power | nodes.MathFunction)
    ]
    for pair in (*_switches(parts), *bases):
        roots = [root for corner in corners if (root := corner.root(*pair)) is not None]
        if len(roots) == len(corners):
            first, last = max(min(roots), 0.0), min(max(roots), end)
            if 0 < last - first < BRIEF * end:
                yield (first + last) / 2


def _snapped(times: list[float], anchors: Array) -> list[float]:
    """A time within rounding of an anchor is that anchor, or a step would have to fit between."""
    above = np.minimum(anchors.searchsorted(times), len(anchors) - 1)
    result = np.array(times)
    for near in (anchors[np.maximum(above - 1, 0)], anchors[above]):
        result = np.where(np.abs(near - result) <= CLEARANCE / 2 * np.spacing(near), near, result)
    return result.tolist()


def _sign_changes(gap: Callable[[Any], Any], hints: list[float], end: float) -> list[float]:
    """Where a continuous function changes sign, by samples, a look in each dip, and bisection."""
    even = np.linspace(0, end, SEARCH_POINTS)[1:]
    times = np.unique(np.concatenate([end * np.logspace(-60, 0, 1000), even, hints]))
    size = np.abs(gap(times)) + np.zeros_like(times)
    before, here, after = size[:-2], size[1:-1], size[2:]
    dips = np.flatnonzero((here < before) & (here <= after) & (2 * here < before + after - here))
    deepest = [_deepest(gap, *times[dip : dip + 3]) for dip in dips]
    times = np.unique(np.concatenate([times, deepest]))
    positive = gap(times) + np.zeros_like(times) > 0
    changes = np.flatnonzero(positive[1:] != positive[:-1])
    low, high = times[changes], times[changes + 1]
    for _ in range(64):
        middle = (low + high) / 2
        same = (gap(middle) > 0) == positive[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high[high > end * 1e-50].tolist()


def _deepest(gap: Callable[[Any], Any], low: float, middle: float, high: float) -> float:
    sign, width = np.sign(gap(middle)), high - low
    found = optimize.minimize_scalar(
        lambda s: sign * gap(low + s * width), bounds=(0, 1), options={"xatol": 1e-12}
    )
    return float(low + found.x * width)
