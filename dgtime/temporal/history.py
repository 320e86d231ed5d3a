"""The past, in a form whose size does not grow with the number of steps.

Every kernel is a sum of exponentials over one lattice of rates λ = e^(qh), so all that matters of
the past is its moving averages Y(λ) = λ ∫ e^(−λ(t − s)) U(s) ds. They are held as combinations of
stored rows: the Legendre coefficients of the recent intervals, and a summary of the older ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgtime.temporal.kernels import Kernel
from dgtime.temporal.legendre import Array, exponential_moments, left_values
from dgtime.temporal.products import combine

KernelSum = Sequence[tuple[float, Kernel]]

BLOCK_ROWS = 32  # recent rows that are summarised at once: 16 steps of degree 1
SLOW_BAND = 2.0  # rates below SLOW_BAND / (the summary's duration) are interpolated
COLUMNS_AT_ONCE = 1024  # so that a fold works in the cache


@dataclass(frozen=True)
class Summary:
    """The averages at t = `duration` of all before it: Chebyshev rates first, then lattice rates.

    Faster rates than these have decayed over the recent intervals, however short the next step.
    """

    duration: float = 0.0
    slow_count: int = 0
    first_fast: int = 0
    fast_count: int = 0

    @property
    def rows(self) -> int:
        return self.slow_count + self.fast_count

    @property
    def angles(self) -> Array:
        return np.pi * (1 - (np.arange(self.slow_count) + 0.5) / self.slow_count)

    @property
    def slow_rates(self) -> Array:
        return (1 + np.cos(self.angles)) / 2 * SLOW_BAND / self.duration

    def slow_averages(self, rates: Array) -> Array:
        """Y at rates in the slow band, from the slow rows: Y(λ)/λ is nearly a polynomial there."""
        k = np.arange(self.slow_count)
        x = np.minimum(2 * rates * self.duration / SLOW_BAND - 1, 1)
        to_series = np.cos(k[:, None] * self.angles) * np.where(k, 2, 1)[:, None] / len(k)
        return np.cos(np.arccos(x)[:, None] * k) @ to_series * (rates[:, None] / self.slow_rates)


@dataclass
class _Lattice:
    """A stretch of the lattice, and the map from the stored rows to today's averages on it."""

    first: int = 0
    rates: Array = field(default_factory=lambda: np.empty(0))
    averages: Array = field(default_factory=lambda: np.empty((0, 0)))


class History:
    """The past of a piecewise polynomial with `width` components.

    `tolerance` is the relative error of the kernels. With None, nothing is summarised, and the
    memory is the plain sum over all intervals, each block right to round-off.
    The lattice has the `spacing` that a power needs, unless another is given.
    """

    def __init__(
        self, width: int, tolerance: float | None = None, spacing: float | None = None
    ) -> None:
        self._tolerance = tolerance
        self._e_folds = -math.log(tolerance or 1e-17)
        # The trapezoid rule's error is e^(−π²/h) times a factor that grows like h^(−3/2).
        for_powers = math.pi**2 / (self._e_folds + 1.5 * math.log(self._e_folds) + 1)
        self._spacing = spacing or for_powers
        self._summary = Summary()
        self._recent: list[tuple[float, int]] = []  # (length, degree), oldest first
        self._duration = 0.0
        self._store = np.empty((0, width))
        self._count = 0
        self._lattice = _Lattice()

    @property
    def rows(self) -> Array:
        return self._store[: self._count]

    @property
    def last_length(self) -> float:
        return self._recent[-1][0] if self._recent else math.inf

    def memory(self, sums: Sequence[KernelSum], length: float, degree: int) -> Array:
        """H[g, l] = Σ scale ∫ P_l D(the past) dt over the next interval, for each sum g."""
        weights = np.zeros((len(sums), degree + 1, self._count))
        if self._count:
            rates, averages = self._stretch(*self._needed(sums, length))
            tests = exponential_moments(degree, _decays(rates, length)).T
            for index, terms in enumerate(sums):
                parts = (scale * part.recall(rates, self._spacing, tests) for scale, part in terms)
                weights[index] = sum(parts) @ averages
        flat = weights.reshape(len(sums) * (degree + 1), self._count)
        return combine(flat, self.rows).reshape(len(sums), degree + 1, self._store.shape[1])

    def push(self, length: float, coefficients: Array) -> None:
        """Append an accepted interval."""
        if self._tolerance and self._count - self._summary.rows + len(coefficients) > BLOCK_ROWS:
            self._summarise(gap=length)
        degree = len(coefficients) - 1
        self._reserve(self._count + degree + 1)
        self._store[self._count : self._count + degree + 1] = coefficients
        self._count += degree + 1
        self._recent.append((length, degree))
        self._duration += length
        lattice = self._lattice
        if lattice.rates.size:
            lattice.averages = _advance(lattice.averages, lattice.rates, length, degree)

    def layout(self) -> dict[str, Any]:
        """What the rows mean, for a checkpoint."""
        return {
            "spacing": self._spacing,
            "duration": self._duration,
            "summary": vars(self._summary).copy(),
            "recent": [list(interval) for interval in self._recent],
        }

    def restore(self, layout: dict[str, Any], rows: Array) -> None:
        self._spacing, self._duration = layout["spacing"], layout["duration"]
        self._summary = Summary(**layout["summary"])
        self._recent = [(length, degree) for length, degree in layout["recent"]]
        self._store, self._count = np.array(rows), len(rows)
        self._lattice = _Lattice()

    def _needed(self, sums: Sequence[KernelSum], length: float) -> tuple[int, int]:
        """The stretch of the lattice that these kernels need on an interval of this length."""
        lags = self._duration + length, min(length, self.last_length)
        spans = [part.span(*lags, self._e_folds) for terms in sums for _, part in terms]
        slowest, fastest = zip(*spans, strict=True)
        return self._index(min(slowest)) - 1, self._index(max(fastest)) + 1

    def _stretch(self, first: int, stop: int) -> tuple[Array, Array]:
        """These rates of the lattice, and the map to their averages."""
        lattice = self._lattice
        if first < lattice.first or stop > lattice.first + len(lattice.rates):
            margin = self._index(1e3)
            rates = self._rates(first - margin, stop + margin)
            averages = self._averages(rates, first - margin)
            lattice = self._lattice = _Lattice(first - margin, rates, averages)
        wanted = slice(first - lattice.first, stop - lattice.first)
        return lattice.rates[wanted], lattice.averages[wanted]

    def _averages(self, rates: Array, first: int | None) -> Array:
        """The map from the rows to today's Y, at lattice rates from `first` or at slow rates."""
        summary = self._summary
        averages = np.zeros((len(rates), summary.rows))
        if summary.rows:
            first = summary.first_fast - len(rates) if first is None else first
            indices = first + np.arange(len(rates))
            slow = indices < summary.first_fast
            averages[slow, : summary.slow_count] = summary.slow_averages(rates[slow])
            fast = ~slow & (indices < summary.first_fast + summary.fast_count)
            averages[fast, indices[fast] - summary.first_fast + summary.slow_count] = 1
        for length, degree in self._recent:
            averages = _advance(averages, rates, length, degree)
        return averages

    def _summarise(self, gap: float) -> None:
        """Fold all rows into a new summary, which is only read from a time `gap` ahead onward."""
        first_fast = self._index(SLOW_BAND / self._duration)
        stop = max(self._index((self._e_folds + 4) / gap), first_fast)
        summary = Summary(self._duration, self._slow_count(), first_fast, stop - first_fast)
        slow = self._averages(summary.slow_rates, None)
        # Not from the kept lattice, whose rounding depends on what was asked before.
        fold = np.vstack([slow, self._averages(self._rates(first_fast, stop), first_fast)])
        self._reserve(summary.rows)
        for start in range(0, self._store.shape[1], COLUMNS_AT_ONCE):
            columns = self._store[:, start : start + COLUMNS_AT_ONCE]
            columns[: summary.rows] = fold @ columns[: self._count]
        self._summary, self._recent, self._count = summary, [], summary.rows
        self._lattice = _Lattice()

    def _slow_count(self) -> int:
        """Chebyshev interpolation of e^(−λt) on the slow band errs by 2 (band/4)^p / p!."""
        count = 2
        while math.lgamma(count + 1) - count * math.log(SLOW_BAND / 4) < self._e_folds + 1:
            count += 1
        return count

    def _reserve(self, rows: int) -> None:
        if rows > len(self._store):
            # Rows that are never written cost no memory.
            store = np.empty((2 * rows + 2 * BLOCK_ROWS, self._store.shape[1]))
            store[: self._count] = self.rows
            self._store = store

    def _index(self, rate: float) -> int:
        return math.ceil(math.log(rate) / self._spacing)

    def _rates(self, first: int, stop: int) -> Array:
        return np.exp(np.arange(first, stop) * self._spacing)


def _decays(rates: Array, length: float) -> Array:
    """λτ, capped where it would overflow."""
    return np.minimum(rates, 1e200 / max(length, 1e-100)) * length


def _advance(averages: Array, rates: Array, length: float, degree: int) -> Array:
    """The map to the averages one interval later, with columns for that interval's rows."""
    decays = _decays(rates, length)
    newest = exponential_moments(degree, decays) * left_values(degree)
    return np.hstack([averages * np.exp(-decays)[:, None], newest])
