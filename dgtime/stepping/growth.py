"""How much an error at each point can grow before the run ends.

Near an unstable state, as ahead of a front, an error grows together with u's distance from that
state, until u saturates or the time is up. So it is weighted by the smaller of

    the largest |u| / that distance    and    exp(the rate of growth × the time that is left).
"""

import math
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from dgtime.loads.clock import Clock
from dgtime.parallel import total
from dgtime.problem import Problem
from dgtime.spatial.vectors import largest
from dgtime.stepping.linearisation import (
    Linearisation,
    Slopes,
    is_nonlinear,
    local_source,
    survey_times,
)
from dgtime.stepping.scheme import Scheme
from dgtime.temporal.estimate import TINY
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array

EPSILON = float(np.finfo(float).eps)
SMALL = 0.1  # of the largest |u|: growth below this shows that u = 0 is unstable
FINEST = 1e-12  # of |u| at a point: a solve resolves no smaller error there
ROUNDING_SPREAD = 30  # round-off is followed where it is least, and is this much more elsewhere
LARGEST_WEIGHT = 1e100  # its square must not overflow
RETREAT = 1e-3  # of the largest weight, which is given up if the solves' noise is all that it sees
BRIEF = 1e-3  # of the elapsed time and of the time scale of growth: such a step errs by noise alone


@dataclass
class _Record:
    """What a checkpoint keeps."""

    peaks: list[float] = field(default_factory=list)  # each species' largest |u| so far
    cap: float = LARGEST_WEIGHT
    distance: float = 0.0  # the least from an unstable state, relative to the peak
    round_off: float = 0.0  # what rounding has grown to there, likewise
    warned: bool = False


@dataclass(frozen=True)
class Amplification:
    """The growth that awaits an error made at `time`."""

    time: float
    peaks: Array
    weights: Array | None = None  # for each unknown; None if nothing grows
    most: float = 1.0
    rate: float = 0.0
    distance: float = 0.0
    rounding: float = 0.0  # of u, where that distance is


class Growth:
    def __init__(self, problem: Problem, scheme: Scheme, clock: Clock, tolerance: float) -> None:
        self._comm, self._end, self._tolerance = scheme.operators.comm, clock.end, tolerance
        self._saturates = is_nonlinear(scheme)
        self.linearisation = Linearisation(problem, scheme, clock)
        self._record = _Record(peaks=[0.0] * len(self.linearisation.species))
        self._previews = self._preview(scheme.initial, clock)
        self.now = self.at(0.0, scheme.initial)
        self.keep(self.now)

    @classmethod
    def of(
        cls, problem: Problem, scheme: Scheme, clock: Clock, tolerance: float
    ) -> "Growth | None":
        """None if nothing can grow in this run, whatever u is."""
        operators = scheme.operators
        exchanges = any(item.block[0] != item.block[1] for item in operators.items)
        if not (operators.grows or exchanges or local_source(problem, scheme) is not None):
            return None
        growth = cls(problem, scheme, clock, tolerance)
        return growth if growth._saturates or growth.now.rate else None

    def at(self, time: float, values: Array) -> Amplification:
        linearisation, peaks = self.linearisation, self._peaks(values)
        slopes = present = linearisation.slopes(time, values, peaks)
        if later := [(slope, t) for t, slope in self._previews.items() if t > time]:
            ahead = linearisation.slopes(max(later)[1], values, peaks)
            slopes = Slopes(present.source, np.maximum(present.by_species, ahead.by_species))
        rate = linearisation.fastest(slopes)
        if not rate:
            return Amplification(time, peaks)
        unit = np.empty_like(values)
        for owned, peak in zip(linearisation.species, peaks, strict=True):
            unit[owned] = max(peak, TINY)
        size = linearisation.patches.smoothed(np.abs(values)) / unit
        # One Newton step on f(u) = 0 gives the distance to an unstable state other than 0.
        slope = linearisation.own_slopes(present)
        repels = linearisation.unstable(present) & (slope > 0)
        distance = np.full_like(values, np.inf)
        distance[repels] = present.source[repels] / slope[repels] / unit[repels]
        # Without saturation the solves are only accurate beside the largest value of u.
        floor = np.maximum((size if self._saturates else 1) * FINEST / self._tolerance, TINY)
        rate_from_zero = linearisation.fastest(slopes, size < SMALL)
        weights = np.maximum(
            np.clip(1 / np.maximum(size, floor), 1, self._gain(rate_from_zero, time)),
            np.clip(1 / np.maximum(distance, floor), 1, self._gain(rate, time)),
        )
        nearest = self._nearest(distance, EPSILON * size)
        return Amplification(time, peaks, weights, largest(self._comm, weights), rate, *nearest)

    def keep(self, new: Amplification) -> None:
        """Move on to an accepted step, and follow the round-off at an unstable state."""
        record = self._record
        gain = math.exp(min(new.rate * (new.time - self.now.time), math.log(LARGEST_WEIGHT)))
        gain = min(gain, new.distance / record.distance) if record.distance else 0.0
        record.round_off = max(new.rounding, record.round_off * gain)
        record.distance, record.peaks, self.now = new.distance, new.peaks.tolist(), new
        if ROUNDING_SPREAD * record.round_off > self._tolerance and self._saturates:
            self._warn(
                "u was within rounding of an unstable state, and that rounding has grown past the "
                "tolerance. Solve for the difference from that state, or perturb it on purpose"
            )

    def check_noise(
        self, step: Interval, new: Amplification, plain: Array, weighted: Array
    ) -> None:
        """Lower the weights if they magnify the solves' noise, which no shorter step removes.

        `plain` and `weighted` are the norms of the step's coefficients.
        """
        brief = step.length < BRIEF * min(step.offset, 1 / new.rate)
        if brief and plain[-1] < FINEST * plain[0] and weighted[-1] > self._tolerance * weighted[0]:
            self._record.cap = max(RETREAT * new.most, 1)
            self._warn(
                f"where u is tiny, an error may still grow {new.most:.0e} times, and the linear "
                "solves are not that accurate. End the run earlier, or solve with a factor"
            )

    def magnifies_floor(self, nodal: Array, projected: Array) -> bool:
        """Whether a projection's error far exceeds u0 somewhere, and grows to matter there."""
        if self.now.weights is None:
            return False
        error = np.abs(projected - nodal)
        floor = np.where(
            error > self.linearisation.patches.smoothed(np.abs(nodal)) / SMALL, error, 0
        )
        grown = largest(self._comm, self.now.weights * floor)
        return grown > max(largest(self._comm, error), self._tolerance * self.now.peaks.max())

    def state(self) -> dict[str, Any]:
        return asdict(self._record)

    def restore(self, state: dict[str, Any], time: float, values: Array) -> None:
        self._record = _Record(**state) if state else self._record
        self.now = self.at(time, values)

    def _gain(self, rate: float, time: float) -> float:
        return math.exp(min(rate * (self._end - time), math.log(self._record.cap)))

    def _peaks(self, values: Array) -> Array:
        now = [largest(self._comm, values[owned]) for owned in self.linearisation.species]
        return np.maximum(now, self._record.peaks)

    def _nearest(self, distance: Array, rounding: Array) -> tuple[float, float]:
        """The least distance from an unstable state, and u's rounding there."""
        distance = np.maximum(distance, rounding)
        least = float(total(self._comm, distance.min(initial=np.inf), MPI.MIN))
        return (least, largest(self._comm, rounding[distance == least])) if least < 1 else (0, 0)

    def _preview(self, initial: Array, clock: Clock) -> dict[float, float]:
        """The source's largest slope at later times, for u = u0."""
        if not self.linearisation.varies:
            return {}
        peaks, previews = self._peaks(initial), {}
        for time in survey_times(clock):
            slopes = self.linearisation.slopes(time, initial, peaks).by_species
            previews[time] = float(total(self._comm, slopes.max(initial=-np.inf), MPI.MAX))
        return previews

    def _warn(self, cause: str) -> None:
        if not self._record.warned:
            message = f"round-off decides the solution from t = {self.now.time:.4g} on: {cause}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self._record.warned = True
