"""The basis in time: P_k(2s − 1) on the unit interval, unnormalised, so that P_k is 1 at s = 1."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray
from scipy import special

Array = NDArray[np.float64]


def legendre_values(degree: int, points: ArrayLike) -> Array:
    """V[q, k] = P_k at the q-th point of the unit interval."""
    x = 2 * np.atleast_1d(np.asarray(points, dtype=float)) - 1
    return special.eval_legendre(np.arange(degree + 1), x[:, None])


@cache
def left_values(degree: int) -> Array:
    """P_k(0) = (−1)^k."""
    return np.where(np.arange(degree + 1) % 2, -1.0, 1.0)


@cache
def squared_norms(degree: int) -> Array:
    """∫ P_k² over the unit interval."""
    return 1 / (2 * np.arange(degree + 1) + 1)


@cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss–Legendre points and weights on the unit interval."""
    x = legendre.leggauss(count)[0]
    # NumPy's own weights lose three digits near the ends of a long rule.
    slopes = count * (special.eval_legendre(count - 1, x) - x * special.eval_legendre(count, x))
    return (x + 1) / 2, (1 - x) * (1 + x) / slopes**2


@cache
def interpolation_matrix(count: int) -> Array:
    """Maps values at `count` Gauss points to the Legendre coefficients of their interpolant."""
    points, weights = gauss_rule(count)
    return (legendre_values(count - 1, points) * weights[:, None] / squared_norms(count - 1)).T


@cache
def derivative_block(degree: int) -> Array:
    """G[l, k] = ∫ P_l P_k' + P_l(0) P_k(0): the DG derivative, whatever the interval's length."""
    row, column = np.indices((degree + 1, degree + 1))
    return np.where(column >= row, 1.0, (-1.0) ** (row + column))


def exponential_moments(degree: int, decays: Array) -> Array:
    """E[q, k] = z ∫ P_k(s) e^(−zs) ds for z = decays[q], which rise; it tends to (−1)^k.

    These are scaled modified spherical Bessel functions. SciPy's `ive` is ten times slower and
    is NaN past 1e9, so small z takes a Gauss rule, and large z the finite sum that remains once
    e^(−z) is below round-off.
    """
    threshold, points, weighted_basis, series = _exponential_tables(degree)
    split = int(decays.searchsorted(threshold))
    small, large = decays[:split, None], decays[split:]
    moments = np.empty((len(decays), degree + 1))
    moments[:split] = small * (np.exp(-small * points) @ weighted_basis)
    moments[split:] = np.vander(1 / large, degree + 1, increasing=True) @ series
    return moments


@cache
def _exponential_tables(degree: int) -> tuple[float, Array, Array, Array]:
    threshold = max(45.0, degree**2 / 2)  # below degree², the finite sum starts to cancel
    points, weights = gauss_rule(int(degree / 2 + 3 * threshold**0.5) + 4)
    j, k = np.indices((degree + 1, degree + 1))
    derivatives_at_zero = (-1.0) ** (j + k) * special.comb(k, j) * special.poch(k + 1, j)
    basis = legendre_values(degree, points)
    return threshold, points, basis * weights[:, None], derivatives_at_zero
