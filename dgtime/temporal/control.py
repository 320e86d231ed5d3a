"""Accepting or rejecting each step for a tolerance, and proposing the next.

A step's local error is damped before the next time at which accuracy is promised, so early steps
may be coarse. The decay of its coefficients locates a singularity, from which the next is planned.
"""

import math
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dgtime import limits
from dgtime.temporal.budget import Budget
from dgtime.temporal.estimate import TINY, Evidence, decay, singularity_distance
from dgtime.temporal.grid import Adaptive, Interval
from dgtime.temporal.outputs import UNPROMISED as UNPROMISED
from dgtime.temporal.outputs import Outputs
from dgtime.temporal.planning import LOWEST_DEGREE, ErrorModel, cheapest_length, evened
from dgtime.temporal.progress import Progress

SAFETY = 0.8  # plan for this share of what is allowed, so that few steps are rejected
# A step's error is orthogonal to low degrees, so at a distance d it has shrunk like (τ/d)^p.
DAMPING_IF_DISSIPATIVE, DAMPING_OTHERWISE = 3.0, 1.0
WAVE = 1.2  # up to this order, a mode fades within a swing
SLOWEST_ERROR = 1.0  # ωτ: a step resolves slower modes, so its error holds none
GROWTH_TIMES = 3.0  # fast damping is trusted for this many e-foldings of growth
UNRESOLVED = 10.0  # a step's norm is trusted but for this many first missing coefficients
RISE = 1.001  # a smaller rise of the norm is no growth

# The limits on the ratio of a step's length to that of the one before.
MAX_STEP_RATIO, LEAST_RATIO_AFTER_REJECTION = 12.0, 1.2
# The limits on the ratio of a retry's length to that of the rejected step.
DEEPEST_CUT, DEEPEST_FIRST_CUT, MILDEST_CUT, MILDEST_REPEATED_CUT = 0.1, 1e-3, 0.9, 0.5
CUT_AFTER_FAILURE = 0.25
MAX_REJECTIONS = 40
LEAST_FIRST_ORDER = 0.05  # the lowest power of its length that a first step's error may show

# How fast a singularity ahead is believed to come nearer, and how fast while u keeps growing.
APPROACH, APPROACH_OF_BLOW_UP, STEPS_OF_GROWTH = 0.5, 0.2, 3
NEARBY = 0.1  # of the time since the last jump, which cannot explain a singularity so near
FIRST_STEP_ERROR = 0.1  # of u: the guess for the step that follows a jump
LEAST_GUESSED_ORDER = 2.0  # of that step's error in its length: damping and smoothness together
JUMP_ROUNDING = 5e-16  # of a jump in U: a wave takes this for motion during the step
ROUNDING_SHARE = 0.1  # of what is allowed: the first step is guessed long enough for this
FIRST_STEP_STRETCH = 1.5  # it may be lengthened so much, to land on a stop


@dataclass(frozen=True)
class Dynamics:
    """What the equation does to an error."""

    dissipative: bool  # diffusion and decay forget it fast; transport carries it along
    nonlinear: bool = False  # only then can u blow up in a finite time
    switches: bool = False  # a source that switches on u errs in its amount, which stays
    wave_order: float = 1.0  # above 1, a mode of frequency ω fades only like e^(ωt cos(π/order))

    @property
    def oscillates(self) -> bool:
        return self.wave_order > WAVE


class StepControl:
    def __init__(self, schedule: Adaptive, outputs: Outputs, dynamics: Dynamics) -> None:
        self._tolerance, self._allowed = schedule.tolerance, Budget.of(schedule).step
        self._outputs, self._jumps, self._dynamics = outputs, set(outputs.jumps), dynamics
        # A reaction's quadrature errs in the singular first step, and that is damped slowly.
        fast = dynamics.dissipative and not dynamics.nonlinear
        self._power = DAMPING_IF_DISSIPATIVE if fast else DAMPING_OTHERWISE
        self.growth_rate = 0.0
        self._at = Progress()
        self._rejections = 0
        self._rejected = (0.0, 0.0)  # the length and the excess of the last step that was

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
        self._at = Progress(**state)

    def propose(self) -> Interval:
        at, outputs = self._at, self._outputs
        stop, sample = outputs.next_stop(at.time), outputs.next_time(at.time)
        interval = self._toward(stop)
        # U is most accurate at a node, so aim at a sample time that is a step from the next one.
        alone = outputs.next_time(sample) - sample > interval.length
        return self._toward(sample) if sample < stop and (alone or not at.offset) else interval

    def judge(self, interval: Interval, norms: Any, end_norm: float, evidence: Evidence) -> bool:
        """Accept or reject a step, and learn from it.

        `norms` of its coefficients and `end_norm` give u's size. `evidence` may be in another norm.
        """
        at = self._at
        # An unresolved step's norms mean little, so they must not raise the scale for good.
        scale = max(at.scale, max(end_norm, float(norms[0])) - UNRESOLVED * decay(norms)[0])
        # A mode too fast for the step is lost at its start, and a wave would have kept it.
        inside = self._dynamics.switches or self._dynamics.oscillates
        inside = inside or self._outputs.inside(at.time, interval.end)
        error = evidence.error(singular=not at.offset, inside=inside)
        lasting = evidence.lasting_error(singular=not at.offset)
        error = max(error, lasting)
        at.lasting = lasting / error if error else 0.0
        arriving = error * float(self._damping(interval.length))
        excess = arriving / (self._allowed * max(scale, float(norms[0]), TINY))
        ratio = decay(evidence.norms)[1]
        at.reach = singularity_distance(ratio, interval.length)
        at.amplitude = error * ratio ** (interval.degree + 1)
        if not excess <= 1:
            self._reject(interval, excess)
            return False
        at.growing = at.growing + 1 if scale > RISE * at.scale else 0
        at.scale, at.worst = scale, max(at.worst, arriving)
        if not at.offset:
            self._learn_head_start(interval.length, excess)
            self._count_rounding(interval, evidence.jump)
        self._predict(interval.length)
        self._advance(interval)
        return True

    def shorten(self, interval: Interval, cause: str, factor: float = CUT_AFTER_FAILURE) -> None:
        self._rejections += 1
        self._at.longest = factor * interval.length
        if self._rejections > MAX_REJECTIONS or self._at.too_short(self._at.longest):
            symptom = f"the step has shrunk to {interval.length:.1e}, and {cause}"
            raise self._at.stuck(self._tolerance, symptom)

    def _reject(self, interval: Interval, excess: float) -> None:
        first = not self._at.offset
        order = self._first_order(interval.length, excess) if first else interval.degree + 1
        self._rejected = (interval.length, excess)
        cut = (SAFETY / excess) ** (1 / order)
        cut = max(DEEPEST_FIRST_CUT if first else DEEPEST_CUT, cut)
        cut = min(cut, MILDEST_REPEATED_CUT if self._rejections else MILDEST_CUT)
        self.shorten(interval, f"its error is still {excess:.2g} times too large", cut)

    def _first_order(self, length: float, excess: float) -> float:
        """The power of its length by which a first step's error falls, as two rejections show."""
        longer, larger = self._rejected
        if not (self._rejections and longer > length and math.inf > larger > excess):
            return self._power
        observed = math.log(larger / excess) / math.log(longer / length)
        return min(max(observed, LEAST_FIRST_ORDER), self._power)

    def _count_rounding(self, interval: Interval, jump: float) -> None:
        """In a wave, the rounding of a jump in a short step is a velocity, whose effect grows."""
        at, order = self._at, self._dynamics.wave_order
        if not self._dynamics.oscillates:
            return
        steps = (self._outputs.end - interval.start) / interval.length
        error = JUMP_ROUNDING * jump * steps ** (order - 1)
        if error > self._tolerance * at.scale >= at.worst:
            warnings.warn(
                f"round-off decides the solution from t = {interval.start:.4g} on: u jumps there, "
                f"and a wave magnifies the rounding of that jump to about {error / at.scale:.0e}. "
                "Use a larger tolerance, or let the data rise over a short time.",
                RuntimeWarning,
                stacklevel=2,
            )
        at.worst = max(at.worst, error)

    def _predict(self, length: float) -> None:
        """Extrapolate the singularity's distance to the next step, and cap that step's length."""
        at = self._at
        aged = (at.offset + length) / at.offset if at.offset else math.inf
        measured = at.reach
        if at.offset:
            trend = measured / at.last_reach if at.last_reach else aged
            least = APPROACH_OF_BLOW_UP if at.growing > STEPS_OF_GROWTH else APPROACH
            at.reach *= min(max(trend, least), aged, 1 + length / measured)
            if measured < NEARBY * at.offset and at.last_reach:
                # This is the time scale of an oscillation, and it swings with the phase.
                at.reach = min(at.reach, math.sqrt(measured * at.last_reach))
        else:
            at.reach += length
        at.last_reach = measured if at.offset else 0.0
        # A step that a stop cut short must not hold back those after it.
        at.longest = max(MAX_STEP_RATIO * length, at.longest / MAX_STEP_RATIO)
        if self._rejections:
            at.longest = length * min(max(aged, LEAST_RATIO_AFTER_REJECTION), MAX_STEP_RATIO)

    def _advance(self, interval: Interval) -> None:
        at, outputs = self._at, self._outputs
        at_stop = interval.end == outputs.next_stop(at.time)
        at.offset, at.time = at.offset + interval.length, interval.end
        self._rejections, self._rejected = 0, (0.0, 0.0)
        if interval.end in self._jumps:
            at.origin, at.offset, at.longest = interval.end, 0.0, 0.0
        elif self._dynamics.nonlinear and not at_stop:
            at.check_blow_up(interval.length)
        at.check_pace(at_stop, outputs.end, self._tolerance)

    def _toward(self, stop: float) -> Interval:
        at = self._at
        remaining = (stop - at.origin) - at.offset
        length, degree = self._plan(remaining) if at.offset else self._first_step(remaining)
        end = min(at.origin + (at.offset + length), math.nextafter(stop, 0))
        return Interval(at.origin, at.offset, length, degree, stop if length == remaining else end)

    def _first_step(self, remaining: float) -> tuple[float, int]:
        """The solution is singular here, so no degree helps: rely on the error's damping."""
        at = self._at
        length = max(min(at.longest or math.inf, at.head_start * self._guess()), limits.MIN_STEP)
        lands = length * (1 if self._rejections else FIRST_STEP_STRETCH) >= remaining
        return (remaining if lands else length), LOWEST_DEGREE

    def _guess(self) -> float:
        order = max(self._power, LEAST_GUESSED_ORDER)
        length = float(self._distance(0.0)) * (self._allowed / FIRST_STEP_ERROR) ** (1 / order)
        if not self._dynamics.oscillates:
            return length
        excess = JUMP_ROUNDING / (ROUNDING_SHARE * self._allowed)
        shortest = excess ** (1 / (self._dynamics.wave_order - 1))
        return max(length, shortest * (self._outputs.end - self._at.origin))

    def _learn_head_start(self, length: float, excess: float) -> None:
        """The kinks of a table are mild and alike, so the next first step can start from this."""
        at = self._at
        if at.origin:
            room = (SAFETY / max(excess, TINY)) ** (1 / (self._power + LOWEST_DEGREE))
            at.head_start = max(length * min(room, MAX_STEP_RATIO) / (self._guess() or length), 1)

    def _plan(self, remaining: float) -> tuple[float, int]:
        at = self._at
        aim = SAFETY * self._allowed * (at.scale or at.amplitude or 1)
        model = ErrorModel(
            at.reach or at.offset, lambda lengths: at.amplitude / aim * self._damping(lengths)
        )
        length = cheapest_length(model, at.offset, min(at.longest, remaining))
        if at.too_short(length) and length < remaining:
            raise at.stuck(self._tolerance, f"the steps have shrunk to {length:.1e}")
        length = evened(length, max(model.reach, at.offset), remaining, at.longest)
        return length, model.degree(length)

    def _distance(self, lengths: Any) -> Any:
        """From the end of a step to the next time at which accuracy is promised."""
        at = self._at
        return np.maximum((self._outputs.promised(at.origin, at.time) - at.offset) - lengths, 0)

    def _damping(self, lengths: Any) -> Any:
        """The share of a step's error that arrives there."""
        dynamics, steps_away = self._dynamics, self._distance(lengths) / lengths
        if dynamics.switches and self._at.offset:
            return np.ones_like(lengths)
        damping = (1 + steps_away) ** -self._power
        if dynamics.dissipative and dynamics.nonlinear and self._at.offset:
            # Growth keeps an error alive, so only that within its own time scale is damped fast.
            near = np.minimum(
                steps_away, GROWTH_TIMES / np.maximum(self.growth_rate * lengths, TINY)
            )
            damping = np.minimum(damping, (1 + near) ** -DAMPING_IF_DISSIPATIVE)
        damping = np.maximum(damping, self._at.lasting)
        if not dynamics.oscillates:
            return damping
        fading = min(math.cos(math.pi / dynamics.wave_order), 0)
        return np.maximum(damping, np.exp(fading * SLOWEST_ERROR * steps_away))
