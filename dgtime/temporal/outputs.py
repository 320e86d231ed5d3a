"""The times at which a run's tolerance is promised, and those on which its steps must end."""

import math
from bisect import bisect_right
from collections.abc import Sequence

UNPROMISED = 1e-4  # with no output times: the part of the run after each jump with no promise


class Outputs:
    """Steps end on `save_at` and on the jumps. `sample_at` may lie anywhere in a step.

    With neither list, the tolerance holds at all times.
    """

    def __init__(
        self,
        end: float,
        save_at: Sequence[float] | None,
        sample_at: Sequence[float] | None,
        jumps: Sequence[float],
    ) -> None:
        self.end, self.jumps = end, tuple(jumps)
        self.everywhere = save_at is None and sample_at is None
        self.times = sorted({*(save_at or ()), *(sample_at or ()), end} - {0})
        self.stops = sorted({*(save_at or ()), *jumps, end} - {0})

    def next_stop(self, time: float) -> float:
        return self.stops[bisect_right(self.stops, time)]

    def next_time(self, time: float) -> float:
        """The first output time after this one, or infinity."""
        index = bisect_right(self.times, time)
        return self.times[index] if index < len(self.times) else math.inf

    def promised(self, origin: float, time: float) -> float:
        """The next time at which the tolerance must hold, counted from the last jump."""
        if self.everywhere:
            return min(UNPROMISED * self.end, self.end - origin)
        return self.next_time(time) - origin

    def inside(self, start: float, end: float) -> bool:
        """Whether the tolerance must hold anywhere between these two times."""
        return self.everywhere or self.next_time(start) < end
