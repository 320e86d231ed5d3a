"""Decoupling Σ_i B_i ⊗ A_i in time, where the blocks span at most two time operators.

Drift, dispersion and decay often share one operator, and storage has the other. Then
B_i = left⁻¹ · diag(weights[i]) · right⁻¹, and the system falls apart into one complex matrix in
space for each pair of conjugate eigenvalues.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dgtime.temporal.legendre import Array

DEPENDENT = 1e-13  # a block this near the span of two others lies in it
# Eigenvectors lose about half a digit for each degree. Refinement wins back up to this much.
WORST_CONDITION = 1e11


@dataclass(frozen=True)
class Pencil:
    """The solution is Re(right @ y), where (Σ_i weights[i, j] A_i) y_j = (left @ rhs)_j."""

    weights: np.ndarray
    left: np.ndarray
    right: np.ndarray
    condition: float

    @classmethod
    def of(cls, blocks: Array) -> "Pencil | None":
        """None if three of the blocks are independent, or the eigenvectors are too skew."""
        flat = blocks.reshape(len(blocks), -1)
        sizes = np.abs(flat).max(axis=1)
        units = flat / np.where(sizes, sizes, 1)[:, None]
        # Shares of a block in the first one, and in the one that is least like it.
        first = units[np.argmax(sizes > 0)]
        along = units @ first / (first @ first or 1)
        rest = units - along[:, None] * first
        other = rest[np.abs(rest).max(axis=1).argmax()]
        across = rest @ other / (other @ other or 1)
        if not np.abs(rest - across[:, None] * other).max() <= DEPENDENT:
            return None
        base = first.reshape(blocks.shape[1:])
        *_, quotient, singular = lapack.dgesv(base, other.reshape(base.shape))
        if singular or not np.isfinite(quotient).all():
            return None
        values, vectors = np.linalg.eig(quotient)
        try:
            left = np.linalg.inv(base @ vectors)
        except np.linalg.LinAlgError:
            return None
        condition = float(np.abs(left @ base).sum(axis=1).max())
        if not condition <= WORST_CONDITION:
            return None
        kept = values.imag >= 0
        weights = sizes[:, None] * (along[:, None] + across[:, None] * values[kept])
        right = (vectors * np.where(values.imag > 0, 2, 1))[:, kept]
        return cls(weights, left[kept], right, condition)
