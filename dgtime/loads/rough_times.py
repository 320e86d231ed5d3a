"""The times at which data jump, bend or peak, read from their expressions."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import ufl.classes as nodes
from numpy.typing import ArrayLike
from ufl.corealg.traversal import unique_post_traversal

from dgtime.expressions.nodes import Floor, LookUp
from dgtime.loads.crossings import line_crossings, snapped, time_crossings
from dgtime.loads.time_functions import SWITCHES, TimeFunctions
from dgtime.temporal.legendre import Array

BRIEF = 0.25  # of the run; quadrature cannot miss a passage that lasts longer
EARLY = np.logspace(-30, -3, 28)  # of the run: a burst this short may fall before a step's points
SATURATING = (nodes.Exp, nodes.Tanh, nodes.Cosh, nodes.Erf)
ZERO = nodes.Zero()
ORDER = np.zeros(1)  # the one level of a comparison, a min, a max or an abs


def rough_times(
    time: nodes.Constant, expressions: Iterable[Any], box: tuple[Array, Array], stops: ArrayLike
) -> tuple[list[float], list[float]]:
    """The jumps and kinks, and the landmarks: the times toward which quadrature must crowd.

    Each jump or kink is a landmark, but for a table's rows, which are many and hide nothing.
    `box` bounds the mesh. `stops` are the times at which steps end anyway, up to the run's end.
    """
    stops, functions = np.unique(stops), TimeFunctions(time)
    end = float(stops[-1])
    parts = parts_with(time, expressions)
    # A narrow pulse or a singularity is written around the root of a·t + b.
    roots = (functions.root(part, ZERO) for part in parts)
    marks = {root for root in roots if root is not None and 0 < root <= end}
    jumps: set[float] = set()

    def passes(left: Any, right: Any, levels: Array | None) -> list[float]:
        """When left − right crosses a level."""
        first, second = functions.function(left), functions.function(right)
        if not (first and second):
            return []
        known = np.array(sorted(marks | jumps))
        if levels is ORDER and (root := functions.root(left, right)) is not None:
            root = not_just_before(root, stops)
            return [root] if 0 < root < end else []
        if right is ZERO and (line := functions.line(left)):
            found = line_crossings(*line, levels, end)
        else:
            found = time_crossings(lambda t: first(0.0, t) - second(0.0, t), levels, known, end)
        return [t for t in snapped(found, np.union1d(stops, known)).tolist() if t < end]

    for switch in (part for part in parts if isinstance(part, SWITCHES)):
        found = passes(*sides_of(switch))  # inner ones come first, and guide the search
        jumps.update(found)
        marks.update(() if isinstance(switch, LookUp) else found)
    for base in _squared_in_exponents(time, parts):
        marks.update(passes(base, ZERO, ORDER))
    marks.update(_brief_passages(time, parts, box, end))
    marks.update(_early_bursts(TimeFunctions(time, box[0].tolist()), parts, end))
    return sorted(jumps), sorted(marks)


def not_just_before(jump: float, stops: Array) -> float:
    """The jump, or the stop that follows it within rounding: no step fits between the two."""
    return max(jump, float(snapped(np.array([jump]), stops)[0]))


def sides_of(switch: Any) -> tuple[Any, Any, Array | None]:
    """Two parts and some levels: it switches where their difference crosses one."""
    operands = switch.ufl_operands
    if isinstance(switch, LookUp):
        return operands[1], ZERO, operands[0].table.breaks
    left, right = (*operands, ZERO)[:2]
    return left, right, None if isinstance(switch, Floor) else ORDER


def parts_with(time: nodes.Constant, expressions: Iterable[Any]) -> list[Any]:
    """The subexpressions that hold t, each after its own operands."""
    parts: dict[Any, None] = {}
    for expression in expressions:
        for node in unique_post_traversal(expression):
            if node is time or any(operand in parts for operand in node.ufl_operands):
                parts[node] = None
    return list(parts)


def _switches(parts: Sequence[Any]) -> Iterable[tuple[Any, Any]]:
    """The pairs whose order decides a comparison, a min, a max or an abs."""
    sides = (sides_of(part) for part in parts if isinstance(part, SWITCHES))
    return dict.fromkeys((left, right) for left, right, levels in sides if levels is ORDER)


def _squared_in_exponents(time: nodes.Constant, parts: Sequence[Any]) -> Iterable[Any]:
    """Each g of an exp(−g²), which peaks wherever g is 0."""
    return dict.fromkeys(
        node.ufl_operands[0]
        for part in parts
        if isinstance(part, nodes.Exp)
        for node in parts_with(time, [part])
        if isinstance(node, nodes.Power)
    )


def _early_bursts(functions: TimeFunctions, parts: Sequence[Any], end: float) -> Iterator[float]:
    """The time scale of each exp(−t/w), or the like, that is over just after the run starts."""
    for part in parts:
        if isinstance(part, SATURATING) and (argument := functions.function(part.ufl_operands[0])):
            with np.errstate(all="ignore"):
                values = argument(0.0, end * EARLY) + 0 * EARLY
                moved = np.flatnonzero(np.abs(values - values[0]) > 1)
            if moved.size and moved[0] > 1:
                yield float(end * EARLY[moved[0]])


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
