"""The times at which a function crosses given levels. None stands for all whole numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dgtime.errors import InputError
from dgtime.expressions.limits import MAX_SWITCHES
from dgtime.loads.time_functions import CLEARANCE
from dgtime.temporal.legendre import Array

SEARCH_POINTS = 2**14
HALVINGS = 64  # enough to reach two neighbouring floats
THIRDINGS = 60  # (2/3)^60 of a gap between samples places an extremum to 1e-11 of it


def line_crossings(intercept: float, slope: float, levels: Array | None, end: float) -> Array:
    """Those of slope·t + intercept, between 0 and the end."""
    if not slope or not math.isfinite(slope * end + intercept):
        return np.empty(0)
    if levels is None:
        _check_count(abs(slope) * end)
        low, high = sorted((intercept, slope * end + intercept))
        levels = np.arange(np.floor(low), np.ceil(high) + 1)
    times = (levels - intercept) / slope
    return times[(times > 0) & (times < end)]


def crossings(
    function: Callable[[Array], Any], levels: Array | None, hints: Array, end: float
) -> Array:
    """By samples, a look at each extremum near a level, and bisection.

    The function may jump or bend at the `hints`, so both sides of each are sampled.
    """

    def values(times: Array) -> Array:
        return function(times) + np.zeros_like(times)

    def side(at: Array) -> Array:
        if levels is None:
            return np.nan_to_num(np.floor(at), nan=-np.finfo(float).max)
        return np.where(np.isnan(at), 0, levels.searchsorted(at))

    beside = 2 * CLEARANCE * np.spacing(hints)
    even = np.linspace(0, end, SEARCH_POINTS)[1:]
    samples = [end * np.logspace(-60, 0, 1000), even, hints - beside, hints, hints + beside]
    times = np.unique(np.concatenate(samples))
    times = times[times <= end]
    times = np.union1d(times, _extrema(values, side, times))
    sides = side(values(times))
    brackets = np.array([times[:-1], times[1:], sides[:-1], sides[1:]])
    brackets = brackets[:, brackets[2] != brackets[3]]
    for _ in range(HALVINGS):
        low, high, before, after = brackets
        middle = (low + high) / 2
        if not ((low < middle) & (middle < high)).any():
            break
        there = side(values(middle))
        brackets = np.hstack([[low, middle, before, there], [middle, high, there, after]])
        brackets = brackets[:, brackets[2] != brackets[3]]
        _check_count(brackets.shape[1])
    return np.unique(brackets[1][brackets[1] > end * 1e-50])


def _extrema(
    values: Callable[[Array], Array], side: Callable[[Array], Array], times: Array
) -> Array:
    """Those that may reach over a level between the samples, by ternary search."""
    sampled = values(times)
    before, here, after = sampled[:-2], sampled[1:-1], sampled[2:]
    turns = ((here < before) & (here <= after)) | ((here > before) & (here >= after))
    bend = before + after - 2 * here
    near = np.flatnonzero(turns & (side(here - bend) != side(here)))
    low, high, sign = times[near], times[near + 2], np.sign(bend[near])
    for _ in range(THIRDINGS if len(near) else 0):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        leftward = sign * values(left) < sign * values(right)
        low, high = np.where(leftward, low, left), np.where(leftward, right, high)
    return (low + high) / 2


def _check_count(count: float) -> None:
    if count > MAX_SWITCHES:
        raise InputError(
            f"a formula switches more than {MAX_SWITCHES:,} times during the run, which is the"
            " limit. Check the unit of its period, or give its mean in its place."
        )
