"""Where an adaptive run stands, and the signs that it will never reach its end."""

from dataclasses import dataclass

from dgtime import limits
from dgtime.errors import SolveError

SHORTEST = 1e-13  # of the time since the last jump: a shorter step is lost in rounding
# u blows up if its norm has risen in this many steps in a row, and they have become this short.
BLOW_UP_STEPS, BLOW_UP_LENGTH = 10, 1e-8
STEPS_BEFORE_FORECAST = 1000  # with no stop among them
MAX_FORECAST = 1_000_000  # steps to the end


@dataclass
class Progress:
    """All that the next step depends on. A checkpoint keeps it under these names."""

    origin: float = 0.0  # the last jump
    offset: float = 0.0  # the time since then
    time: float = 0.0
    scale: float = 0.0  # the largest norm of u so far
    amplitude: float = 0.0  # the model of the error: amplitude · ρ(length / reach)^(−m−1)
    reach: float = 0.0  # the distance to the singularity that explains ρ
    last_reach: float = 0.0
    longest: float = 0.0  # a cap on the next length, or 0 for none
    worst: float = 0.0  # the largest error that an accepted step sends to an output time
    growing: int = 0  # steps in a row that raised the scale
    steps: int = 0  # since the last forecast
    forecast_from: float = 0.0
    head_start: float = 1.0  # by this factor the last jump's first step could have been longer
    lasting: float = 0.0  # the share of the last step's error that no damping removes

    def too_short(self, length: float) -> bool:
        return length < max(SHORTEST * self.offset, limits.MIN_STEP)

    def check_blow_up(self, length: float) -> None:
        if self.growing > BLOW_UP_STEPS and length < BLOW_UP_LENGTH * self.offset:
            raise SolveError(
                f"the solution blows up at t = {self.time:.8g}: its L2 norm has reached "
                f"{self.scale:.2g} and still grows over steps of {length:.1e}. "
                "End the run before that time."
            )

    def check_pace(self, at_stop: bool, end: float, tolerance: float) -> None:
        """Count a step. Stops cut steps short, so only a long stretch without one is judged."""
        self.steps += 1
        if self.steps >= STEPS_BEFORE_FORECAST and not at_stop:
            covered = self.time - self.forecast_from
            if (end - self.time) * self.steps > MAX_FORECAST * covered:
                symptom = f"the last {self.steps} steps advanced t by only {covered:.1e}"
                raise self.stuck(tolerance, symptom)
        if self.steps >= STEPS_BEFORE_FORECAST or at_stop:
            self.steps, self.forecast_from = 0, self.time

    def stuck(self, tolerance: float, symptom: str) -> SolveError:
        return SolveError(
            f"the tolerance {tolerance:g} cannot be met at t = {self.time:.10g}: "
            f"{symptom}. Either the solution blows up there (its L2 norm has reached "
            f"{self.scale:.2g}), the data are too rough, or round-off on this mesh is above "
            "the tolerance. Try an earlier end or a larger tolerance."
        )
