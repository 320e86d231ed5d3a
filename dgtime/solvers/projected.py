"""The coupled system Σ_i B_i ⊗ A_i for small dense matrices A_i, as a subspace gives them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from dgtime.solvers.pencil import Pencil
from dgtime.temporal.legendre import Array

# Unknowns, beyond which it is faster to diagonalise a pair of forms, or a pair of time operators.
LARGEST_DENSE, LARGEST_UNSYMMETRIC_DENSE = 60, 150
SETTLED = 1e-7  # a relative correction this small leaves an error of its square


class ProjectedSystem:
    """`has_modes` promises two matrices, both symmetric and semidefinite."""

    def __init__(self, matrices: Array, has_modes: bool) -> None:
        self._matrices, self._has_modes = matrices, has_modes

    def solve(self, blocks: Array, rhs: Array, unused: np.ndarray | None = None) -> Array:
        """Raises LinAlgError if the system is singular.

        The mask `unused` drops equations, and holds their unknowns at 0.
        """
        used = np.ones(rhs.shape, dtype=bool) if unused is None else ~unused
        if not rhs.size:
            return rhs
        inverse = None
        if self._has_modes and rhs.size > LARGEST_DENSE:
            inverse = self._by_modes_in_space(blocks, *np.nonzero(~used))
        elif rhs.size > LARGEST_UNSYMMETRIC_DENSE and used.all() and (pencil := Pencil.of(blocks)):
            inverse = self._by_modes_in_time(pencil)
        if inverse:
            rough = inverse(rhs * used) * used
            residual = rhs - (blocks @ rough @ self._matrices.swapaxes(1, 2)).sum(axis=0)
            correction = inverse(residual * used) * used
            if np.abs(correction).max() <= SETTLED * np.abs(rough).max():
                return rough + correction
        coupled = np.tensordot(blocks, self._matrices, (0, 0)).swapaxes(1, 2).reshape(rhs.size, -1)
        if not used.all():
            coupled = coupled[np.ix_(used.ravel(), used.ravel())]
        solution = np.zeros(rhs.shape)
        solution[used] = np.linalg.solve(coupled, rhs[used])
        return solution

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """The basis in which both forms are diagonal, and their diagonals."""
        first, second = (matrix / (np.trace(matrix) or 1) for matrix in self._matrices)
        vectors = linalg.eigh(second, first + second, check_finite=False)[1]
        return vectors, ((self._matrices @ vectors) * vectors).sum(axis=1)

    def _by_modes_in_space(
        self, blocks: Array, rows: np.ndarray, columns: np.ndarray
    ) -> Callable[[Array], Array]:
        """Lagrange multipliers hold the unknowns at these rows and columns at 0."""
        vectors, values = self._modes
        inverses = np.linalg.inv(np.tensordot(values.T, blocks, 1))

        def free(rhs: Array) -> Array:
            return (inverses @ (rhs @ vectors).T[:, :, None])[:, :, 0].T @ vectors.T

        if not rows.size:
            return free
        held, place = np.unique(columns, return_inverse=True)
        responses = np.tensordot(vectors[held, None] * vectors[held], inverses, 1)
        influence = responses[place[:, None], place, rows[:, None], rows]

        def constrained(rhs: Array) -> Array:
            rhs[rows, columns] -= np.linalg.solve(influence, free(rhs)[rows, columns])
            return free(rhs)

        return constrained

    def _by_modes_in_time(self, pencil: Pencil) -> Callable[[Array], Array]:
        matrices = np.tensordot(pencil.weights.T, self._matrices, 1)

        def inverse(rhs: Array) -> Array:
            modes = np.linalg.solve(matrices, (pencil.left @ rhs)[:, :, None])[:, :, 0]
            return (pencil.right @ modes).real

        return inverse
