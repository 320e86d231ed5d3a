"""Where a function crosses given levels. None stands for all whole numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgtime.errors import InputError
from dgtime.expressions.limits import MAX_SWITCHES
from dgtime.loads.time_functions import CLEARANCE
from dgtime.temporal.legendre import Array

Indices = NDArray[np.integer[Any]]
Family = Callable[[Indices, Array], Any]  # each member's value at its point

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


def time_crossings(
    function: Callable[[Array], Any], levels: Array | None, hints: Array, end: float
) -> Array:
    """The function may jump or bend at the `hints`, so both sides of each are sampled."""
    times = time_samples(hints, end, SEARCH_POINTS)
    _, found = crossings(lambda _, t: function(t), levels, np.zeros(len(times), int), times)
    return np.unique(found[found > end * 1e-50])


def time_samples(hints: Array, end: float, count: int) -> Array:
    beside = 2 * CLEARANCE * np.spacing(hints)
    early, even = (
        end * np.logspace(-60, 0, 1000 * count // SEARCH_POINTS),
        np.linspace(0, end, count),
    )
    times = np.unique(np.concatenate([early, even[1:], hints - beside, hints, hints + beside]))
    return times[times <= end]


def crossings(
    family: Family,
    levels: Array | None,
    members: Indices,
    points: Array,
    parts: int = 2,
    resolution: float = 0.0,
) -> tuple[Indices, Array]:
    """The members of a family of functions, and the points just past their crossings.

    They are sampled at the given points and at each extremum near a level. A bracket is then cut
    in `parts`, down to the `resolution` or to neighbouring floats.
    """

    def values(members: Indices, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return family(members, points) + np.zeros_like(points)

    members, points = in_order(members, points)
    sampled = values(members, points)
    turning, extrema = _extrema(values, levels, members, points, sampled)
    if len(extrema):
        members, points = in_order(np.append(members, turning), np.append(points, extrema))
        sampled = values(members, points)
    sides = _side(sampled, levels)
    first = np.flatnonzero((sides[:-1] != sides[1:]) & (members[:-1] == members[1:]))
    pairs, members = np.stack([first, first + 1], axis=1), members[first]
    ends, sides = points[pairs], sides[pairs]
    for _ in range(HALVINGS):
        low, high = ends[:, :1], ends[:, 1:]
        if (high - low <= np.maximum(resolution, np.spacing(abs(low)))).all():
            break
        inner = low + (high - low) * (np.arange(1, parts) / parts)
        there = _side(values(np.repeat(members, parts - 1), inner.ravel()), levels)
        sides = np.hstack([sides[:, :1], there.reshape(inner.shape), sides[:, 1:]])
        rows, first = np.nonzero(sides[:, :-1] != sides[:, 1:])
        kept = rows[:, None], np.stack([first, first + 1], axis=1)
        members, ends, sides = members[rows], np.hstack([low, inner, high])[kept], sides[kept]
        _check_count(len(members))
    return members, ends[:, 1]


def in_order(members: Indices, points: Array) -> tuple[Indices, Array]:
    order = np.lexsort((points, members))
    return members[order], points[order]


def snapped(times: Array, anchors: Array, blur: float = 0.0) -> Array:
    """A time within rounding of an anchor is that anchor, or a step would have to fit between."""
    above = np.minimum(anchors.searchsorted(times), len(anchors) - 1)
    for near in (anchors[np.maximum(above - 1, 0)], anchors[above]):
        rounding = np.maximum(CLEARANCE / 2 * np.spacing(near), blur)
        times = np.where(np.abs(near - times) <= rounding, near, times)
    return times


def _side(values: Array, levels: Array | None) -> Array:
    if levels is None:
        return np.nan_to_num(np.floor(values), nan=-np.finfo(float).max)
    return np.where(np.isnan(values), 0, levels.searchsorted(values))


def _extrema(
    values: Family, levels: Array | None, members: Indices, points: Array, sampled: Array
) -> tuple[Indices, Array]:
    """Those that may reach over a level between the samples, by ternary search."""
    before, here, after = sampled[:-2], sampled[1:-1], sampled[2:]
    turns = ((here < before) & (here <= after)) | ((here > before) & (here >= after))
    with np.errstate(all="ignore"):
        bend = before + after - 2 * here
        reaches = _side(here - bend, levels) != _side(here, levels)
    near = np.flatnonzero(turns & reaches & (members[:-2] == members[2:]))
    members, low, high, sign = members[near], points[near], points[near + 2], np.sign(bend[near])
    for _ in range(THIRDINGS if len(near) else 0):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        leftward = sign * values(members, left) < sign * values(members, right)
        low, high = np.where(leftward, low, left), np.where(leftward, right, high)
    return members, (low + high) / 2


def _check_count(count: float) -> None:
    if count > MAX_SWITCHES:
        raise InputError(
            f"a formula switches more than {MAX_SWITCHES:,} times during the run, which is the"
            " limit. Check the unit of its period, or give its mean in its place."
        )
