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
# The candidates: white noise, and AR(1) noise with a share of white noise on top.
PRIOR_OF_WHITE = 0.75
CORRELATIONS = np.tanh(np.linspace(0.1, 2.9, 15))  # from 0.1 to 0.994
WHITE_SHARES = {0.0: 0.6, 0.3: 0.2, 0.7: 0.2}  # with their priors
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
        for prior, chains, correlation, white in _candidates(layouts):
            order = np.concatenate(chains)
            links = np.concatenate([np.r_[0, np.full(len(c) - 1, correlation)] for c in chains])
            shape = _Shape(links, white)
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


def _candidates(layouts: Sequence[Chains]) -> Iterator[tuple[float, Chains, float, float]]:
    yield PRIOR_OF_WHITE, layouts[0], 0.0, 0.0
    spacing = 1 - CORRELATIONS**2  # so that the prior is uniform in the correlation
    priors = (1 - PRIOR_OF_WHITE) / len(layouts) * spacing / spacing.sum()
    for chains in layouts:
        for white, share in WHITE_SHARES.items():
            for prior, correlation in zip(priors, CORRELATIONS, strict=True):
                yield prior * share, chains, correlation, white


def _levels(residuals: Array, curves: Chains) -> Array:
    """Each point's noise level, relative to that of all."""
    levels, pooled = np.ones(len(residuals)), np.mean(residuals**2) or 1.0
    for curve in curves:
        own = residuals[curve] @ residuals[curve] / pooled
        levels[curve] = np.sqrt((own + POOLED_POINTS) / (len(curve) + POOLED_POINTS))
    return levels


class _Shape:
    """V = w I + (1 − w) R, where R is the AR(1) correlation with these links to the point before.

    Q = R⁻¹ is tridiagonal, and V = R (w Q + (1 − w) I), so everything costs O(n).
    """

    def __init__(self, links: Array, white: float) -> None:
        innovations = 1 - links**2
        diagonal = 1 / innovations + np.append((links**2 / innovations)[1:], 0)
        self._precision = np.array([-links / innovations, diagonal])
        self._white = white
        self._factor = scipy.linalg.cholesky_banded(white * self._precision + [[0], [1 - white]])
        self.log_determinant = np.log(innovations).sum() + 2 * np.log(self._factor[1]).sum()

    def solve(self, columns: Array) -> Array:
        beside, diagonal = self._precision[:, :, None]
        product = diagonal * columns
        product[1:] += beside[1:] * columns[:-1]
        product[:-1] += beside[1:] * columns[1:]
        return scipy.linalg.cho_solve_banded((self._factor, False), product)

    def times(self, columns: Array) -> Array:
        correlated = scipy.linalg.solveh_banded(self._precision, columns)
        return self._white * columns + (1 - self._white) * correlated
