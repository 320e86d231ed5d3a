"""A Laplace symbol as a mixture of decays, S(s) ≈ d + Σ c_q s/(s + λ_q), on the history's lattice.

The mixture is fitted on the line Re s = 1/t along which the transform is inverted. So the symbol is
never evaluated near its singularities, and the misfit there is the error of the operator.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import linalg

from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import (
    Array,
    exponential_moments,
    gauss_rule,
    interpolation_matrix,
    legendre_values,
)
from dgtime.temporal.symbols import Complex, Symbol, check_analytic, envelope, refusal, rounding

# One fit serves the times within WINDOW e-folds, and steps down to DEPTH e-folds below the latest.
WINDOW, DEPTH = 10, 14
HARMONICS = 1e3  # a step of length τ feels frequencies up to about this many times 1/τ
BELOW, ABOVE = 6.0, 14.0  # e-folds over which the rates thin out, beyond the fitted frequencies
SPARE_POINTS = 8  # with which Gauss's rule integrates a slow decay to round-off
SLOWEST_SEEN = 1e-3  # times 1/end: a slower singularity cannot show in the run
SAMPLES_PER_RATE = 1.5  # each gives two real equations
FINEST = 1e-14  # the smallest accuracy that a fit can aim for
# Relative to the accuracy: the misfit at which a closer lattice is tried, and that is refused.
GOOD, BAD = 20.0, 100.0
CLOSER = 1e-3  # how much more accurate that closer lattice is
ROUND_OFF = 1e-15
ALWAYS_ACCEPTED = 1e-10  # a misfit that a formula's own rounding often explains
WORST_ROUNDING = 1e-5  # up to here, a misfit that rounding does explain is only warned of


@dataclass(frozen=True, eq=False)
class DecayKernel:
    """D 1 = levels[0] + Σ amplitudes · e^(−λt), where each amplitude leads to the next level.

    The rates are λ = e^(indices · spacing).
    """

    indices: np.ndarray
    rates: Array
    levels: Array

    @property
    def amplitudes(self) -> Array:
        return np.diff(self.levels)

    def own_block(self, length: float, degree: int) -> Array:
        return _overlap_slopes(degree) @ self._moments(0.0, length, 2 * degree)

    def span(self, duration: float, shortest: float, e_folds: float) -> tuple[float, float]:
        return self.rates[0], self.rates[-1]

    def recall(self, rates: Array, spacing: float, tests: Array) -> Array:
        weights = np.zeros(len(rates))
        weights[self.indices - round(math.log(rates[0]) / spacing)] = -self.amplitudes / self.rates
        return tests * weights

    def moments_of_one(self, interval: Interval) -> Array:
        return self._moments(interval.start, interval.length, interval.degree)

    def _moments(self, start: float, length: float, degree: int) -> Array:
        """∫ P_l D 1 dt. Slow decays count by what they have lost, or they would cancel."""
        split = int(self.rates.searchsorted(1 / (start + length)))
        slow, fast, amplitudes = self.rates[:split], self.rates[split:], self.amplitudes
        left = amplitudes[split:] / fast * np.exp(-fast * start)
        moments = left @ exponential_moments(degree, fast * length)
        points, weights = gauss_rule(degree // 2 + SPARE_POINTS)
        lost = np.expm1(-np.outer(start + length * points, slow)) @ amplitudes[:split]
        moments += length * (weights * lost) @ legendre_values(degree, points)
        moments[0] += length * self.levels[split]
        return moments


@dataclass(frozen=True)
class Fit:
    kernel: DecayKernel
    points: Complex
    sizes: Array  # of the symbol at the points
    misfits: Array  # relative to those sizes


def lattice_spacing(accuracy: float) -> float:
    """A rate between the lattice's own must be interpolated, which errs by e^(−π²/2h)."""
    return math.pi**2 / (-2 * math.log(accuracy))


def fit_decays(
    symbol: Symbol, lowest: float, highest: float, accuracy: float, floor: float = 0.0
) -> Fit:
    """Least squares for |s| between these bounds, damped so that no amplitude is needlessly large.

    The basis is the differences of neighbouring s/(s + λ). Each is a bump around |s| = λ, so a
    symbol that spans many decades is fitted to the same relative error in all of them. Its size
    counts as at least floor · |s|.
    """
    spacing = lattice_spacing(accuracy)
    indices = _indices(lowest, highest, spacing)
    rates = np.exp(indices * spacing)
    step = spacing / SAMPLES_PER_RATE
    s = lowest * (1 + 1j * np.sinh(np.arange(step / 2, math.asinh(highest / lowest), step)))
    values = symbol(s)
    if not (finite := np.isfinite(values)).all():
        raise refusal(
            symbol,
            f"is NaN or infinite at s = {s[~finite][0]:.3g}. It needs a value wherever Re s > 0: "
            "write it so that no part overflows.",
        )
    sizes = np.maximum(envelope(np.abs(s), np.abs(values)), floor * np.abs(s))
    passed = s[:, None] / (s[:, None] + rates)
    stopped = rates / (s[:, None] + rates)
    bumps = passed[:, :-1] * stopped[:, 1:] * -np.expm1(-np.diff(indices) * spacing)
    basis = np.c_[stopped[:, 0], bumps, passed[:, -1]] / sizes[:, None]
    scales = 1 / abs(basis).max(axis=0)
    basis *= scales
    target = values / sizes
    matrix = np.vstack([basis.real, basis.imag, 0.3 * accuracy * np.eye(len(scales))])
    rhs = np.r_[target.real, target.imag, np.zeros(len(scales))]
    rotated, triangle = linalg.qr_multiply(matrix, rhs, overwrite_a=True)
    solution = linalg.solve_triangular(triangle, rotated, check_finite=False)
    kernel = DecayKernel(indices, rates, solution * scales)
    return Fit(kernel, s, sizes, abs(basis @ solution - target))


class SymbolKernels:
    """A symbol's kernel for each interval of a run. A misfit too large for `needed` is refused."""

    def __init__(self, symbol: Symbol, end: float, needed: float, accuracy: float) -> None:
        self._symbol, self._end, self._needed, self._accuracy = symbol, end, needed, accuracy
        self._fits: dict[tuple[int, int], Fit] = {}
        self._accepted = max(BAD * needed, ALWAYS_ACCEPTED)

    def fits_well(self) -> bool:
        """Whether the lattice is close enough for the windows that nearly every run lives in."""
        limit = GOOD * self._needed
        return all(self._fit(window, DEPTH).misfits.max() <= limit for window in (0, 1))

    def check(self) -> None:
        """Refuse before the first step what would be refused at a late one."""
        for window in (0, 1):
            self._kernel(window, DEPTH)

    def on(self, interval: Interval, shortest: float) -> DecayKernel:
        """The fit for lags from `shortest` to the interval's end. It depends on nothing else."""
        window = max(math.floor(math.log(self._end / interval.end) / WINDOW), 0)
        below = math.log(self._end / shortest) - window * WINDOW
        return self._kernel(window, DEPTH + WINDOW * max(math.ceil((below - DEPTH) / WINDOW), 0))

    def _fit(self, window: int, depth: int) -> Fit:
        if (window, depth) not in self._fits:
            lowest = math.exp(window * WINDOW - math.log(self._end))
            highest = lowest * math.exp(depth) * HARMONICS
            fitted = partial(fit_decays, self._symbol, lowest, highest, self._accuracy)
            fit, limit = fitted(), GOOD * self._needed
            if fit.misfits.max() > limit and _noise(self._symbol, fit) > limit:
                # A formula such as s log((s + 2)/(s + 1)) has an error like ε s for large s. That
                # only adds a term ∂t of the size of round-off, so it need not be fitted.
                size = abs(self._symbol([(1 + 1j) / self._end])[0])
                fit = fitted(ROUND_OFF * size * self._end / self._needed)
            self._fits[window, depth] = fit
        return self._fits[window, depth]

    def _kernel(self, window: int, depth: int) -> DecayKernel:
        fit = self._fit(window, depth)
        if fit.misfits.max() > self._accepted:
            warnings.warn(f"{self._symbol.name} {_explain(self._symbol, fit)}", stacklevel=2)
            self._accepted = WORST_ROUNDING  # one warning is enough
        return fit.kernel


def fit_together(
    symbols: list[Symbol], end: float, tolerance: float
) -> tuple[dict[Symbol, SymbolKernels], float]:
    """The symbols' kernels on the widest lattice that serves them all, and its accuracy."""
    for symbol in symbols:
        check_analytic(symbol, SLOWEST_SEEN / end, math.exp(WINDOW + DEPTH) * HARMONICS / end)
    needed = accuracy = max(tolerance, FINEST)
    while True:
        fitted = {symbol: SymbolKernels(symbol, end, needed, accuracy) for symbol in symbols}
        if accuracy == FINEST or all(kernels.fits_well() for kernels in fitted.values()):
            for kernels in fitted.values():
                kernels.check()
            return fitted, accuracy
        accuracy = max(CLOSER * accuracy, FINEST)


def _explain(symbol: Symbol, fit: Fit) -> str:
    """Refuse a symbol that does not fit, with the cause. If that is only rounding, return it."""
    worst = float(fit.misfits.max())
    place = f"|s| = {abs(fit.points[fit.misfits.argmax()]):.2g}"
    if _oscillates(symbol, fit):
        cause = "oscillates for ever along the imaginary axis, as a delay exp(-s) does"
    elif worst < 10 * _noise(symbol, fit):
        cause = (
            f"loses digits to cancellation near {place}, and is only right to {worst:.0e} there. "
            "Write it without a difference of nearly equal numbers."
        )
        if worst <= WORST_ROUNDING:
            return cause
        raise refusal(symbol, cause)
    else:
        cause = f"has a resonance near {place}: a singularity too far from the negative real axis"
    raise refusal(
        symbol,
        f"{cause}. Only a mixture of decays can be represented, and the best misses it by "
        f"{worst:.0e}.",
    )


def _noise(symbol: Symbol, fit: Fit) -> float:
    return float(np.nanmax(rounding(symbol, fit.points) / fit.sizes))


def _oscillates(symbol: Symbol, fit: Fit) -> bool:
    """Whether it is rough at the highest frequencies, although it is smooth for real s."""
    top = fit.points[-20:]
    rough, smooth = (rounding(symbol, s).max() for s in (top, abs(top) + 0j))
    return bool(rough > 1e3 * smooth + 1e-12 * fit.sizes[-1])


def _indices(lowest: float, highest: float, spacing: float) -> np.ndarray:
    """Every rate between the bounds. Those beyond act as polynomials in s or 1/s, so few do."""
    first, last = (round(math.log(bound) / spacing) for bound in (lowest, highest))
    far = np.round(np.cumsum(1.2 ** np.arange(30))).astype(int)
    below, above = (far[far * spacing < reach] for reach in (BELOW, ABOVE))
    return np.r_[first - below[::-1], first : last + 1, last + above]


@cache
def _overlap_slopes(degree: int) -> Array:
    """The Legendre coefficients of −C', where C[l, k](r) = ∫ P_l(t) P_k(t − r) dt over (r, 1).

    Any convolution has the own block −∫ C'(r) (D 1)(r) dr, in which nothing cancels.
    """
    lags = gauss_rule(2 * degree + 1)[0]
    points, weights = gauss_rule(degree + 1)
    slopes = np.zeros((degree + 1, degree + 1))  # P_k' = Σ_j slopes[j, k] P_j
    for j in range(degree):
        slopes[j, j + 1 :: 2] = 2 * (2 * j + 1)
    values = np.empty((degree + 1, degree + 1, len(lags)))
    for index, lag in enumerate(lags):
        test = legendre_values(degree, lag + (1 - lag) * points).T * (weights * (1 - lag))
        at_start = np.outer(legendre_values(degree, lag), legendre_values(degree, 0))
        values[:, :, index] = at_start + test @ legendre_values(degree, (1 - lag) * points) @ slopes
    return values @ interpolation_matrix(len(lags)).T
