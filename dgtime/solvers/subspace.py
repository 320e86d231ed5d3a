"""Solving each interval in a small subspace that all intervals share.

The Galerkin solution there is accepted only if the true residual of the coupled system passes.
If not, the preconditioned residual joins the subspace. Where that does not pay, GMRES takes over.
"""

import numpy as np

from dgtime.parallel import total
from dgtime.solvers.krylov import KrylovSolver
from dgtime.solvers.preconditioner import Preconditioner
from dgtime.solvers.projected import ProjectedSystem
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array
from dgtime.temporal.products import combine

CAPACITY = 80
# The worst condition number of P. An estimate needs only the error's rough size.
CONDITION_TO_ESTIMATE, CONDITION_TO_ENLARGE = 1000.0, 60.0
FAR_OFF = 100.0  # an error this many times too large is worth a new P


class Subspace:
    """A basis, orthonormal in the lumped mass, with its images under each matrix."""

    def __init__(self, operators: Operators, fixed: np.ndarray) -> None:
        self._operators, self._fixed = operators, fixed
        forms, width = len(operators.items), operators.layout.owned
        # Rows that are never written cost no memory.
        self._images = np.empty((CAPACITY, forms, width))
        self._matrices = np.empty((forms, CAPACITY, CAPACITY))
        lowest = [item.diagonal.min(initial=0) for item in operators.items]
        self._semidefinite = all(item.symmetric for item in operators.items)
        self._semidefinite &= not total(operators.comm, lowest).any()
        self.generation = 0  # how often it was emptied
        self.clear()

    def clear(self) -> None:
        self.size = 0
        self.generation += 1
        self._basis = np.empty((CAPACITY, self._operators.layout.owned))  # old views stay valid
        self._projected: ProjectedSystem | None = None

    @property
    def basis(self) -> Array:
        return self._basis[: self.size]

    @property
    def images(self) -> Array:
        """[j, i] is the i-th matrix times the j-th vector, and 0 at the fixed unknowns."""
        return self._images[: self.size]

    @property
    def matrices(self) -> Array:
        return self._matrices[:, : self.size, : self.size]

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
        self.size, self._projected = k + 1, None
        columns = total(operators.comm, combine(images, self.basis.T))
        self._matrices[:, : k + 1, k] = self._matrices[:, k, : k + 1] = columns
        for index, item in enumerate(operators.items):
            if not item.symmetric:
                row = self._images[:k, index] @ self._basis[k]
                self._matrices[index, k, :k] = total(operators.comm, row)
        return True

    def residual(self, blocks: Array, rhs: Array, coordinates: Array) -> Array:
        weights = (blocks @ coordinates).transpose(1, 2, 0).reshape(len(rhs), -1)
        images = self.images.reshape(weights.shape[1], rhs.shape[1])
        result = combine(weights, images)
        return np.subtract(rhs, result, out=result)

    def solve(self, blocks: Array, projected: Array) -> Array:
        """The coordinates of the Galerkin solution."""
        if self._projected is None:
            self._projected = ProjectedSystem(self.matrices, self._semidefinite)
        return self._projected.solve(blocks, projected)


class SubspaceSolver(LinearSolver):
    def __init__(
        self,
        operators: Operators,
        fixed: np.ndarray,
        preconditioner: Preconditioner,
        krylov: KrylovSolver,
    ) -> None:
        self._comm = operators.comm
        self.subspace = Subspace(operators, fixed)
        self.preconditioner, self._krylov = preconditioner, krylov
        self._served = 0  # unknowns in time since the subspace was last emptied
        self._pause, self._paused = 1, 0
        self._noise = 0.0  # the relative error below which round-off stopped progress

    def begin(self, longest: Array, statistics: Statistics, reassembled: bool = False) -> None:
        self._krylov.begin(longest, statistics, reassembled)
        self._pause, self._paused, self._noise = 1, 0, 0.0
        if reassembled:
            basis = self.subspace.basis.copy()
            self.subspace.clear()
            for row in basis:
                self.subspace.add(row)

    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        if system.changes:
            return self._krylov.solve(system, rhs, guess, goal)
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
        subspace, blocks = self.subspace, system.blocks
        self.preconditioner.prepare(blocks, CONDITION_TO_ESTIMATE, CONDITION_TO_ENLARGE)
        projected, previous = np.empty((len(rhs), 0)), np.inf
        while True:
            newest = subspace.basis[projected.shape[1] :]
            projected = np.hstack([projected, total(self._comm, combine(rhs, newest.T))])
            coordinates = subspace.solve(blocks, projected)
            norm = float(np.linalg.norm(coordinates))
            allowed = max(goal.allowed(norm), self._noise * norm)
            residual = subspace.residual(blocks, rhs, coordinates)
            estimate = self.preconditioner.estimate(residual, norm, allowed)
            passed = estimate.error <= allowed
            if not passed:
                if previous == np.inf and estimate.error > FAR_OFF * allowed:
                    previous = 2 * estimate.error
                    if self.preconditioner.prepare(blocks, CONDITION_TO_ENLARGE):
                        continue
                stalled = estimate.at_round_off and estimate.error > previous / 2
                if stalled or not sum(subspace.add(get()) for get in estimate.corrections):
                    passed = estimate.at_round_off
                    self._noise = 2 * estimate.error / norm if passed else self._noise
                else:
                    previous = estimate.error
                    continue
            return combine(coordinates, subspace.basis), passed

    def _start_again(self, solution: Array) -> None:
        """Empty the subspace. If it served little, leave it alone for twice as long as before."""
        paid = self._served * 4 > self.subspace.size
        self._pause = 1 if paid else 2 * self._pause
        self._paused, self._served = 0 if paid else self._pause, 0
        self.subspace.clear()
        if paid:
            for row in solution:
                self.subspace.add(row)
