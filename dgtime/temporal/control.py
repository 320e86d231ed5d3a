"""Choosing each interval's length and degree for a tolerance.

The Legendre coefficients of a step fall like ρ^(−k). That gives the step's error, and the distance
to the singularity that would explain ρ, from which the next step is planned. An error fades
before the next time at which accuracy is promised, so early steps may be coarse.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dgtime import limits
from dgtime.errors import SolveError
from dgtime.temporal.budget import Budget
from dgtime.temporal.grid import Adaptive, Interval
from dgtime.temporal.legendre import Array
from dgtime.temporal.outputs import UNPROMISED as UNPROMISED
from dgtime.temporal.outputs import Outputs

AIM = 0.8  # plan for this share of what is allowed, so that few steps are rejected
# The power of length/distance by which an error has shrunk at a later time.
FADING_IF_DISSIPATIVE, FADING_OTHERWISE = 3.0, 1.0
# Where u is tiny and can grow, as ahead of a front, a negligible error grows with it.
MARGIN_FOR_GROWTH = 30.0
FINEST_WITH_MARGIN = 1e-11
LEAST_END_SHARE = 0.1
LOWEST_DEGREE, HIGHEST_DEGREE = 3, 12
STEP_OVERHEAD = 3  # what a step costs beyond its unknowns, in unknowns
MAX_GROWTH = 12.0
STEEPEST = 1e3  # the largest ρ that is believed
FLAT = 0.6  # a last coefficient this near the ones before it shows no convergence
MAX_REJECTIONS = 40
BLOW_UP = 1e-8  # u still grows over steps this short, relative to the time since the last jump
SHORTEST = 1e-13  # relative to the time since the last jump
STEPS_BEFORE_FORECAST = 1000
MAX_FORECAST = 1_000_000


@dataclass(frozen=True)
class Dynamics:
    """What the equation does to an error."""

    dissipative: bool  # diffusion and decay forget it fast; transport carries it along
    grows: bool
    nonlinear: bool  # only then can u blow up in a finite time
    switches: bool  # a source that switches on u errs in its amount, which never fades


@dataclass(frozen=True)
class Evidence:
    """What a step shows of its error."""

    norms: Array  # of its Legendre coefficients
    end_norm: float
    jump: float
    end_share: float  # the part of the first missing coefficient that errs at the step's end
    hidden: float  # above 1 if the data vary more than their own last coefficients show


@dataclass
class _Progress:
    """All that the next choice depends on."""

    origin: float = 0.0  # the last jump
    offset: float = 0.0
    time: float = 0.0
    scale: float = 0.0  # the largest norm of u so far
    amplitude: float = 0.0  # the model of the coefficients: amplitude · ρ(length / reach)^(−k)
    reach: float = 0.0
    last_reach: float = 0.0
    longest: float = 0.0  # a cap on the next length, or 0 for none
    worst: float = 0.0  # the largest faded error
    growing: int = 0  # steps in a row that raised the scale
    steps: int = 0  # since the last forecast
    forecast_from: float = 0.0


class StepControl:
    def __init__(
        self,
        schedule: Adaptive,
        outputs: Outputs,
        dynamics: Dynamics,
    ) -> None:
        self._end, self._tolerance, self._dynamics = schedule.end, schedule.tolerance, dynamics
        self._fading = FADING_IF_DISSIPATIVE if dynamics.dissipative else FADING_OTHERWISE
        margin = min(MARGIN_FOR_GROWTH, max(schedule.tolerance / FINEST_WITH_MARGIN, 1))
        self._allowed = Budget.of(schedule).step / (margin if dynamics.grows else 1)
        self._outputs, self._jumps = outputs, set(outputs.jumps)
        self._at = _Progress()
        self._rejections = 0

    @property
    def scale(self) -> float:
        return self._at.scale

    @property
    def estimate(self) -> float:
        """The error at the promised times so far, relative to the largest norm of u."""
        return self._at.worst / self._at.scale if self._at.scale else 0.0

    def expect(self, norm: float) -> None:
        """Learn that the largest norm of u is at least this."""
        self._at.scale = max(self._at.scale, norm)

    def state(self) -> dict[str, Any]:
        return asdict(self._at)

    def restore(self, state: dict[str, Any]) -> None:
        self._at = _Progress(**state)

    def propose(self) -> Interval:
        at = self._at
        outputs, stop = self._outputs, self._outputs.next_stop(at.time)
        interval, sample = self._toward(stop), outputs.next_time(at.time)
        # U is most accurate at a node, so aim at a sample time that is a step from the next one.
        alone = outputs.next_time(sample) - sample > interval.length
        return self._toward(sample) if sample < stop and (alone or not at.offset) else interval

    def _toward(self, stop: float) -> Interval:
        at = self._at
        remaining = (stop - at.origin) - at.offset
        length, degree = self._plan(remaining) if at.offset else self._first_step(remaining)
        end = min(at.origin + (at.offset + length), math.nextafter(stop, 0))
        return Interval(at.origin, at.offset, length, degree, stop if length == remaining else end)

    def judge(self, interval: Interval, evidence: Evidence) -> bool:
        """Accept or reject a step, and learn from it."""
        at, norms = self._at, evidence.norms
        missing, ratio = _tail(norms)
        # An unresolved step's norms mean little, so they must not raise the scale for good.
        scale = max(at.scale, max(evidence.end_norm, float(norms[0])) - 10 * missing)
        error = self._error(interval, evidence, missing)
        faded = error * float(self._fade(interval.length))
        allowed = self._allowed * max(scale, float(norms[0]), 1e-300)
        at.reach = interval.length * ((ratio + 1 / ratio) / 2 - 1) / 2
        at.amplitude = error * ratio ** (interval.degree + 1)
        if faded <= allowed:
            at.growing = at.growing + 1 if scale > 1.001 * at.scale else 0
            at.scale, at.worst = scale, max(at.worst, faded)
            self._advance(interval)
            return True
        power = self._fading if not at.offset else interval.degree + 1
        shrink = (AIM * allowed / faded) ** (1 / power)
        self.shorten(
            interval,
            f"its error is still {faded / allowed:.2g} times too large",
            min(max(shrink, 1e-3 if not at.offset else 0.1), 0.9 if not self._rejections else 0.5),
        )
        return False

    def shorten(self, interval: Interval, cause: str, factor: float = 0.25) -> None:
        self._rejections += 1
        self._at.longest = factor * interval.length
        if self._rejections > MAX_REJECTIONS or self._too_short(self._at.longest):
            raise self._stuck(f"the step has shrunk to {interval.length:.1e}, and {cause}")

    def _error(self, interval: Interval, evidence: Evidence, missing: float) -> float:
        """The step's error where it matters, from the size of the first missing coefficient."""
        last = float(evidence.norms[-2:].max())
        if not self._at.offset:
            return last
        # Inside an interval the error peaks at the start. An early switch shows only there.
        if self._outputs.inside(self._at.time, interval.end) or self._dynamics.switches:
            error = max(2 * missing, evidence.jump)
        else:
            error = missing * evidence.end_share
        if evidence.norms[-1] > FLAT * evidence.norms[-4:-1].max():
            error = max(error, 2 * last)
        return max(error, last * evidence.hidden) if evidence.hidden > 1 else error

    def _advance(self, interval: Interval) -> None:
        at = self._at
        aged = (at.offset + interval.length) / at.offset if at.offset else math.inf
        measured = at.reach
        if at.offset:
            trend = measured / at.last_reach if at.last_reach else aged
            at.reach *= min(
                max(trend, 0.2 if at.growing > 3 else 0.5), aged, 1 + interval.length / measured
            )
            if measured < 0.1 * at.offset and at.last_reach:
                # No singularity behind explains this scale, and it swings with a wave's phase.
                at.reach = min(at.reach, math.sqrt(measured * at.last_reach))
        else:
            at.reach += interval.length
        at.last_reach = measured if at.offset else 0.0
        at.longest = MAX_GROWTH * max(interval.length, at.longest / MAX_GROWTH**2)
        if self._rejections:
            at.longest = interval.length * min(max(aged, 1.2), MAX_GROWTH)
        at.offset, at.time, self._rejections = at.offset + interval.length, interval.end, 0
        if interval.end in self._jumps:
            at.origin, at.offset, at.longest = interval.end, 0.0, 0.0
        elif self._dynamics.nonlinear and at.growing > 10 and interval.length < BLOW_UP * at.offset:
            raise SolveError(
                f"the solution blows up at t = {at.time:.8g}: its L2 norm has reached "
                f"{at.scale:.2g} and still grows over steps of {interval.length:.1e}. "
                "End the run before that time."
            )
        self._forecast()

    def _first_step(self, remaining: float) -> tuple[float, int]:
        """The solution is singular here, so no degree helps: rely on the error's fading."""
        guess = self._distance(0.0) * (self._allowed * 10) ** (1 / self._fading)
        length = max(min(self._at.longest or math.inf, guess), limits.MIN_STEP)
        return (length if length < remaining / 1.5 else remaining), LOWEST_DEGREE

    def _plan(self, remaining: float) -> tuple[float, int]:
        """The length that advances log t most for its cost, cut to land evenly on the stop."""
        at = self._at
        reach = at.reach or at.offset
        lengths = min(at.longest, remaining) * 0.9 ** np.arange(100)
        degrees = self._degrees(lengths, reach)
        worth = np.log1p(lengths / max(reach, at.offset)) / (degrees + 1 + STEP_OVERHEAD)
        feasible = degrees <= HIGHEST_DEGREE
        length = lengths[np.where(feasible, worth, 0).argmax() if feasible.any() else -1]
        if self._too_short(length) and length < remaining:
            raise self._stuck(f"the steps have shrunk to {length:.1e}")
        unit = max(reach, at.offset, length / 4)
        count = math.ceil(math.log1p(remaining / unit) / math.log1p(length / unit) - 0.1)
        if count <= 1 and remaining <= at.longest:
            length = remaining
        elif count <= 4:
            length = unit * math.expm1(math.log1p(remaining / unit) / max(count, 2))
            length = min(length, at.longest)
        degree = self._degrees(np.array([length]), reach)[0]
        return float(length), int(min(degree, HIGHEST_DEGREE + 2))

    def _degrees(self, lengths: Array, reach: float) -> Array:
        """The degree that the model needs at each length."""
        at = self._at
        x = 1 + 2 * np.minimum(reach / lengths, 1e6)
        allowed = AIM * self._allowed * (at.scale or at.amplitude or 1)
        excess = np.maximum(at.amplitude / allowed * self._fade(lengths), 1)
        return np.maximum(np.ceil(np.log(excess) / np.arccosh(x) - 1), LOWEST_DEGREE)

    def _distance(self, lengths: Any) -> Any:
        """From the end of a step to the next time at which accuracy is promised."""
        at = self._at
        promised = self._outputs.promised(at.origin, at.time)
        return np.maximum((promised - at.offset) - lengths, 0)

    def _fade(self, lengths: Any) -> Any:
        if self._dynamics.switches and self._at.offset:
            return np.ones_like(lengths)
        return (lengths / (lengths + self._distance(lengths))) ** self._fading

    def _too_short(self, length: float) -> bool:
        return length < max(SHORTEST * self._at.offset, limits.MIN_STEP)

    def _forecast(self) -> None:
        """Give up if the steps that no stop cuts short would take too long to reach the end."""
        at = self._at
        if self._outputs.next_stop(math.nextafter(at.time, 0)) != at.time:
            at.steps += 1
        if at.steps == STEPS_BEFORE_FORECAST:
            covered, left = at.time - at.forecast_from, self._end - at.time
            if left * at.steps > MAX_FORECAST * covered:
                raise self._stuck(f"the last {at.steps} steps advanced t by only {covered:.1e}")
            at.steps, at.forecast_from = 0, at.time

    def _stuck(self, symptom: str) -> SolveError:
        return SolveError(
            f"the tolerance {self._tolerance:g} cannot be met at t = {self._at.time:.10g}: "
            f"{symptom}. Either the solution blows up there (its L2 norm has reached "
            f"{self._at.scale:.2g}), the data are too rough, or round-off on this mesh is above "
            "the tolerance. Try an earlier end or a larger tolerance."
        )


def end_share(blocks: Array) -> float:
    """How much of P_(m+1) errs at the end of a step of degree m, from blocks of degree m + 1.

    It is 0 for ∂t, whose nodal values superconverge, and 1 for order 0. The worst form counts.
    """
    shares = [
        abs(1 - np.linalg.lstsq(block[:-1, :-1], block[:-1, -1], rcond=None)[0].sum())
        for block in blocks
    ]
    return float(max(*shares, LEAST_END_SHARE))


def _tail(norms: Array) -> tuple[float, float]:
    """The size of the first missing coefficient, and the ratio ρ by which the sizes fall.

    One coefficient may vanish by chance or by symmetry, so the last two both count.
    """
    if not norms.any():
        return 0.0, STEEPEST
    degree = len(norms) - 1
    sizes = np.maximum(norms, max(1e-17 * norms.max(), 1e-300))
    head = sizes[1:3].max()
    earlier_ratio = max(head / sizes[-2], 1) ** (1 / (degree - 2))
    last = max(sizes[-1], sizes[-2] / max(earlier_ratio, 2))
    ratio = min(max((head / last) ** (1 / (degree - 1)), 1.1), STEEPEST)
    local_ratio = max(math.sqrt(sizes[-3:-1].max() / last), 1)
    return float(last / min(ratio, local_ratio, 8)), float(ratio)
