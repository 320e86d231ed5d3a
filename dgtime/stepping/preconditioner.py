"""C ⊗ P ≈ Σ_i B_i ⊗ A_i, with one matrix P = Σ p_i A_i in space that serves many intervals.

Each B_i is roughly s_i times one matrix C. P is kept while its weights p act like the interval's
own s on a few sample modes, from the smoothest to the roughest.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgtime.errors import SolveError
from dgtime.parallel import total
from dgtime.spatial.operators import Operators
from dgtime.spatial.solvers import SpatialSolver
from dgtime.spatial.vectors import largest, row_norms
from dgtime.stepping.settings import Statistics
from dgtime.temporal.legendre import Array

EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Verdict:
    """The L2 error that a residual implies, and the directions in space that hold most of it."""

    error: float
    corrections: list[Callable[[], Array]]  # called only if they are wanted
    at_round_off: bool  # no larger than the residual that a direct solve leaves


def block_sizes(blocks: Array) -> Array:
    """s_i: the geometric mean of each block's eigenvalues, with the sign of its first entry."""
    signs = np.sign(blocks[:, 0, 0])
    return signs * np.exp(np.linalg.slogdet(blocks)[1] / blocks.shape[1])


class Preconditioner:
    def __init__(
        self,
        operators: Operators,
        fixed: np.ndarray,
        options: Mapping[str, Any],
        longest_blocks: Array,
        statistics: Statistics,
    ) -> None:
        self._operators, self._fixed, self._statistics = operators, fixed, statistics
        self._comm = operators.comm
        symmetric = all(item.symmetric for item in operators.items)
        self._solver = SpatialSolver(
            operators.layout, operators.dimension, fixed, symmetric, options=options
        )
        self._free = np.ones(operators.layout.owned)
        self._free[fixed] = 0
        self._inverse_roots = 1 / np.sqrt(operators.weights)
        self._ahead = block_sizes(longest_blocks)
        self._modes = self._sample_modes()
        self._weights: Array | None = None
        self._remembered: tuple[Array, Array] | None = None

    @property
    def is_factor(self) -> bool:
        return self._solver.is_factor

    def prepare(self, blocks: Array, limit: float, aim: float | None = None) -> bool:
        """Fit C to these blocks, and tell whether P was rebuilt.

        It is, to within `aim`, if it is off by more than `limit` between two modes.
        """
        sizes = block_sizes(blocks)
        weights = self._weights
        stale = weights is None or self._mismatch(sizes, weights) > limit
        if weights is None or stale:
            weights = self._rebuild(self._looking_ahead(sizes, aim or limit))
        self._excess = self._mismatch(sizes, weights) ** 0.5
        ratios = self._ratios(sizes, weights)
        extremes = self._modes[[ratios.argmin(), ratios.argmax()]]
        # The mean of the exact C of the two extreme modes, each scaled to their middle.
        shares = (extremes / (extremes @ np.abs(sizes))[:, None]).mean(axis=0)
        middle = np.sqrt(ratios.min()) * np.sqrt(ratios.max())
        try:
            self._inverse = np.linalg.inv(np.tensordot(shares * middle, blocks, 1))
        except np.linalg.LinAlgError:
            raise SolveError("the coupled system is singular") from None
        return stale

    def apply(self, rows: Array) -> Array:
        return self._count(lambda: self._solver.precondition(self._inverse @ rows))

    def judge(self, residual: Array, norm: float, allowed: float) -> Verdict:
        """Bound ‖(C ⊗ P)⁻¹ residual‖, for a solution of this norm.

        The residual is split into its singular directions. A small one is bounded by its size
        alone, and only a large one is solved for.
        """
        scaled = self._inverse @ residual
        scaled *= self._inverse_roots
        gram = total(self._comm, scaled @ scaled.T)
        if not np.isfinite(gram).all():
            raise SolveError("the linear solver diverged (its residual is not finite)")
        squares, mixes = np.linalg.eigh(gram)
        gain = self._excess * self._gain
        bounds = gain * np.sqrt(np.maximum(squares[::-1], 0))
        noise = gain * self._roughness * norm * 8 * EPSILON
        small = allowed / len(bounds)
        errors: list[float] = []
        corrections: list[Callable[[], Array]] = []
        minor = []
        for index, bound in enumerate(bounds):
            if bound <= small or (index and bound <= noise):
                errors.append(bound if bound <= small else 0.0)
                continue
            if corrections and bound < 0.03 * bounds[0]:
                break  # the verdict is a failure already
            direction = mixes[:, -1 - index] @ scaled
            correction = self._recall(direction, max(small, min(noise, bound / 30)) / gain)
            if correction is None:
                correction = self._solve((direction / self._inverse_roots)[None], 1e-2)[0]
                if not index:
                    self._remembered = direction * (gain / bound), correction * (gain / bound)
            errors.append(self._excess * float(self._operators.norms(correction[None])[0]))
            if errors[-1] > 0.7 * allowed / len(bounds) ** 0.5:
                corrections.append(
                    partial(self._polish, direction, correction, allowed / errors[-1])
                )
                if errors[-1] <= allowed:
                    minor.append(corrections.pop())
        return Verdict(float(np.linalg.norm(errors)), corrections or minor, bounds[0] <= noise)

    def _recall(self, direction: Array, slack: float) -> Array | None:
        """P⁻¹ of a multiple of the last main direction, which stays until the subspace grows."""
        if self._remembered is None:
            return None
        unit, image = self._remembered
        factor = float(total(self._comm, unit @ direction))
        rest = row_norms(self._comm, (direction - factor * unit)[None])[0]
        return factor * image if rest <= slack else None

    def _solve(self, rows: Array, tolerance: float) -> Array:
        return self._count(lambda: self._solver.solve(rows, tolerance))

    def _polish(self, direction: Array, rough: Array, reduction: float) -> Array:
        """An iterative solve's error would enter the subspace, so make it negligible."""
        if self.is_factor:
            return rough
        remainder = direction / self._inverse_roots - self._solver.multiply(rough[None])
        return rough + self._solve(remainder, min(max(reduction, 1e-10), 1e-2))[0]

    def _count(self, work: Any) -> Array:
        before = self._solver.applications
        result = work()
        self._statistics.solves += self._solver.applications - before
        return result

    def _ratios(self, sizes: Array, weights: Array) -> Array:
        return (self._modes @ np.abs(sizes)) / (self._modes @ np.abs(weights))

    def _mismatch(self, sizes: Array, weights: Array) -> float:
        ratios = self._ratios(sizes, weights)
        return float(ratios.max() / ratios.min())

    def _looking_ahead(self, sizes: Array, limit: float) -> Array:
        """Weights between these and the longest step's, so that P lasts while the steps grow."""
        ahead = np.where(self._ahead == 0, sizes, self._ahead)
        for share in np.linspace(0.6, 0, 25)[:-1]:
            weights = np.sign(sizes) * np.abs(sizes) ** (1 - share) * np.abs(ahead) ** share
            if self._mismatch(sizes, weights) <= limit**0.8:
                return weights
        return sizes

    def _rebuild(self, weights: Array) -> Array:
        operators = self._operators
        weights = weights / (self._modes @ np.abs(weights)).min()
        # Growth is left out: P must stay definite.
        used = [
            0.0 if item.symmetric and weight * sign < 0 else weight
            for item, weight, sign in zip(operators.items, weights, self._signs, strict=True)
        ]
        matrix = operators.mass.matrix.duplicate()
        for item, weight in zip(operators.items, used, strict=True):
            matrix.axpy(weight, item.matrix, _pattern(item.matrix, matrix))
        diagonal = matrix.getDiagonal().array * self._free
        self._solver.set_matrix(matrix)
        self._statistics.factorisations += 1
        self._weights, self._remembered = weights, None
        squares, volume = total(
            self._comm, [(diagonal**2 / operators.weights).sum(), operators.weights.sum()]
        )
        self._roughness = float(np.sqrt(squares / volume))
        ones = np.ones((1, len(self._free)))
        smooth = self._solve(operators.apply(operators.mass, ones) * self._free, 1e-2)
        self._gain = largest(self._comm, smooth)  # bounds P⁻¹M, as for an M-matrix
        if self._gain == np.inf:
            raise SolveError("the coupled system is singular")
        if self._gain:
            smooth /= operators.norms(smooth)[0]
            energies = [np.vdot(smooth, operators.apply(item, smooth)) for item in operators.items]
            self._modes[0] = np.abs(total(self._comm, energies))
        return weights

    def _sample_modes(self) -> Array:
        """a_i(φ, φ)/‖φ‖² for a constant, and for the hat functions where each form leads most."""
        operators = self._operators
        diagonals = np.array([item.diagonal for item in operators.items]) / operators.weights
        self._signs = np.sign(total(self._comm, diagonals.sum(axis=1)))
        diagonals = np.abs(diagonals)
        count = np.maximum(total(self._comm, operators.layout.owned), 1)
        means = total(self._comm, diagonals.sum(axis=1)) / count
        constant = means * [not item.differentiates for item in operators.items]
        hats = np.empty((0, len(means)))
        if operators.layout.owned:
            shares = diagonals / np.maximum(means, 1e-300)[:, None]
            shares /= np.maximum(shares.sum(axis=0), 1e-300)
            hats = diagonals.T[np.concatenate([shares.argmax(axis=1), shares.argmin(axis=1)])]
        modes = np.vstack([constant if constant.any() else means, *self._comm.allgather(hats)])
        return modes[modes.any(axis=1)]


def _pattern(term: PETSc.Mat, target: PETSc.Mat) -> PETSc.Mat.Structure:
    """All forms on one space couple a cell's unknowns at most, unless they have facet jumps."""
    structure, scope = PETSc.Mat.Structure, PETSc.Mat.InfoType.GLOBAL_SUM
    entries, room = (matrix.getInfo(scope)["nz_used"] for matrix in (term, target))
    if entries == room:
        return structure.SAME_NONZERO_PATTERN
    return structure.DIFFERENT_NONZERO_PATTERN
