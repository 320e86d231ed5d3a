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
from dgtime.solvers.statistics import Statistics
from dgtime.spatial.operators import Operators
from dgtime.spatial.solvers import SpatialSolver
from dgtime.spatial.vectors import largest, row_norms
from dgtime.temporal.legendre import Array
from dgtime.temporal.products import combine

EPSILON = np.finfo(float).eps
ROUND_OFF_MARGIN = 4  # between a residual that is surely round-off, and one that may be
LEADING = 0.01  # directions this large, relative to the first, are solved for together with it
RIGID = 0.01  # rows that yield less than this share of the most are discounted
ROUGH = 1e-2  # how well an iterative solver must solve, to tell an error's size


@dataclass(frozen=True)
class ErrorEstimate:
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
        self._operators, self._fixed, self._options = operators, fixed, options
        self._comm = operators.comm
        self.begin(longest_blocks, statistics, reassembled=True)

    def begin(self, longest_blocks: Array, statistics: Statistics, reassembled: bool) -> None:
        """Start a run. P is kept from the last one, unless its matrices have changed."""
        operators, self._statistics = self._operators, statistics
        self._ahead = _sizes(longest_blocks)
        # Growth enters P with the sign of decay, so that P is definite, and C with its own.
        traces = total(self._comm, [item.diagonal.sum() for item in operators.items])
        leading = np.where([i.symmetric for i in operators.items], traces, longest_blocks[:, 0, 0])
        self._signs = np.where(leading < 0, -1.0, 1.0)
        self._fitted_to, self._excess = np.empty(0), np.inf
        if reassembled:
            symmetric = all(item.symmetric for item in operators.items)
            self._solver = SpatialSolver(
                operators.layout, operators.dimension, self._fixed, symmetric, self._options
            )
            self._modes = _sample_modes(operators)
            self._weights: Array | None = None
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

    def estimate(self, residual: Array, norm: float, allowed: float) -> ErrorEstimate:
        """Bound ‖(C ⊗ P)⁻¹ residual‖, for a solution of this norm.

        The residual is split into its singular directions. A small one is bounded by its size
        alone, and only a large one is solved for.
        """
        scaled = self._inverse @ residual
        scaled *= self._scales
        gram = total(self._comm, scaled @ scaled.T)
        if not np.isfinite(gram).all():
            raise SolveError("the linear solver diverged (its residual is not finite)")
        squares, mixes = np.linalg.eigh(gram)
        gain = self._excess * self._gain
        bounds = gain * np.sqrt(np.maximum(squares[::-1], 0))
        floor = 2 * EPSILON * gain * self._roughness * self._cancellation * norm
        noise, small = ROUND_OFF_MARGIN * floor, allowed / len(bounds)
        doubtful = bounds > max(small, noise)
        doubtful[0] = bounds[0] > max(small, floor)
        errors = np.where(bounds <= small, bounds, 0)
        found: dict[int, Callable[[], Array]] = {}
        leading = bounds >= LEADING * bounds[0]
        for group in map(np.flatnonzero, (doubtful & leading, doubtful & ~leading)):
            if group.size and errors.max() <= allowed:  # else it has failed already
                directions = combine(mixes[:, -1 - group].T, scaled)
                images = self._images(directions, max(small, floor) / gain, group[0] == 0)
                errors[group] = self._excess * self._operators.norms(images)
                for index, direction, image in zip(group.tolist(), directions, images, strict=True):
                    found[index] = partial(self._polish, direction, image, allowed, errors[index])
        worth = min(allowed, errors.max() / 2)
        corrections = [correction for index, correction in found.items() if errors[index] > worth]
        return ErrorEstimate(float(np.linalg.norm(errors)), corrections, bounds[0] <= noise)

    def _images(self, directions: Array, slack: float, leading: bool) -> Array:
        """P⁻¹ of each direction. The first stays the same for many steps, so it is remembered."""
        if leading and len(directions) == 1 and self._remembered is not None:
            known, image = self._remembered
            overlap, square = total(self._comm, [known @ directions[0], known @ known])
            if row_norms(self._comm, directions - overlap / square * known)[0] <= slack:
                return overlap / square * image[None]
        images = self._solve(directions / self._scales, ROUGH)
        if leading:
            self._remembered = directions[0], images[0]
        return images

    def _fits(self, blocks: Array) -> bool:
        """C is an approximation anyway, so it serves blocks within a percent of its own."""
        old = self._fitted_to
        return blocks.shape == old.shape and bool((abs(blocks - old) <= 0.01 * abs(old)).all())

    def _polish(self, direction: Array, rough: Array, allowed: float, error: float) -> Array:
        """An iterative solve's error would enter the subspace, so make it negligible."""
        if self._solver.is_factor:
            return rough
        remainder = direction / self._scales - self._solver.multiply(rough[None])
        return rough + self._solve(remainder, min(max(allowed / error, 1e-10), ROUGH))[0]

    def _solve(self, rows: Array, tolerance: float) -> Array:
        return self._counted(self._solver.solve(rows, tolerance))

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
        self._measure(diagonal)
        return weights

    def _measure(self, diagonal: Array) -> None:
        """Learn from s = P⁻¹M1 how much a residual matters, and where.

        For an M-matrix, ‖P⁻¹r‖² ≤ max s · Σ s_i r_i²/m_i. So rows that hold u rigidly count
        little, and their round-off cannot hide a real residual elsewhere.
        """
        operators = self._operators
        ones = np.ones((1, len(diagonal)))
        load = operators.apply(operators.mass, ones)
        load[:, self._fixed] = 0
        smooth = self._solve(load, ROUGH)
        self._gain = largest(self._comm, smooth)
        if self._gain == np.inf:
            raise SolveError("the coupled system is singular")
        influence = np.sqrt(np.clip(np.abs(smooth[0]) / (RIGID * self._gain or 1), EPSILON, 1))
        self._scales = influence / np.sqrt(operators.weights)
        # The typical size of M⁻¹P, which scales a residual's round-off.
        size, unit = operators.norms(np.vstack([influence * diagonal / operators.weights, ones]))
        self._roughness = float(size / unit)
        if self._gain:
            smooth /= operators.norms(smooth)[0]
            energies = [np.vdot(smooth, operators.apply(item, smooth)) for item in operators.items]
            self._modes[0] = np.abs(total(self._comm, energies))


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
