"""Integrals in time of data that may be singular at t = 0, or jump or peak at known times.

Where a plain Gauss rule fails next to such a time, the variable becomes the logarithm of the
distance to it. Any power of that distance is then a smooth exponential, so no hint is needed.
"""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np

from dgtime.errors import SolveError
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import (
    Array,
    gauss_rule,
    interpolation_matrix,
    legendre_values,
    squared_norms,
)

# f(origin, offsets) gives the values at the times origin + offsets, a row for each.
Integrand = Callable[[float, Array], Array]

# The first panels in log(distance), counted down from the far end.
LOG_PANEL_EDGES = (0.0, -1.0, -3.0, -8.0, -20.0, -50.0, -120.0, -230.0)
SLIVER = 1e-9  # a stretch this short, relative to its offset, is too short to count from the origin
FAR = 0.25  # a singularity this share of a panel's width away needs no crowding
PANELS_BEFORE_NOISE = 60  # only then may an error be put down to noise
LEAST_POWER = -1 + 1e-6  # of an integrable singularity
FAR_APART = 1e6  # the ratio of two distances between which no bounded f grows like 1/t
CANCELLED = (
    "Large terms in it may cancel near t = 0, and leave only rounding."
    " Give its limit there, as in where(t < 1e-4, limit, formula)"
)
TRUSTED_DEGREES = 8  # how far a decay of coefficients is extrapolated


@dataclass(frozen=True)
class Rule:
    """How hard to try: `spare_points` beyond the degree in each panel, and `panels` to refine with.

    `norms` gives the size of each row of values, and is collective if they are distributed.
    Offsets below `resolution` times the origin are beyond what the integrand can tell apart.
    `noise` gives the size of an error in its values that may be rounding.
    """

    tolerance: float = 1e-14
    spare_points: int = 16
    panels: int = 4000
    resolution: float = 0.0
    norms: Callable[[Array], Array] = lambda rows: np.abs(rows).max(axis=1, initial=0)
    noise: Callable[[], float] = lambda: 0.0
    span: float = 0.0  # the length of the run
    cancels: bool = False  # whether f may be all rounding near t = 0


@dataclass(frozen=True)
class Integral:
    moments: Array
    error: float  # relative to ∫ |f| dt


@dataclass(order=True)
class _Panel:
    """Offsets from `origin`: from `low` to `high`, or sign · e^(low … high) if there is a sign."""

    priority: float = field(init=False, default=0.0)
    origin: float = field(compare=False)
    low: float = field(compare=False)
    high: float = field(compare=False)
    sign: int = field(compare=False, default=0)

    def halves(self) -> list["_Panel"]:
        middle = (self.low + self.high) / 2
        return [
            _Panel(self.origin, low, high, self.sign)
            for low, high in ((self.low, middle), (middle, self.high))
        ]


def moments(function: Callable[[Array], Array], interval: Interval) -> Array:
    """∫ P_l f dt over the interval, a row for each l. f maps times to rows of values."""
    return integrate(lambda origin, offsets: function(origin + offsets), interval).moments


def radau_projection(function: Callable[[Array], Array], interval: Interval) -> Array:
    """The Legendre coefficients of the paper's Q_τ f."""
    end_value = function(np.array([interval.end]))[0]
    return match_end(moments(function, interval), end_value, interval.length)


def match_end(moments: Array, end_value: Array, length: float) -> Array:
    """The polynomial with all these moments but the last, and this value at the right end."""
    coefficients = moments / (length * squared_norms(len(moments) - 1)[:, None])
    coefficients[-1] = end_value - coefficients[:-1].sum(axis=0)
    return coefficients


def integrate(
    function: Integrand,
    interval: Interval,
    landmarks: Sequence[float] = (),
    rule: Rule = Rule(),
    name: str = "the function",
    breaks: Sequence[float] = (),
) -> Integral:
    """∫ P_l f dt by adaptive Gauss panels.

    f may be singular or hide a peak at the `landmarks`, and may jump or bend at the `breaks`.
    Both lists rise.
    """

    def within(times: Sequence[float]) -> set[float]:
        return set(times[bisect_left(times, interval.start) : bisect_right(times, interval.end)])

    return _Integration(function, interval, rule, name).run(within(landmarks), within(breaks))


class _Integration:
    def __init__(self, function: Integrand, interval: Interval, rule: Rule, name: str) -> None:
        self.function, self.interval, self.rule, self.name = function, interval, rule, name
        self.count = interval.degree + 1 + rule.spare_points

    def run(self, landmarks: set[float], breaks: set[float]) -> Integral:
        """One panel for each stretch between the marks, or crowded ones where that will not do."""
        origin, start = self.interval.origin, self.interval.offset
        first, last, stop = self.interval.start, self.interval.end, start + self.interval.length
        marks = landmarks | breaks
        inside = [(mark, mark - origin) for mark in sorted(marks) if start < mark - origin < stop]
        # Each end: its time, and its offset from the interval's origin.
        sampled, tails = [], []
        for (left, low), (right, high) in pairwise([(first, start), *inside, (last, stop)]):
            anchor, gap = (left, 0.0) if left in marks and left != origin else (origin, low)
            width = high - low if inside else self.interval.length
            if left not in landmarks and right not in landmarks:
                plain = _Panel(anchor, gap, gap + width)
                part, size = self.sample(plain)
                nothing_near = gap > FAR * width and right not in marks
                if nothing_near or -plain.priority <= self.rule.tolerance * size:
                    sampled.append((plain, part, size))
                    continue
            panels, ends = self.crowded(anchor, gap, width, right if right in marks else None)
            sampled += [(panel, *self.sample(panel)) for panel in panels]
            tails += ends
        return self.refine(sampled, tails)

    def refine(self, sampled: list[tuple[_Panel, Array, float]], tails: list[Array]) -> Integral:
        """Halve the worst panel until the errors sum to the tolerance."""
        heap = [(entry[0].priority, index, *entry) for index, entry in enumerate(sampled)]
        heapq.heapify(heap)
        error, scale = -sum(entry[0] for entry in heap), sum(entry[4] for entry in heap)
        noise = cache(self.rule.noise)
        for index in range(len(sampled), len(sampled) + self.rule.panels, 2):
            if index > PANELS_BEFORE_NOISE and error <= noise() * self.interval.length:
                error = 0.0
            if error <= self.rule.tolerance * scale:
                break
            priority, _, worst, _, size = heapq.heappop(heap)
            error, scale = error + priority, scale - size
            for order, panel in enumerate(worst.halves(), index):
                part, size = self.sample(panel)
                heapq.heappush(heap, (panel.priority, order, panel, part, size))
                error, scale = error - panel.priority, scale + size
        result = np.sum([entry[3] for entry in heap] + tails, axis=0)
        return Integral(result, error / (scale or 1))

    def crowded(
        self, left: float, gap: float, width: float, right: float | None
    ) -> tuple[list[_Panel], list[Array]]:
        """Panels that crowd toward both ends of a stretch, which begins `gap` after `left`.

        `right` is its end, or None if f is smooth there.
        """
        sides = [] if right is None else [(right, -1, 0.0)]
        if right is None or width > SLIVER * gap:
            sides.insert(0, (left, 1, gap))
        reach = width / len(sides)
        panels, tails = [], []
        for anchor, sign, near in sides:
            if near > FAR * reach:
                panels.append(_Panel(anchor, near, near + reach))
                continue
            top = math.log(near + reach)
            bottom = min(math.log(near or self.closest(anchor, sign, reach)), top - 1e-3)
            edges = [top + edge for edge in LOG_PANEL_EDGES if top + edge > bottom + 1e-4]
            panels += [_Panel(anchor, a, b, sign) for b, a in pairwise([*edges, bottom])]
            if not near:
                tails.append(self.tail(anchor, sign, math.exp(bottom)))
        return panels, tails

    def closest(self, origin: float, sign: int, reach: float) -> float:
        """How near a landmark f is sampled. A formula may overflow there although f is small."""
        for depth in (1e-100, 1e-30, 1e-12):
            distance = max(reach * depth, 1e-305, origin * self.rule.resolution)
            if np.isfinite(self.rule.norms(self.values(origin, np.array([sign * distance])))[0]):
                break
        return distance

    def sample(self, panel: _Panel) -> tuple[Array, float]:
        """The panel's share of the moments and of ∫ |f|. Its priority becomes minus its error."""
        points, weights = gauss_rule(self.count)
        width = panel.high - panel.low
        offsets = panel.low + width * points
        jacobian = np.full(self.count, width)
        if panel.sign:
            jacobian = width * np.exp(offsets)
            offsets = panel.sign * np.exp(offsets)
        values = self.values(panel.origin, offsets) * jacobian[:, None]
        series = self.rule.norms(interpolation_matrix(self.count) @ values)
        self.require_finite(series, panel.origin, offsets, values)
        basis = self.basis(panel.origin, offsets)
        # A steep f turns the rounding of its argument into noise that no panel can remove.
        latest = np.abs(offsets).max() + (panel.origin if self.rule.resolution else 0)
        noise = 1 + latest / (np.ptp(offsets) or latest) * series[1:3].max() / (series.max() or 1)
        error = _unresolved(series, self.rule.spare_points, noise)
        if panel.sign:
            # The basis is no polynomial in the logarithm, so it must be resolved too.
            roughest = interpolation_matrix(self.count) @ (basis[:, -1] * jacobian)
            error += _unresolved(np.abs(roughest), self.count) * series.max() / jacobian.max()
        panel.priority = -error
        return (basis.T * weights) @ values, float(series.max())

    def tail(self, origin: float, sign: int, distance: float) -> Array:
        """The moments over the last `distance` to a landmark, where f is taken to be a power."""
        offsets = sign * distance * np.array([1.0, math.e])
        values = self.values(origin, offsets)
        near, far = self.rule.norms(values)
        power = math.log(far / near) if 0 < near < math.inf and far > 0 else 0.0
        if power < LEAST_POWER:  # or two samples of an oscillation, such as sin(1/t), say so
            (farther,) = self.rule.norms(self.values(origin, offsets[:1] * FAR_APART))
            power = math.log(farther / near, FAR_APART) if farther > 0 else power
        if power < LEAST_POWER and near * distance < self.rule.noise() * self.rule.span:
            power = 0.0  # all that is left of a cancellation with a rounded coefficient
        if near == math.inf or power < LEAST_POWER:
            if self.rule.cancels and not origin:
                raise SolveError(f"{self.name} cannot be computed as it is written. {CANCELLED}.")
            raise SolveError(
                f"{self.name} is not integrable at t = {origin:g}: it grows like 1/t or faster. "
                "It must be integrable in time, as t**-0.9 is."
            )
        self.require_finite(np.array([near, far]), origin, offsets, values)
        return np.outer(self.basis(origin, offsets[:1]), values[0]) * distance / (power + 1)

    def values(self, origin: float, offsets: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.function(origin, offsets)

    def basis(self, origin: float, offsets: Array) -> Array:
        interval = self.interval
        since_start = (origin - interval.origin - interval.offset) + offsets
        return legendre_values(interval.degree, since_start / interval.length)

    def require_finite(self, sizes: Array, origin: float, offsets: Array, values: Array) -> None:
        if not np.isfinite(sizes).all():
            first = np.argmin(np.isfinite(self.rule.norms(values)))
            raise not_finite(self.name, origin + offsets[first])


def not_finite(name: str, time: float) -> SolveError:
    return SolveError(
        f"{name} is NaN or infinite at t = {time:.6g}. Look for a division by zero, an overflow, "
        "or a root or logarithm of a negative number."
    )


def _unresolved(series: Array, spare_points: int, noise: float = 1.0) -> float:
    """The error of a Gauss rule, from the decay of the interpolant's Legendre coefficients.

    The rule is exact for more than `spare_points` degrees beyond those that it can see.
    """
    half = len(series) // 2
    tail, middle = series[-2:].max(), series[half - 2 : half].max()
    if tail <= 3e-15 * len(series) * series.max() * min(noise, 1e9):  # round-off
        return 0.0
    decay = min(tail / middle, 1.0) ** (1 / (len(series) - half)) if middle else 1.0
    return float(tail * decay ** min(spare_points, TRUSTED_DEGREES))
