"""Functions of t in which digits cancel, as those of (exp(t) − 1 − t)/t² do near t = 0.

A running bound on the rounding error tells whether any do. If so, mpmath evaluates the function,
with more digits the nearer t is to the time that it is counted from.
"""

import math
import operator
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl.classes as nodes
from ufl.corealg.traversal import unique_post_traversal

from dgtime.expressions.nodes import Floor, Function, LookUp
from dgtime.loads.time_functions import CLEARANCE, OPERATIONS, TimeFunction, TimeFunctions
from dgtime.temporal.legendre import Array

EPSILON = np.finfo(float).eps
TOLERATED = 1e-11  # an error relative to the function's value, or to its usual size if larger
USUAL_TIMES = (0.0371, 0.1713, 0.3819, 0.6113, 0.9319)  # parts of the run
LADDER = np.append(USUAL_TIMES, np.logspace(-2, -40, 39))
LANDMARKS_PROBED = 8
BITS = 200  # enough for the digits that cancel far from the origin, as in (1 − exp(−kt))/k
ORDERS = 8  # the highest power of t that may cancel
RESIDUE_ORDERS = 2  # likewise, beside a rounded constant
ARITHMETIC: dict[type, Any] = {
    nodes.Sum: operator.add,
    nodes.Product: operator.mul,
    nodes.Division: operator.truediv,
    nodes.Power: operator.pow,
    nodes.Abs: abs,
    nodes.MinValue: min,
    nodes.MaxValue: max,
}


def accurate(
    factor: Any, functions: TimeFunctions, landmarks: Sequence[float], end: float
) -> TimeFunction:
    """The factor as a function of time, in more digits if double precision loses too many."""
    function = functions.function(factor)
    assert function
    if not any(_may_cancel(part, functions) for part in unique_post_traversal(factor)):
        return function
    with np.errstate(all="ignore"):
        usual = np.abs(function(0.0, end * np.array(USUAL_TIMES)))
        size = np.max(usual, initial=0, where=np.isfinite(usual))
        for origin in (0.0, *(mark for mark in landmarks[:LANDMARKS_PROBED] if mark < end)):
            value, error = with_error(factor, functions, origin, (end - origin) * LADDER)
            if np.any(error > TOLERATED * np.maximum(abs(value), size)):
                return _Precise(factor, functions, end)
    return function


def _may_cancel(part: Any, functions: TimeFunctions) -> bool:
    return isinstance(part, nodes.Sum | nodes.Ln) and not _is_whole(part, functions)


def _is_whole(part: Any, functions: TimeFunctions) -> bool:
    """Whether its value in double precision is right to the last digit or two."""
    return isinstance(part, nodes.Condition | Floor | LookUp) or functions.is_straight(part)


def with_error(
    factor: Any, functions: TimeFunctions, origin: float, offsets: Array
) -> tuple[Array, Array]:
    """The values, and how far they move if each part moves by its own error."""

    @cache
    def bounded(part: Any) -> tuple[Any, Any]:
        moved = 0.0
        if _is_whole(part, functions):
            value = functions.function(part)(origin, offsets)  # type: ignore[misc]
        else:
            values, errors = zip(*map(bounded, part.ufl_operands), strict=True)
            operation = OPERATIONS[type(part)]
            value = operation(*values)
            for index, error in enumerate(errors):
                others = (*values[:index], values[index] + error, *values[index + 1 :])
                moved += np.nan_to_num(abs(operation(*others) - value), posinf=0)
        exact = isinstance(part, nodes.Condition | Floor | nodes.IntValue)
        return value, 0 if exact else moved + EPSILON * abs(value)

    value, error = bounded(factor)
    return value + 0 * offsets, error + 0 * offsets


class _Precise:
    def __init__(self, factor: Any, functions: TimeFunctions, end: float) -> None:
        import mpmath

        self._mp = mpmath.mp.clone()
        self._factor, self._functions, self._end = factor, functions, end
        self._residues: dict[tuple[Any, float], Any] = {}

    def __call__(self, origin: float, offsets: Array) -> Array:
        values = np.array(self._in_double(self._factor, origin, offsets) + np.zeros(len(offsets)))
        for index, offset in enumerate(offsets.tolist()):
            nearness = math.log2(self._end) - math.log2(abs(offset) or self._end)
            self._mp.prec = BITS + ORDERS * max(math.ceil(nearness), 0)
            # Where the function has no real value, NumPy's NaN or infinity stands.
            if (value := self._real(self._factor, origin, offset)) is not None:
                values[index] = float(value)
        return values

    def _real(self, part: Any, origin: float, offset: float) -> Any:
        try:
            value = self._value(part, origin, offset)
        except (ArithmeticError, TypeError, ValueError):
            return None
        return value if isinstance(value, self._mp.mpf) and self._mp.isfinite(value) else None

    def _value(self, part: Any, origin: float, offset: float) -> Any:
        mp = self._mp
        line = self._functions.line(part)
        if line and abs(line[0] + line[1] * origin) > CLEARANCE * math.ulp(line[0]):
            return line[0] + line[1] * (mp.mpf(origin) + offset)
        if line:  # its root is the origin
            return line[1] * mp.mpf(offset)
        if _is_whole(part, self._functions):
            return mp.mpf(float(self._in_double(part, origin, np.array(offset))))
        first, *others = part.ufl_operands
        value = self._value(first, origin, offset)
        if isinstance(part, nodes.Conditional):
            return self._value(others[0 if value else 1], origin, offset)
        if isinstance(part, nodes.MathFunction):
            name = part.in_mpmath if isinstance(part, Function) else part._name
            value = getattr(mp, name)(value)
        elif type(part) in ARITHMETIC:
            value = ARITHMETIC[type(part)](value, *(self._value(o, origin, offset) for o in others))
        if isinstance(part, nodes.Sum):
            value -= self._residue(part, origin)
        return value

    def _residue(self, sum_: Any, origin: float) -> Any:
        """What a rounded constant leaves of a sum that is 0 at the origin, as √(2 + t) − √2."""
        key = sum_, origin
        if key not in self._residues:
            with self._mp.workprec(BITS + RESIDUE_ORDERS * 1000):  # t is never below 2^−1000
                first, second = (self._real(part, origin, 0.0) for part in sum_.ufl_operands)
                is_rounding = first and second and abs(first + second) < 8 * EPSILON * abs(first)
                self._residues[key] = first + second if is_rounding else 0
        return self._residues[key]

    def _in_double(self, part: Any, origin: float, offsets: Array) -> Any:
        with np.errstate(all="ignore"):
            return self._functions.function(part)(origin, offsets)  # type: ignore[misc]
