"""A direct solver for one dimension, where the coupled matrix is banded."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from dgtime.errors import StepFailure
from dgtime.solvers.band import Band, TooWide
from dgtime.solvers.pencil import Pencil
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array

Inverse = Callable[[Array], Array]

EPSILON = np.finfo(float).eps
# Below this many operations, the coupled band is factorised sooner than it is decoupled.
SMALL_WORK = 1e6
MAX_REFINEMENTS = 4
NEAR_ROUND_OFF = 1e-11


class BandedSolver(LinearSolver):
    is_direct = True

    def __init__(self, operators: Operators, band: Band, statistics: Statistics) -> None:
        self._operators = operators
        self._take(band)
        self.begin(np.empty(0), statistics)

    def begin(self, longest: Array, statistics: Statistics) -> None:
        self._statistics = statistics
        self._blocks = np.empty(0)  # those of the factor that is kept

    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        if not self._band.size:
            return np.zeros_like(rhs)
        if system.changes or not np.array_equal(system.blocks, self._blocks):
            self._factorise(system)
        solution = self._solved(rhs)
        if self._pencil and not self._refine(system, rhs, solution, goal):
            self._factorise(system, decouple=False)
            solution = self._solved(rhs)
        # In the band's sums, a stiffness rounds the last digits of the mass away.
        if not self._pencil and goal.tolerance <= NEAR_ROUND_OFF:
            solution += self._solved(rhs - system.apply(self._band.scatter(solution)))
        if not np.isfinite(solution).all():
            raise StepFailure("the linear solver failed (its solution is not finite)")
        return self._band.scatter(solution)

    def _take(self, band: Band) -> None:
        self._band = band
        self._bands = np.array([band.columns(item.matrix) for item in self._operators.items])
        self._weights = band.gather(self._operators.weights[None])[0]

    def _with_further(self, matrices: Sequence[PETSc.Mat], fixed: np.ndarray) -> Array:
        """All the bands. A reaction may join species that no operator joins, and so widen them."""
        try:
            further = [self._band.columns(matrix) for matrix in matrices]
        except TooWide:
            self._take(Band(self._operators, fixed, matrices))
            further = [self._band.columns(matrix) for matrix in matrices]
        return np.concatenate([self._bands, further])

    def _solved(self, rhs: Array) -> Array:
        self._statistics.solves += 1
        with np.errstate(all="ignore"):
            return self._inverse(self._band.gather(rhs))

    def _refine(self, system: CoupledSystem, rhs: Array, solution: Array, goal: Goal) -> bool:
        """Win back the digits that the eigenvectors lost, in place. Tell whether that worked."""
        norm = previous = self._norm(solution)
        for _ in range(MAX_REFINEMENTS):
            correction = self._solved(rhs - system.apply(self._band.scatter(solution)))
            solution += correction
            size = self._norm(correction)
            # The error left is about the correction times the rate of contraction.
            if size * size <= previous * max(goal.allowed(norm), EPSILON * norm) / 10:
                return size <= previous
            previous = size
        return False

    def _norm(self, rows: Array) -> float:
        return float(np.sqrt(np.square(rows).sum(axis=0) @ self._weights))

    def _factorise(self, system: CoupledSystem, decouple: bool = True) -> None:
        blocks, bands = system.blocks, self._bands
        self._statistics.factorisations += 1
        self._blocks, self._pencil = np.empty(0), None
        if system.changes:
            more, matrices = zip(*system.all_pairs(), strict=True)
            blocks = np.concatenate([blocks, more])
            bands = self._with_further(matrices, system.fixed)
        elif decouple and coupled_work(self._band, blocks.shape[1]) > SMALL_WORK:
            self._pencil = Pencil.of(blocks)
        self._inverse = _decoupled(self._pencil, bands) if self._pencil else _coupled(blocks, bands)
        if not system.changes:
            self._blocks = blocks


def coupled_work(band: Band, count: int) -> float:
    """The operations to factorise the coupled band, with `count` coefficients in time."""
    return 2.0 * band.size * count * ((band.width + 1) * count) ** 2


def _coupled(blocks: Array, bands: Array) -> Inverse:
    """The LU factor of Σ A_i ⊗ B_i, in which an unknown's coefficients lie together."""
    count, (size, diagonals) = blocks.shape[1], bands.shape[1:]
    width = (diagonals + 1) // 2 * count - 1
    storage = np.zeros((size, count, 3 * width + 1))
    entries = bands.reshape(len(bands), -1).T
    for k in range(count):
        first = width + count - 1 - k
        column = (entries @ blocks[:, :, k]).reshape(size, -1)
        storage[:, k, first : first + diagonals * count] = column
    solve = _factor(storage.reshape(size * count, -1), width)
    return lambda rhs: solve(rhs.T.ravel()).reshape(size, count).T


def _decoupled(pencil: Pencil, bands: Array) -> Inverse:
    """The pencil's matrices in space, factorised as one long band."""
    width = bands.shape[2] // 2
    entries = pencil.weights.T @ bands.reshape(len(bands), -1)
    storage = np.zeros((len(entries) * bands.shape[1], 3 * width + 1), dtype=entries.dtype)
    storage[:, width:] = entries.reshape(len(storage), -1)
    solve = _factor(storage, width)

    def inverse(rhs: Array) -> Array:
        modes = solve((pencil.left @ rhs).ravel()).reshape(len(entries), -1)
        return (pencil.right @ modes).real

    return inverse


def _factor(columns: np.ndarray, width: int) -> Callable[[np.ndarray], np.ndarray]:
    factorise, substitute = lapack.get_lapack_funcs(("gbtrf", "gbtrs"), (columns,))
    factor, pivots, zero_pivot = factorise(columns.T, width, width, overwrite_ab=True)
    if zero_pivot:
        raise StepFailure("the coupled system is singular")
    return lambda rhs: substitute(factor, width, width, rhs, pivots)[0]
