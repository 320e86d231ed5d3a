"""Limits on the input, well above real use, and the checks of plain numbers."""

import math
from numbers import Integral
from typing import Any

from dgtime.errors import InputError

MAX_STEPS = 10_000_000
MAX_TIME_DEGREE = 24
# The history needs decay rates up to 1e17 / step, and they must not overflow.
MIN_STEP = 1e-280
MAX_TIME = 1e100
MIN_TOLERANCE = 1e-13


def finite_number(name: str, value: Any) -> float:
    """`value` as a float, or an InputError that names it."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError.about(name, f"is {value!r}, but must be a finite number.")
    return number


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    """`value` as an int from `lowest` to `highest`, or an InputError that names it."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not lowest <= value <= highest:
        raise InputError.about(
            name, f"is {value}, but must be a whole number from {lowest} to {highest:,}."
        )
    return int(value)
