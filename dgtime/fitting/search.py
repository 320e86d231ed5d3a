"""The search for the least sum of squares: SciPy's trust region, first rough and then exact."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from dgtime.errors import SolveError
from dgtime.fitting.misfit import (
    REPLAY_REACH,
    Misfit,
    Point,
    independent_directions,
    relative_change,
)
from dgtime.fitting.ranges import Mask
from dgtime.temporal.legendre import Array

ROUGH_TOLERANCE = 1e-4  # of the time steps, far from the minimum
NEAR_ENOUGH = 0.02  # standard errors from the minimum
STALLED_NEAR_ENOUGH = 1.0  # the same, where no step lowers the sum: a kink, or the solver's noise
MOST_TRIALS = 200
SLOW_DECREASE = 0.8  # a step that leaves this share of the sum shows that the residuals stay large
SCREENED_PER_PARAMETER = 8
RESCUE_STARTS = 3
# Shares of the data's variance. A fit is poor if it leaves the first in a smooth misfit, or the
# second in any form.
SMOOTH_MISFIT, ANY_MISFIT = 0.05, 0.7


@dataclass(frozen=True)
class Descent:
    """Where a search ended."""

    point: Point
    jacobian: Array
    noise: float  # the relative error of the Jacobian's columns
    converged: bool


class _Arrived(Exception):
    """Ends SciPy's iteration, whose own tests know nothing of standard errors."""


class Search:
    """`on_point` hears of each point that a descent accepts."""

    def __init__(
        self,
        misfit: Misfit,
        tolerance: float,
        adaptive: bool = True,
        on_point: Callable[[Point], None] = lambda point: None,
    ) -> None:
        self.misfit, self.tolerance, self.on_point = misfit, tolerance, on_point
        self.rough_tolerance = max(tolerance, ROUGH_TOLERANCE) if adaptive else tolerance
        self.everything = np.ones(len(misfit.ranges.names), dtype=bool)
        self.ends: list[Descent] = []  # of the rough descent from each start

    def best(self, z: Array, starts: int = 1) -> Descent:
        """The least minimum from z and from other starts: those asked for, or more if need be."""
        self._try(z)
        if starts > 1 or not self.ends or self._is_poor(self.ends[0]):
            for other in self._promising(starts - 1 or RESCUE_STARTS):
                self._try(other)
        if not self.ends:
            raise SolveError(f"the model fails at every start tried: {self.misfit.failures[0][1]}")
        # Among equally good ends, as in a flat valley, the user's own start has the say.
        least = min(end.point.sum_of_squares for end in self.ends)
        chosen = next(e for e in self.ends if e.point.sum_of_squares <= least * (1 + 1e-3))
        return self.polish(chosen.point.z)

    def polish(self, z: Array) -> Descent:
        """The minimum near z, with the case's own tolerance and a Jacobian of second order."""
        return self.descend(z, self.everything, self.tolerance, second_order=True)

    def refit(self, z: Array, free: Mask) -> Point:
        """The minimum near z over the free parameters, without the cost of an exact Jacobian."""
        if free.any():
            z = self.descend(z, free, self.rough_tolerance).point.z
            return self.descend(z, free, self.tolerance).point
        return self.misfit.first(z, self.tolerance)

    def descend(
        self, z: Array, free: Mask, tolerance: float, second_order: bool = False
    ) -> Descent:
        misfit, (low, high) = self.misfit, self.misfit.ranges.box
        noise = relative_change(tolerance) / (10 if second_order else 1)
        point = latest = misfit.first(z, tolerance)
        jacobian, step, distance = np.empty(0), np.empty(0), np.inf
        # SciPy's first trust radius is the norm of its start, so this shift makes that 1.
        origin = z[free] - 1 / np.sqrt(free.sum())
        scale = misfit.size or 1.0

        def residuals(x: Array) -> Array:
            nonlocal latest
            trial = z.copy()
            trial[free] = np.clip(origin + x, low[free], high[free])
            if distance == np.inf:  # the start, which SciPy may have moved off a bound
                found: Point | None = point
            else:
                (found,) = misfit.at([trial], tolerance, near=point)
            if found is None:
                return np.full(len(misfit.measured) + len(x) + 1, np.inf)
            latest = found
            return np.append(found.residuals / scale, np.zeros(len(x) + 1))

        def derivatives(_x: Array) -> Array:
            nonlocal point, jacobian, step, distance
            before, old = point, jacobian
            point = latest  # SciPy asks only at the point that it has just accepted
            self.on_point(point)
            jacobian = misfit.jacobian(point, free, second_order)
            bend = _missed_curvature(before, old, point, jacobian)
            damped = np.vstack([_damped(jacobian[:, free], noise), bend[free]])
            step, distance = self._gauss_newton(point, damped, free)
            if distance <= NEAR_ENOUGH:
                raise _Arrived
            return damped / scale

        try:
            with np.errstate(all="ignore"):
                ending = scipy.optimize.least_squares(
                    residuals,
                    z[free] - origin,
                    derivatives,
                    bounds=(low[free] - origin, high[free] - origin),
                    ftol=1e-12,
                    xtol=tolerance / 10,
                    gtol=None,
                    max_nfev=MOST_TRIALS,
                )
            converged = ending.status > 0 and distance <= STALLED_NEAR_ENOUGH
        except _Arrived:
            converged = True
        if converged:
            # SciPy's points stay inside the bounds. This last step may end on one.
            (last,) = misfit.at([np.clip(point.z + step, low, high)], tolerance, near=point)
            slack = NEAR_ENOUGH**2 * self.variance(point)
            if last is not None and last.sum_of_squares <= point.sum_of_squares + slack:
                point = last
                if second_order and abs(step).max() > REPLAY_REACH / 4:
                    jacobian = misfit.jacobian(point, free, second_order)
        return Descent(point, jacobian, noise, converged)

    def _gauss_newton(self, point: Point, damped: Array, free: Mask) -> tuple[Array, float]:
        """The linearised minimum within the bounds: the step to it, and how many errors away."""
        low, high = (bound[free] - point.z[free] for bound in self.misfit.ranges.box)
        deviation = np.sqrt(self.variance(point))
        target = np.append(-point.residuals, np.zeros(free.sum() + 1)) / deviation
        units = deviation / np.linalg.norm(damped, axis=0)
        matrix = damped * units / deviation
        solution = scipy.optimize.lsq_linear(matrix, target, (low / units, high / units), "bvls").x
        step = np.zeros(len(free))
        step[free] = solution * units
        return step, float(np.linalg.norm(matrix @ solution))

    def variance(self, point: Point) -> float:
        """A residual's variance. With exact data, the solver's error sets how near one can come."""
        freedom = max(len(point.residuals) - len(point.z), 1)
        floor = point.tolerance * self.misfit.size / 10 / NEAR_ENOUGH
        return max(point.sum_of_squares / freedom, floor**2, 1e-300)

    def _try(self, z: Array) -> None:
        try:
            self.ends.append(self.descend(z, self.everything, self.rough_tolerance))
        except SolveError:
            return  # the misfit has kept the cause

    def _is_poor(self, end: Descent) -> bool:
        residuals = end.point.residuals
        if not end.converged or not end.jacobian.any(axis=0).all():
            return True
        total = end.point.sum_of_squares
        smooth = residuals[1:] @ residuals[:-1] > total / 2
        return total > (SMOOTH_MISFIT if smooth else ANY_MISFIT) * spread(self.misfit)

    def _promising(self, count: int) -> list[Array]:
        ranges = self.misfit.ranges
        zs = ranges.scatter(max(SCREENED_PER_PARAMETER * len(ranges.names), 2 * count))
        points = [p for p in self.misfit.at(list(zs), self.rough_tolerance) if p is not None]
        return [point.z for point in sorted(points, key=lambda p: p.sum_of_squares)[:count]]


def spread(misfit: Misfit) -> float:
    """The sum of squares that a constant would leave."""
    mean = np.average(misfit.measured, weights=(misfit.sigma.min() / misfit.sigma) ** 2)
    return float(np.sum(((misfit.measured - mean) / misfit.sigma) ** 2))


def _missed_curvature(before: Point, old: Array, point: Point, jacobian: Array) -> Array:
    """A row for J that adds the curvature Σ r ∇²r, as measured along the last step.

    Gauss–Newton leaves it out. Where the residuals stay large, it then swings about the minimum.
    """
    step = point.z - before.z
    if not step.any() or point.sum_of_squares < SLOW_DECREASE * before.sum_of_squares:
        return np.zeros(len(step))
    change = jacobian @ step
    known, missed = change @ change, point.residuals @ (change - old @ step)
    return np.sqrt(np.clip(missed, 0, 2 * known)) * (change @ jacobian) / (known or 1)


def _damped(jacobian: Array, noise: float) -> Array:
    """J without its noise, and with rows that hold still what the data cannot determine."""
    left, values, right, norms = independent_directions(jacobian, noise)
    clean = left * values @ right * norms
    largest = np.linalg.norm(jacobian, axis=0).max() or 1.0
    return np.vstack([clean, np.diag(noise / 10 * np.where(jacobian.any(axis=0), norms, largest))])
