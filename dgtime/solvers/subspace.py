"""Solving each interval in a small subspace that all intervals share.

The Galerkin solution there is accepted only if the true residual of the coupled system passes.
If not, the preconditioned residual joins the subspace. Where that does not pay, GMRES takes over.
"""

import numpy as np
from scipy import linalg

from dgtime.parallel import total
from dgtime.solvers.krylov import KrylovSolver
from dgtime.solvers.preconditioner import Preconditioner
from dgtime.solvers.system import CoupledSystem, Goal
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array
from dgtime.temporal.products import combine

CAPACITY = 80
# How far P may be from an interval's own matrix. Judging a residual needs only its rough size.
MISMATCH_TO_JUDGE, MISMATCH_TO_ENLARGE = 1000.0, 60.0
FAR_OFF = 100.0  # an error this many times too large is worth a new P
LARGEST_DENSE = 60  # unknowns, beyond which diagonalising a pair of forms is faster


class Subspace:
    """A basis, orthonormal in the lumped mass, with its images under each matrix."""

    def __init__(self, operators: Operators, fixed: np.ndarray) -> None:
        self._operators, self._fixed = operators, fixed
        forms, width = len(operators.items), operators.layout.owned
        # Rows that are never written cost no memory.
        self._basis = np.empty((CAPACITY, width))
        self._images = np.empty((CAPACITY, forms, width))
        self._matrices = np.empty((forms, CAPACITY, CAPACITY))
        self._is_pencil = forms == 2 and operators.dissipative
        self.clear()

    def clear(self) -> None:
        self.size = 0
        self._modes: tuple[Array, Array] | None = None

    @property
    def basis(self) -> Array:
        return self._basis[: self.size]

    def add(self, vector: Array) -> bool:
        """Enlarge the subspace, unless it is full or holds the vector already."""
        operators, k = self._operators, self.size
        if k == CAPACITY:
            return False
        before = norm = operators.norms(vector[None])[0]
        for _ in range(2):
            overlaps = total(operators.comm, self.basis @ (vector * operators.weights))
            vector = vector - overlaps @ self.basis
            previous, norm = norm, operators.norms(vector[None])[0]
            if norm > 0.1 * previous:
                break
        if not norm > 1e-10 * before:
            return False
        self._basis[k] = vector / norm
        images = self._images[k]
        for image, item in zip(images, operators.items, strict=True):
            image[:] = operators.apply(item, self._basis[k : k + 1])
        images[:, self._fixed] = 0
        self.size, self._modes = k + 1, None
        columns = total(operators.comm, combine(images, self.basis.T))
        self._matrices[:, : k + 1, k] = self._matrices[:, k, : k + 1] = columns
        for index, item in enumerate(operators.items):
            if not item.symmetric:
                row = self._images[:k, index] @ self._basis[k]
                self._matrices[index, k, :k] = total(operators.comm, row)
        return True

    def residual(self, blocks: Array, rhs: Array, coordinates: Array) -> Array:
        weights = (blocks @ coordinates).transpose(1, 2, 0).reshape(len(rhs), -1)
        images = self._images[: self.size].reshape(weights.shape[1], rhs.shape[1])
        result = combine(weights, images)
        return np.subtract(rhs, result, out=result)

    def solve(self, blocks: Array, projected: Array) -> Array:
        """The coordinates of the Galerkin solution."""
        if not self.size:
            return projected
        matrices = self._matrices[:, : self.size, : self.size]
        if self._is_pencil and projected.size > LARGEST_DENSE:
            return self._solve_by_modes(blocks, matrices, projected)
        coupled = np.einsum("ilk,iab->lakb", blocks, matrices).reshape(projected.size, -1)
        return np.linalg.solve(coupled, projected.ravel()).reshape(projected.shape)

    def _solve_by_modes(self, blocks: Array, matrices: Array, projected: Array) -> Array:
        """Two symmetric forms are diagonal in one basis. A second pass removes its round-off."""
        if self._modes is None:
            first, second = (matrix / (np.trace(matrix) or 1) for matrix in matrices)
            vectors = linalg.eigh(second, first + second, check_finite=False)[1]
            self._modes = vectors, ((matrices @ vectors) * vectors).sum(axis=1)
        vectors, values = self._modes
        inverses = np.linalg.inv(np.tensordot(values.T, blocks, 1))

        def solve(rhs: Array) -> Array:
            return (inverses @ (rhs @ vectors).T[:, :, None])[:, :, 0].T @ vectors.T

        rough = solve(projected)
        return rough + solve(projected - (blocks @ rough @ matrices).sum(axis=0))


class SubspaceSolver:
    def __init__(
        self,
        operators: Operators,
        fixed: np.ndarray,
        preconditioner: Preconditioner,
        krylov: KrylovSolver,
    ) -> None:
        self._comm = operators.comm
        self._subspace = Subspace(operators, fixed)
        self._preconditioner, self._krylov = preconditioner, krylov
        self._served = 0  # unknowns in time since the subspace was last emptied
        self._pause, self._paused = 1, 0
        self._noise = 0.0  # the relative error below which round-off stopped progress

    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        if self._paused:
            self._paused -= 1
            return self._krylov.solve(system, rhs, guess, goal)
        try:
            guess, passed = self._enlarge_until_solved(system, rhs, goal)
        except np.linalg.LinAlgError:
            passed = False
        if passed and guess is not None:
            self._served += len(rhs)
            return guess
        solution = self._krylov.solve(system, rhs, guess, goal)
        self._start_again(solution)
        return solution

    def _enlarge_until_solved(
        self, system: CoupledSystem, rhs: Array, goal: Goal
    ) -> tuple[Array, bool]:
        subspace, blocks = self._subspace, system.blocks
        self._preconditioner.prepare(blocks, MISMATCH_TO_JUDGE, MISMATCH_TO_ENLARGE)
        projected, previous = np.empty((len(rhs), 0)), np.inf
        while True:
            newest = subspace.basis[projected.shape[1] :]
            projected = np.hstack([projected, total(self._comm, combine(rhs, newest.T))])
            coordinates = subspace.solve(blocks, projected)
            norm = float(np.linalg.norm(coordinates))
            allowed = max(goal.allowed(norm), self._noise * norm)
            residual = subspace.residual(blocks, rhs, coordinates)
            verdict = self._preconditioner.judge(residual, norm, allowed)
            passed = verdict.error <= allowed
            if not passed:
                if previous == np.inf and verdict.error > FAR_OFF * allowed:
                    previous = 2 * verdict.error
                    if self._preconditioner.prepare(blocks, MISMATCH_TO_ENLARGE):
                        continue
                stalled = verdict.at_round_off and verdict.error > previous / 2
                if stalled or not sum(subspace.add(get()) for get in verdict.corrections):
                    passed = verdict.at_round_off
                    self._noise = 2 * verdict.error / norm if passed else self._noise
                else:
                    previous = verdict.error
                    continue
            return combine(coordinates, subspace.basis), passed

    def _start_again(self, solution: Array) -> None:
        """Empty the subspace. If it served little, leave it alone for twice as long as before."""
        paid = self._served * 4 > self._subspace.size
        self._pause = 1 if paid else 2 * self._pause
        self._paused, self._served = 0 if paid else self._pause, 0
        self._subspace.clear()
        if paid:
            for row in solution:
                self._subspace.add(row)
