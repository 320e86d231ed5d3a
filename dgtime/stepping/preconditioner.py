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

ROUND_OFF = 8 * np.finfo(float).eps
ROUGH = 1e-2  # how well an iterative solver must solve, to tell an error's size


@dataclass(frozen=True)
class Verdict:
    """The L2 error that a residual implies, and the directions in space that hold most of it."""

    error: float
    corrections: list[Callable[[], Array]]  # computed only if they are wanted
    at_round_off: bool  # no larger than the residual that a direct solve leaves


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
            operators.layout, operators.dimension, fixed, symmetric, options
        )
        self._inverse_roots = 1 / np.sqrt(operators.weights)
        self._ahead = _sizes(longest_blocks)
        self._modes = _sample_modes(operators)
        # Growth enters P with the sign of decay, so that P is definite, and C with its own.
        traces = total(self._comm, [item.diagonal.sum() for item in operators.items])
        leading = np.where([i.symmetric for i in operators.items], traces, longest_blocks[:, 0, 0])
        self._signs = np.where(leading < 0, -1.0, 1.0)
        self._weights: Array | None = None
        self._fitted_to, self._excess = np.empty(0), np.inf
        self._remembered: tuple[Array, Array] | None = None

    def prepare(self, blocks: Array, limit: float, aim: float | None = None) -> bool:
        """Fit C to these blocks, and tell whether P was rebuilt.

        It is, to within `aim`, if it is off by more than `limit` between two modes.
        """
        if self._fits(blocks) and self._excess**2 <= limit:
            return False
        sizes, weights = _sizes(blocks), self._weights
        stale = weights is None or self._mismatch(sizes, weights) > limit
        if weights is None or stale:
            weights = self._rebuild(self._looking_ahead(sizes, aim or limit))
        ratios = (self._modes @ sizes) / (self._modes @ weights)
        self._excess = float(np.sqrt(ratios.max() / ratios.min()))
        # The mean of the exact C of the two extreme modes, each scaled to their middle.
        extremes = self._modes[[ratios.argmin(), ratios.argmax()]]
        shares = (extremes / (extremes @ sizes)[:, None]).mean(axis=0) * self._signs
        fitted = np.einsum("i,ilk->lk", shares * ratios.min() * self._excess, blocks)
        try:
            self._inverse = np.linalg.inv(fitted)
        except np.linalg.LinAlgError:
            raise SolveError("the coupled system is singular") from None
        self._cancellation = float((np.abs(self._inverse) @ np.abs(fitted)).max())
        self._fitted_to = blocks
        return stale

    def apply(self, rows: Array) -> Array:
        return self._counted(self._solver.precondition(self._inverse @ rows))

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
        noise = gain * self._roughness * self._cancellation * norm * ROUND_OFF
        small = allowed / len(bounds)
        errors: list[float] = []
        found: list[tuple[float, Callable[[], Array]]] = []
        for index, bound in enumerate(bounds.tolist()):
            if bound <= small or (index and bound <= noise):
                errors.append(bound if bound <= small else 0.0)
                continue
            if max(errors, default=0) > allowed and bound < 0.03 * bounds[0]:
                break  # the verdict is a failure already
            direction = mixes[:, -1 - index] @ scaled
            image = self._recall(direction, max(small, min(noise, bound / 30)) / gain)
            if image is None:
                image = self._solve(direction / self._inverse_roots, ROUGH)
                if not index:
                    self._remembered = direction * (gain / bound), image * (gain / bound)
            error = self._excess * float(self._operators.norms(image[None])[0])
            errors.append(error)
            found.append((error, partial(self._polish, direction, image, allowed, error)))
        worth = min(allowed, max((error for error, _ in found), default=0) / 2)
        corrections = [correction for error, correction in found if error > worth]
        return Verdict(float(np.linalg.norm(errors)), corrections, bounds[0] <= noise)

    def _fits(self, blocks: Array) -> bool:
        """C is an approximation anyway, so it serves blocks within a percent of its own."""
        old = self._fitted_to
        return blocks.shape == old.shape and bool((abs(blocks - old) <= 0.01 * abs(old)).all())

    def _recall(self, direction: Array, slack: float) -> Array | None:
        """P⁻¹ of a multiple of the last main direction, which stays until the subspace grows."""
        if self._remembered is None:
            return None
        unit, image = self._remembered
        factor = float(total(self._comm, unit @ direction))
        rest = row_norms(self._comm, (direction - factor * unit)[None])[0]
        return factor * image if rest <= slack else None

    def _polish(self, direction: Array, rough: Array, allowed: float, error: float) -> Array:
        """An iterative solve's error would enter the subspace, so make it negligible."""
        if self._solver.is_factor:
            return rough
        remainder = direction / self._inverse_roots - self._solver.multiply(rough[None])[0]
        return rough + self._solve(remainder, min(max(allowed / error, 1e-10), ROUGH))

    def _solve(self, rhs: Array, tolerance: float) -> Array:
        return self._counted(self._solver.solve(rhs[None], tolerance))[0]

    def _counted(self, result: Array) -> Array:
        self._statistics.solves += self._solver.applications
        self._solver.applications = 0
        return result

    def _mismatch(self, sizes: Array, weights: Array) -> float:
        ratios = (self._modes @ sizes) / (self._modes @ weights)
        return float(ratios.max() / ratios.min())

    def _looking_ahead(self, sizes: Array, limit: float) -> Array:
        """Weights between these and the longest step's, so that P lasts while the steps grow."""
        ahead = np.where(self._ahead == 0, sizes, self._ahead)
        for share in np.linspace(0.6, 0, 25)[:-1]:
            weights = sizes ** (1 - share) * ahead**share
            if self._mismatch(sizes, weights) <= limit**0.8:
                return weights
        return sizes

    def _rebuild(self, weights: Array) -> Array:
        operators = self._operators
        weights = weights / (self._modes @ weights).min()
        matrix = operators.mass.matrix.duplicate()
        for item, weight in zip(operators.items, weights * self._signs, strict=True):
            matrix.axpy(weight, item.matrix, _pattern(item.matrix, matrix))
        diagonal = matrix.getDiagonal().array
        diagonal[self._fixed] = 0
        self._solver.set_matrix(matrix)
        self._statistics.factorisations += 1
        self._weights, self._remembered = weights, None
        # The typical size of M⁻¹P, which scales a residual's round-off.
        ones = np.ones((1, len(diagonal)))
        size, unit = operators.norms(np.vstack([diagonal / operators.weights, ones]))
        self._roughness = float(size / unit)
        load = operators.apply(operators.mass, ones)[0]
        load[self._fixed] = 0
        smooth = self._solve(load, ROUGH)[None]
        self._gain = largest(self._comm, smooth)  # bounds P⁻¹M, as it would for an M-matrix
        if self._gain == np.inf:
            raise SolveError("the coupled system is singular")
        if self._gain:
            smooth /= operators.norms(smooth)[0]
            energies = [np.vdot(smooth, operators.apply(item, smooth)) for item in operators.items]
            self._modes[0] = np.abs(total(self._comm, energies))
        return weights


def _sizes(blocks: Array) -> Array:
    """s_i: the geometric mean of the moduli of each block's eigenvalues."""
    return np.exp(np.linalg.slogdet(blocks)[1] / blocks.shape[1])


def _sample_modes(operators: Operators) -> Array:
    """a_i(φ, φ)/‖φ‖², for a constant, then for the basis functions where a form stands out."""
    diagonals = np.abs([item.diagonal for item in operators.items]) / operators.weights
    means = total(operators.comm, diagonals.sum(axis=1)) / operators.layout.size
    constant = means * [not item.differentiates for item in operators.items]
    local = np.empty((0, len(means)))
    if operators.layout.owned:
        shares = diagonals / np.maximum(means, 1e-300)[:, None]
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        local = diagonals.T[np.concatenate([shares.argmax(axis=1), shares.argmin(axis=1)])]
    modes = np.vstack([constant if constant.any() else means, *operators.comm.allgather(local)])
    return modes[modes.any(axis=1)]


def _pattern(term: PETSc.Mat, target: PETSc.Mat) -> PETSc.Mat.Structure:
    """A form over all cells has the mass matrix's pattern. One over a boundary has less."""
    structure, scope = PETSc.Mat.Structure, PETSc.Mat.InfoType.GLOBAL_SUM
    entries, room = (matrix.getInfo(scope)["nz_used"] for matrix in (term, target))
    if entries == room:
        return structure.SAME_NONZERO_PATTERN
    return structure.DIFFERENT_NONZERO_PATTERN
