"""How far correlated residuals widen an interval.

The estimate stays that of least squares, whose covariance under noise of covariance σ²V is
σ² J⁺ V J⁺ᵀ. V is unknown, and a few dozen residuals fix it badly: the fit has absorbed their
slow part, so they look less correlated than the noise is. Each candidate for V is therefore
weighted by its restricted likelihood (REML), which allows for that, and an interval is that of
the resulting mixture of Student's distributions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special
from numpy.typing import NDArray

from dgtime.temporal.legendre import Array

LEVEL = 0.95
# The candidates are white noise, and noise with each of these correlations between neighbours.
PRIOR_OF_WHITE = 0.75
CORRELATIONS = np.tanh(np.linspace(0.1, 3.4, 16))  # from 0.1 to 0.998
# Its kinds, with their priors: whether it is smooth, and the share of white noise on top.
# A drift is rough, as AR(1) is. A model's misfit is smooth, as AR(2) with a double root is.
KINDS = {
    (False, 0.0): 0.45,
    (False, 0.3): 0.1,
    (False, 0.7): 0.1,
    (True, 0.0): 0.05,
    (True, 0.003): 0.1,
    (True, 0.03): 0.1,
    (True, 0.3): 0.1,
}
POOLED_POINTS = 4  # a curve's noise level is its own, drawn to that of all by so many points

Indices = NDArray[np.intp]
Chains = Sequence[Indices]  # every point once; neighbours in a chain may be correlated


@dataclass(frozen=True)
class Noise:
    """What the residuals say of the noise. `basis` is an orthonormal one of J's columns."""

    weights: Array  # of the candidates, with white noise first
    covariances: Array  # of basisᵀ·noise, for each candidate
    freedom: int

    @classmethod
    def of(
        cls, residuals: Array, basis: Array, curves: Chains, layouts: Sequence[Chains]
    ) -> "Noise":
        """`layouts` are the ways in which the points may be chained."""
        count, rank = basis.shape
        levels = _levels(residuals, curves)[:, None]
        columns = np.column_stack([basis, residuals]) / levels
        scores, covariances = [], []
        for prior, order, shape in _candidates(layouts):
            ordered = columns[order]
            gram = ordered.T @ shape.solve(ordered)
            explained = gram[rank, :rank] @ np.linalg.solve(gram[:rank, :rank], gram[:rank, rank])
            variance = max(gram[rank, rank] - explained, 1e-300) / (count - rank)
            volume = shape.log_determinant + np.linalg.slogdet(gram[:rank, :rank])[1]
            scores.append(np.log(prior) - (volume + (count - rank) * np.log(variance)) / 2)
            scaled = (basis * levels)[order]
            covariances.append(variance * scaled.T @ shape.times(scaled))
        return cls(scipy.special.softmax(scores), np.array(covariances), count - rank)

    @property
    def chance_of_white(self) -> float:
        return float(self.weights[0])

    def half_widths(self, gradients: Array) -> Array:
        """The 95% half-width of each row of `gradients` times basisᵀ·noise."""
        likely = self.weights > 1e-6
        variances = np.einsum("ij,cjk,ik->ic", gradients, self.covariances[likely], gradients)
        deviations = np.sqrt(np.maximum(variances, 1e-300))
        ends = quantile(self.freedom) * deviations
        low, high = ends.min(axis=1), ends.max(axis=1)
        for _ in range(30):
            middle = np.sqrt(low) * np.sqrt(high)
            tails = scipy.special.stdtr(self.freedom, -middle[:, None] / deviations)
            short = 2 * tails @ self.weights[likely] > 1 - LEVEL
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high


def quantile(freedom: int) -> float:
    """Student's factor for a two-sided 95% interval."""
    return float(scipy.special.stdtrit(freedom, (1 + LEVEL) / 2))


def lag_one(residuals: Array, chains: Chains) -> float:
    """The correlation of each residual with the next in its chain."""
    products = sum(float(residuals[chain[1:]] @ residuals[chain[:-1]]) for chain in chains)
    return products / (float(residuals @ residuals) or 1.0)


def _candidates(layouts: Sequence[Chains]) -> Iterator[tuple[float, Indices, "_Shape"]]:
    """Each one's prior, and its V for the points in this order."""
    spacing = 1 - CORRELATIONS**2  # so that the prior is uniform in the correlation
    priors = (1 - PRIOR_OF_WHITE) / len(layouts) * spacing / spacing.sum()
    for number, chains in enumerate(layouts):
        order = np.concatenate(chains)
        places = np.concatenate([np.arange(len(chain)) for chain in chains])
        if number == 0:
            yield PRIOR_OF_WHITE, order, _Shape(places, 0.0, False, 0.0)
        for (smooth, white), share in KINDS.items():
            for prior, correlation in zip(priors, CORRELATIONS, strict=True):
                yield prior * share, order, _Shape(places, correlation, smooth, white)


def _levels(residuals: Array, curves: Chains) -> Array:
    """Each point's noise level, relative to that of all."""
    levels, pooled = np.ones(len(residuals)), np.mean(residuals**2) or 1.0
    for curve in curves:
        own = residuals[curve] @ residuals[curve] / pooled
        levels[curve] = np.sqrt((own + POOLED_POINTS) / (len(curve) + POOLED_POINTS))
    return levels


class _Shape:
    """V = w I + (1 − w) R, where R is autoregressive along chains in which points have `places`.

    Q = R⁻¹ is banded, and V = R (w Q + (1 − w) I), so everything costs O(n).
    """

    def __init__(self, places: Indices, correlation: float, smooth: bool, white: float) -> None:
        # The partial autocorrelations give the filter W that whitens the noise, and Q = WᵀW.
        root = correlation / (1 + np.sqrt(1 - correlation**2))
        first, second = correlation * (places > 0), -smooth * root**2 * (places > 1)
        innovations = (1 - first**2) * (1 - second**2)
        own, last, before = np.array(
            [np.ones(len(places)), first * (second - 1), -second]
        ) / np.sqrt(innovations)
        self._precision = np.array(
            [
                own * before,
                own * last + np.roll(last * before, -1),
                own**2 + np.roll(last**2, -1) + np.roll(before**2, -2),
            ]
        )
        self._white = white
        mixed = white * self._precision + [[0], [0], [1 - white]]
        self._factor = scipy.linalg.cholesky_banded(mixed)
        self.log_determinant = np.log(innovations).sum() + 2 * np.log(self._factor[-1]).sum()

    def solve(self, columns: Array) -> Array:
        product = self._precision[-1, :, None] * columns
        for lag in (1, 2):
            band = self._precision[-1 - lag, lag:, None]
            product[lag:] += band * columns[:-lag]
            product[:-lag] += band * columns[lag:]
        return scipy.linalg.cho_solve_banded((self._factor, False), product)

    def times(self, columns: Array) -> Array:
        correlated = scipy.linalg.solveh_banded(self._precision, columns)
        return self._white * columns + (1 - self._white) * correlated
