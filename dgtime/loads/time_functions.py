"""UFL expressions of t alone, evaluated by NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl.classes as nodes
from scipy import special
from ufl.corealg.traversal import unique_post_traversal

from dgtime.expressions.nodes import Erfc, Floor, Gamma, LookUp, Tabulated
from dgtime.expressions.tables import Table
from dgtime.temporal.legendre import Array

TimeFunction = Callable[[float, Array], Any]  # (origin, offsets) -> values at origin + offsets

COMPARISONS = {
    nodes.LT: np.less,
    nodes.LE: np.less_equal,
    nodes.GT: np.greater,
    nodes.GE: np.greater_equal,
    nodes.EQ: np.equal,
    nodes.NE: np.not_equal,
}
OPERATIONS: dict[type, Callable[..., Any]] = {
    **COMPARISONS,
    nodes.Sum: np.add,
    nodes.Product: np.multiply,
    nodes.Division: np.divide,
    nodes.Power: np.power,
    nodes.Abs: np.abs,
    nodes.Conj: np.conj,
    nodes.MinValue: np.minimum,
    nodes.MaxValue: np.maximum,
    nodes.Conditional: np.where,
    nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or,
    nodes.NotCondition: np.logical_not,
    nodes.Sqrt: np.sqrt,
    nodes.Exp: np.exp,
    nodes.Ln: np.log,
    nodes.Sin: np.sin,
    nodes.Cos: np.cos,
    nodes.Tan: np.tan,
    nodes.Sinh: np.sinh,
    nodes.Cosh: np.cosh,
    nodes.Tanh: np.tanh,
    nodes.Asin: np.arcsin,
    nodes.Acos: np.arccos,
    nodes.Atan: np.arctan,
    nodes.Erf: special.erf,
    Erfc: special.erfc,
    Gamma: special.gamma,
    Floor: np.floor,
    Tabulated: np.positive,
}
SWITCHES = (*COMPARISONS, nodes.MinValue, nodes.MaxValue, nodes.Abs, Floor, LookUp)
CLEARANCE = 16  # ulps: a jump that was found by search is known to fewer


class TimeFunctions:
    """Translates the parts of expressions that hold nothing but `time` and numbers.

    With a `point`, its coordinates count as numbers.
    """

    def __init__(self, time: nodes.Constant, point: Sequence[float] = ()) -> None:
        self._time, self._point = time, point
        self._lines: dict[Any, tuple[float, float]] = {}  # intercept and slope
        self._stairs: set[Any] = set()  # the parts that change only where a floor does
        self._teeth: set[Any] = set()
        self._functions: dict[Any, TimeFunction | None] = {}

    def function(self, expression: Any) -> TimeFunction | None:
        """The expression as a function of time, or None if it holds anything else."""
        if expression not in self._functions:
            for node in unique_post_traversal(expression):
                if node not in self._functions:
                    self._functions[node] = self._translate(node)
        return self._functions[expression]

    def line(self, expression: Any) -> tuple[float, float] | None:
        """b and a, if the expression is a·t + b."""
        self.function(expression)
        return self._lines.get(expression)

    def constant(self, expression: Any) -> float | None:
        """The value, if the expression is a number that does not change."""
        line = self.line(expression)
        return line[0] if line and not line[1] else None

    def is_straight(self, expression: Any) -> bool:
        """Whether it is a line or a sawtooth, which are evaluated with no loss of digits."""
        return self.line(expression) is not None or expression in self._teeth

    def root(self, left: Any, right: Any) -> float | None:
        """When left equals right, if their difference is a·t + b with a slope."""
        self.function(left)
        self.function(right)
        line = self._gap(left, right)
        return -line[0] / line[1] if line and line[1] else None

    def _translate(self, node: Any) -> TimeFunction | None:
        line = self._line(node)
        if line is not None:
            self._lines[node] = line
            return _line_function(*line)
        operands = [self._functions[operand] for operand in node.ufl_operands]
        functions = [function for function in operands if function]
        if len(functions) < len(operands):
            return None
        if isinstance(node, LookUp):
            address, argument = node.ufl_operands
            if line := self._lines.get(argument):
                return _table_of_line(address.table, *line)
            return _in_table(address.table, functions[1])
        operation = OPERATIONS.get(type(node))
        if operation is None:
            return None
        if special_case := self._with_floor(node, functions):
            return special_case
        if type(node) in COMPARISONS and (gap := self._gap(*node.ufl_operands)):
            functions = [_line_function(*gap), _line_function(0.0, 0.0)]
        elif type(node) in COMPARISONS:
            functions = [_clear_of_origin(function) for function in functions]
        return lambda origin, offsets: operation(*[f(origin, offsets) for f in functions])

    def _with_floor(self, node: Any, functions: list[TimeFunction]) -> TimeFunction | None:
        """A floor, and a remainder such as t − 10·floor(t/10), need care beside their jumps."""
        operands = node.ufl_operands
        if isinstance(node, Floor):
            self._stairs.add(node)
            if line := self._lines.get(operands[0]):
                return _floor_of_line(*line)
            argument = _clear_of_origin(functions[0])
            return lambda origin, offsets: np.floor(argument(origin, offsets))
        if all(o in self._stairs or self.constant(o) is not None for o in operands):
            self._stairs.add(node)
        elif isinstance(node, nodes.Sum):
            for first, second in (operands, operands[::-1]):
                if first in self._lines and second in self._stairs:
                    self._teeth.add(node)
                    return _sawtooth(*self._lines[first], self.function(second))
        return None

    def _line(self, node: Any) -> tuple[float, float] | None:
        if node is self._time:
            return 0.0, 1.0
        if isinstance(node, nodes.Constant | nodes.RealValue | nodes.Zero):
            return None if node.ufl_shape or node.ufl_free_indices else (float(node), 0.0)
        if self._point and isinstance(node, nodes.Indexed):
            whole, (index, *_) = node.ufl_operands
            if isinstance(whole, nodes.SpatialCoordinate) and isinstance(index, nodes.FixedIndex):
                return self._point[int(index)], 0.0
        if isinstance(node, LookUp):
            address, argument = node.ufl_operands
            line = self._lines.get(argument)
            return (float(address.table(line[0])), 0.0) if line and not line[1] else None
        if type(node) not in OPERATIONS or any(o not in self._lines for o in node.ufl_operands):
            return None
        intercepts, slopes = zip(*(self._lines[o] for o in node.ufl_operands), strict=True)
        with np.errstate(all="ignore"):
            value = float(OPERATIONS[type(node)](*intercepts))
        if not any(slopes) or isinstance(node, nodes.Sum):
            return value, sum(slopes)
        if isinstance(node, nodes.Product) and not all(slopes):
            return value, intercepts[0] * slopes[1] + intercepts[1] * slopes[0]
        if isinstance(node, nodes.Division) and not slopes[1] and intercepts[1]:
            return value, slopes[0] / intercepts[1]
        return None

    def _gap(self, left: Any, right: Any) -> tuple[float, float] | None:
        """left − right, if both are lines."""
        first = self._lines.get(left)
        second = (0.0, 0.0) if isinstance(right, nodes.Zero) else self._lines.get(right)
        return (first[0] - second[0], first[1] - second[1]) if first and second else None


def _line_function(intercept: float, slope: float) -> TimeFunction:
    """Counted from its root, so that t − c keeps its digits just after a jump at c."""
    if not slope:
        return lambda origin, offsets: np.float64(intercept)
    root = -intercept / slope
    return lambda origin, offsets: slope * ((origin - root) + offsets)


def _floor_of_line(intercept: float, slope: float) -> TimeFunction:
    """Decided by the very times that are reported as its jumps, however large the intercept."""

    def evaluate(_: float, times: Array) -> Any:
        def reached(level: Array) -> Any:
            return np.sign(slope) * (times - (level - intercept) / slope) >= 0

        guess = np.floor(slope * times + intercept)
        return guess - 1 + reached(guess) + reached(guess + 1)

    return _clear_of_origin(evaluate)


def _sawtooth(intercept: float, slope: float, stairs: Any) -> TimeFunction:
    """A line plus stairs, counted from the root of each tooth."""

    def evaluate(origin: float, offsets: Array) -> Any:
        since = origin + (intercept + stairs(origin, offsets)) / slope
        return slope * (np.where(abs(since) < CLEARANCE * math.ulp(origin), 0, since) + offsets)

    return evaluate


def _table_of_line(table: Table, intercept: float, slope: float) -> TimeFunction:
    """Counted from each row's own time, which keeps the digits in feed(t + 1.7e9)."""
    times, sign = (table.points - intercept) / slope, np.sign(slope)
    rising = sign * times
    pieces = _clear_of_origin(lambda _, at: rising.searchsorted(sign * at, side="right"))

    def evaluate(origin: float, offsets: Array) -> Any:
        piece = pieces(origin, offsets)
        since = origin - times[np.maximum(piece - 1, 0)]
        since = np.where(abs(since) < CLEARANCE * math.ulp(origin), 0, since)
        return table.on_piece(piece, slope * (since + offsets))

    return evaluate


def _in_table(table: Table, argument: TimeFunction) -> TimeFunction:
    if len(table.jumps):
        argument = _clear_of_origin(argument)
    return lambda origin, offsets: table(argument(origin, offsets))


def _clear_of_origin(function: TimeFunction) -> TimeFunction:
    """A comparison is never made so near a jump that rounding decides it."""

    def evaluate(origin: float, offsets: Array) -> Any:
        distances = np.maximum(np.abs(offsets), CLEARANCE * math.ulp(origin))
        return function(0.0, origin + np.copysign(distances, offsets))

    return evaluate
