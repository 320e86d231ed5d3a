"""The weighted residuals as a function of the parameters, and their Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dgtime.errors import SolveError
from dgtime.fitting.ranges import Mask, Ranges
from dgtime.temporal.legendre import Array

REPLAY_REACH = 0.02  # in z: how far from the run that chose them its time steps still serve
SHORTEST_DIFFERENCE = 1e-12
SHORTEST_ON_STAIRS = 0.05  # in z: on a mesh that resolves a jump, this spans several treads
STEP_REVISIONS = 3
TOO_LONG = 30  # a difference this many times its ideal length is taken again


class Prediction(NamedTuple):
    values: Array
    steps: Any = None  # hand it back to have the same time steps repeated


Request = tuple[dict[str, float], Any]  # the parameters, and the steps to repeat or None
# All requests of one call may run at once. A run that fails gives its exception.
Predict = Callable[[Sequence[Request], float], list[Prediction | Exception]]


@dataclass(frozen=True)
class Point:
    z: Array
    residuals: Array  # (fitted − measured) / σ
    prediction: Prediction
    tolerance: float
    anchor: Array  # where its time steps were chosen

    @property
    def sum_of_squares(self) -> float:
        return float(self.residuals @ self.residuals)


def relative_change(tolerance: float) -> float:
    """By how much a finite difference should change the curve: it balances noise and curvature."""
    return float(np.clip(np.sqrt(tolerance) / 3, 1e-5, 3e-3))


class Misfit:
    """Adaptive steps make a run a rough function of its parameters. So all points near one
    another repeat the same steps, which makes their differences smooth.

    `stairs` marks the parameters in which the runs are a staircase all the same.
    """

    def __init__(
        self, predict: Predict, ranges: Ranges, measured: Array, sigma: Array, stairs: Mask
    ) -> None:
        self.predict, self.ranges, self.stairs = predict, ranges, stairs
        self.measured, self.sigma = measured, sigma
        self.size = float(np.linalg.norm(measured / sigma))
        self.fixed: dict[str, float] = {}  # values that replace the searched ones
        self.failures: list[tuple[Array, Exception]] = []
        self._reach = np.ones(len(ranges.names))  # the change in z that would double the curve

    def elsewhere(self, count: int) -> "Misfit":
        """For `count` predictions at other times, where its residuals are the values themselves."""
        other = Misfit(self.predict, self.ranges, np.zeros(count), np.ones(count), self.stairs)
        other._reach = self._reach.copy()
        return other

    def at(
        self, zs: Sequence[Array], tolerance: float, near: Point | None = None
    ) -> list[Point | None]:
        """The points, or None where the run fails."""
        sources = [
            near if near is not None and abs(z - near.anchor).max() < REPLAY_REACH else None
            for z in zs
        ]
        return self._points(zs, tolerance, sources)

    def first(self, z: Array, tolerance: float) -> Point:
        """A point with steps of its own, whose run must not fail."""
        (point,) = self.at([z], tolerance)
        if point is None:
            raise SolveError(str(self.failures[-1][1]))
        return point

    def jacobian(self, point: Point, free: Mask, second_order: bool) -> Array:
        """∂residuals/∂z, with zeros for held parameters and for those that change nothing."""
        change = relative_change(point.tolerance)
        size = max(self.size, float(np.linalg.norm(point.prediction.values / self.sigma)))
        low, high = self.ranges.box
        jacobian = np.zeros((len(self.measured), len(free)))
        pending = np.flatnonzero(free)
        shortest = np.where(self.stairs, SHORTEST_ON_STAIRS, SHORTEST_DIFFERENCE)
        for _ in range(STEP_REVISIONS):
            lengths = np.clip(change * self._reach, shortest, (high - low) / 4)
            jacobian[:, pending] = self._differences(point, pending, lengths, second_order)
            norms = np.linalg.norm(jacobian[:, pending], axis=0)
            self._reach[pending] = np.minimum(size / np.maximum(norms, 1e-300 + size / 100), 10)
            ideal = np.maximum(change * self._reach, shortest)
            pending = pending[lengths[pending] > TOO_LONG * ideal[pending]]
            if not len(pending):
                break
        jacobian[:, np.linalg.norm(jacobian, axis=0) < point.tolerance * size / 10] = 0
        return jacobian

    def _differences(self, point: Point, columns: Any, lengths: Array, second_order: bool) -> Array:
        """Central differences where both sides can be run, and one-sided ones elsewhere."""
        low, high = self.ranges.box
        wanted = np.where(self.stairs | second_order, 2, 1)
        offsets = {
            j: [
                h
                for h in lengths[j] * np.array([1, -1, 2, -2])
                if low[j] <= point.z[j] + h <= high[j]
            ]
            for j in columns
        }
        found: dict[int, list[tuple[float, Array]]] = {j: [] for j in columns}
        while batch := [(j, h) for j in columns for h in offsets[j][: wanted[j] - len(found[j])]]:
            zs = [point.z + h * (np.arange(len(low)) == j) for j, h in batch]
            others = self._points(zs, point.tolerance, [point] * len(zs))
            for (j, h), other in zip(batch, others, strict=True):
                offsets[j].remove(h)
                if other is not None:
                    found[j].append((h, (other.residuals - point.residuals) / h))
        for j in (j for j in columns if not found[j]):
            name = self.ranges.names[j]
            raise SolveError(
                f"the runs on both sides of {name} = {self.ranges.named(point.z)[name]:.6g} fail: "
                f"{self.failures[-1][1]}"
            )
        return np.column_stack([_extrapolated(found[j]) for j in columns])

    def _points(
        self, zs: Sequence[Array], tolerance: float, sources: Sequence[Point | None]
    ) -> list[Point | None]:
        requests = [
            (self.ranges.named(z) | self.fixed, None if source is None else source.prediction.steps)
            for z, source in zip(zs, sources, strict=True)
        ]
        points: list[Point | None] = []
        for z, source, outcome in zip(zs, sources, self.predict(requests, tolerance), strict=True):
            if isinstance(outcome, Prediction):
                with np.errstate(all="ignore"):
                    residuals = (outcome.values - self.measured) / self.sigma
                    if np.isfinite(residuals @ residuals):
                        anchor = z if source is None else source.anchor
                        points.append(Point(z, residuals, outcome, tolerance, anchor))
                        continue
                outcome = SolveError("the fitted values are not finite.")
            self.failures.append((z, outcome))
            points.append(None)
        return points


def _extrapolated(quotients: list[tuple[float, Array]]) -> Array:
    """The limit of one or two difference quotients, as their length goes to 0."""
    if len(quotients) == 1:
        return quotients[0][1]
    (a, at_a), (b, at_b) = quotients
    return (b * at_a - a * at_b) / (b - a)


def independent_directions(jacobian: Array, noise: float) -> tuple[Array, Array, Array, Array]:
    """J = U diag(s) Vᵀ diag(norms), with s = 0 for the directions that are lost in J's `noise`."""
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 0, norms, 1)
    left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    return left, np.where(values > noise, values, 0), right, norms
