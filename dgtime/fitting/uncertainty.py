"""Standard errors, intervals and correlations at a minimum, and what the data cannot determine."""

from collections.abc import Sequence

import numpy as np

from dgtime.fitting.correlation import Chains, Noise, quantile
from dgtime.fitting.misfit import independent_directions
from dgtime.fitting.ranges import Mask, Ranges
from dgtime.fitting.search import Descent
from dgtime.temporal.legendre import Array

UNKNOWN_FACTOR = 100  # a parameter that is uncertain by this factor either way is not determined


class Uncertainty:
    """The linearised analysis. Its widths are in the search's coordinates z, unless stated.

    Standard errors, and what counts as determined, hold the parameters on a bound fixed, as is
    the custom. Intervals do not, since the true value may lie inside the bound.
    """

    def __init__(
        self, end: Descent, ranges: Ranges, curves: Chains, layouts: Sequence[Chains]
    ) -> None:
        z, residuals = end.point.z, end.point.residuals
        self.at_bound = ranges.at_bound(z)
        basis, self._inverse, self.lost = _inverse(end.jacobian, end.noise)
        self.rank = basis.shape[1]
        self.freedom = len(residuals) - self.rank
        self.noise = None
        if self.freedom and self.rank:
            self.noise = Noise.of(residuals, basis, curves, layouts)
        self.variance = end.point.sum_of_squares / self.freedom if self.freedom else np.inf
        self.classical_widths = np.where(self.lost, np.inf, self._classical(self._inverse))
        self.half_widths = np.where(self.lost, np.inf, self.band(np.eye(len(z))))
        self.interval = ranges.interval(z, self.half_widths)
        self.correlations = _correlations(self._inverse)

        self.standard_errors = np.full(len(z), np.nan)  # of the parameters themselves
        widths = self.classical_widths.copy()
        free = ~self.at_bound
        if free.any() and self.freedom:
            basis, inverse, _ = _inverse(end.jacobian[:, free], end.noise)
            variance = end.point.sum_of_squares / (len(residuals) - basis.shape[1])
            errors = np.sqrt(variance) * np.linalg.norm(inverse, axis=1)
            self.standard_errors[free] = errors * ranges.slopes(z)[free]
            self.standard_errors[self.lost] = np.nan
            self.correlations[np.ix_(free, free)] = _correlations(inverse)
            widths[free] = quantile(len(residuals) - basis.shape[1]) * errors
        self.determined = ~self.lost & _determined(ranges, z, widths)
        self.partners = _partners(end.jacobian, self.determined)

    @property
    def widening(self) -> Array:
        """For each parameter, its interval over the one that independent residuals would give."""
        usable = np.isfinite(self.classical_widths) & (self.classical_widths > 0)
        ones = np.ones(len(usable))
        return np.divide(self.half_widths, self.classical_widths, out=ones, where=usable)

    def band(self, gradients: Array) -> Array:
        """The 95% half-widths of quantities with these gradients in z, at least the classical."""
        responses = gradients @ self._inverse
        if self.noise is None:
            return np.full(len(gradients), np.inf)
        return np.maximum(self.noise.half_widths(responses), self._classical(responses))

    def _classical(self, responses: Array) -> Array:
        if not self.freedom:
            return np.full(len(responses), np.inf)
        return quantile(self.freedom) * np.sqrt(self.variance) * np.linalg.norm(responses, axis=1)


def _inverse(jacobian: Array, noise: float) -> tuple[Array, Array, Mask]:
    """U and B with J⁺ = B Uᵀ, and the parameters that can move without changing the curve."""
    left, values, right, norms = independent_directions(jacobian, noise)
    kept = values > 0
    inverse = right[kept].T / values[kept]
    # J's noise alone gives a parameter a share of about noise·|its row of B| in a lost direction.
    accident = np.minimum(3 * noise * np.linalg.norm(inverse, axis=1), 0.1)
    lost = np.linalg.norm(right[~kept], axis=0) > accident
    return left[:, kept], inverse / norms[:, None], lost


def _determined(ranges: Ranges, z: Array, widths: Array) -> Mask:
    low, high = ranges.interval(z, widths)
    anywhere = (low == ranges.lower) & (high == ranges.upper)
    return ~anywhere & ~(ranges.logarithmic & (widths > np.log(UNKNOWN_FACTOR)))


def _correlations(inverse: Array) -> Array:
    norms = np.linalg.norm(inverse, axis=1, keepdims=True)
    rows = inverse / np.where(norms > 0, norms, 1)
    return rows @ rows.T


def _partners(jacobian: Array, determined: Mask) -> list[list[int]]:
    """For each undetermined parameter, the others whose change can make up for its own."""
    norms = np.linalg.norm(jacobian, axis=0)
    columns = jacobian / np.where(norms > 0, norms, 1)
    partners: list[list[int]] = [[] for _ in determined]
    for j in np.flatnonzero(~determined & (norms > 0)):
        others = np.delete(np.arange(len(norms)), j)
        shares = np.linalg.lstsq(columns[:, others], columns[:, j], rcond=1e-4)[0]
        if np.linalg.norm(columns[:, others] @ shares - columns[:, j]) < 0.1:
            partners[j] = others[abs(shares) > 0.1 * abs(shares).max()].tolist()
    return partners
