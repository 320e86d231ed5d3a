"""The L2 error ‖P⁻¹r‖ that a residual r implies, with as few solves as will tell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dgtime.errors import SolveError, StepFailure
from dgtime.parallel import total
from dgtime.spatial.operators import Operators
from dgtime.spatial.solvers import SpatialSolver
from dgtime.spatial.vectors import largest, row_norms
from dgtime.temporal.legendre import Array
from dgtime.temporal.products import combine

EPSILON = np.finfo(float).eps
ROUND_OFF_MARGIN = 4  # between a residual that is surely round-off, and one that may be
LEADING = 0.01  # directions this large, relative to the first, are solved for together with it
RIGID = 0.01  # rows that yield less than this share of the most are discounted
ROUGH, FINEST = 1e-2, 1e-10  # an iterative solve's tolerance to tell a size, and at the most


@dataclass(frozen=True)
class ErrorEstimate:
    """The L2 error that a residual implies, and the directions in space that hold most of it."""

    error: float
    corrections: list[Callable[[], Array]]  # computed only if they are wanted
    at_round_off: bool  # no larger than the residual that a direct solve leaves


class Estimator:
    """For an M-matrix P and s = P⁻¹M1, ‖P⁻¹r‖² ≤ max s · Σ s_i r_i²/m_i.

    So rows that hold u rigidly count little, and their round-off cannot hide a real residual
    elsewhere.
    """

    def __init__(
        self,
        operators: Operators,
        fixed: np.ndarray,
        solver: SpatialSolver,
        diagonal: Array,
    ) -> None:
        self._operators, self._comm = operators, operators.comm
        self._solver, self._solve = solver, solver.solve
        self._remembered: tuple[Array, Array] | None = None
        ones = np.ones((1, len(diagonal)))
        load = operators.apply(operators.mass, ones)
        load[:, fixed] = diagonal[fixed] = 0
        self.smooth = solver.solve(load, ROUGH)[0]
        self._inverse_norm = largest(self._comm, self.smooth)  # of M⁻¹P, in the maximum norm
        if self._inverse_norm == np.inf:
            raise StepFailure("the coupled system is singular")
        yielding = np.abs(self.smooth) / (RIGID * self._inverse_norm or 1)
        discounts = np.sqrt(np.clip(yielding, EPSILON, 1))
        self._row_weights = discounts / np.sqrt(operators.weights)
        size, unit = operators.norms(np.vstack([discounts * diagonal / operators.weights, ones]))
        self._typical_norm = float(size / unit)  # of M⁻¹P, which scales a residual's round-off

    def estimate(self, rows: Array, margin: float, norm: float, allowed: float) -> ErrorEstimate:
        """Bound margin · ‖P⁻¹ rows‖, whose round-off is that of a solution of this norm.

        The rows, which are overwritten, are split into their singular directions. A small one is
        bounded by its size alone, and only a large one is solved for.
        """
        rows *= self._row_weights
        gram = total(self._comm, rows @ rows.T)
        if not np.isfinite(gram).all():
            raise SolveError("the linear solver diverged (its residual is not finite)")
        squares, mixes = np.linalg.eigh(gram)
        amplification = margin * self._inverse_norm
        bounds = amplification * np.sqrt(np.maximum(squares[::-1], 0))
        floor = 2 * EPSILON * amplification * self._typical_norm * norm
        noise, small = ROUND_OFF_MARGIN * floor, allowed / len(bounds)
        doubtful = bounds > max(small, noise)
        doubtful[0] = bounds[0] > max(small, floor)
        errors = np.where(bounds <= small, bounds, 0)
        found: dict[int, Callable[[], Array]] = {}
        leading = bounds >= LEADING * bounds[0]
        for group in map(np.flatnonzero, (doubtful & leading, doubtful & ~leading)):
            if group.size and errors.max() <= allowed:  # else it has failed already
                directions = combine(mixes[:, -1 - group].T, rows)
                slack = max(small, floor) / amplification
                images = self._images(directions, slack, group[0] == 0)
                errors[group] = margin * self._operators.norms(images)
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
        images = self._solve(directions / self._row_weights, ROUGH)
        if leading:
            self._remembered = directions[0], images[0]
        return images

    def _polish(self, direction: Array, rough: Array, allowed: float, error: float) -> Array:
        """An iterative solve's error would enter the subspace, so make it negligible."""
        self._remembered = None  # this image joins the subspace, so next time it would add nothing
        if self._solver.is_factor:
            return rough
        remainder = direction / self._row_weights - self._solver.multiply(rough[None])
        return rough + self._solve(remainder, min(max(allowed / error, FINEST), ROUGH))[0]
