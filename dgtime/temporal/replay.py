"""Repeating an adaptive run's steps, so that a result is a smooth function of the parameters."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from dgtime import limits
from dgtime.temporal.grid import Adaptive, Interval
from dgtime.temporal.outputs import Outputs


@dataclass(frozen=True)
class Taken:
    """An accepted interval, and the L2 error that its solve was allowed: tolerance × scale."""

    interval: Interval
    tolerance: float
    scale: float


@dataclass(frozen=True)
class Replay(Adaptive):
    """The steps of an earlier run, for a problem that differs little from that run's.

    No error is estimated. If the jumps have moved, the steps move with them. If their number has
    changed, the steps do not fit, and the run chooses its own.
    """

    taken: tuple[Taken, ...] = field(default=(), repr=False)

    def with_more_degrees(self, extra: int) -> "Replay":
        """The same intervals, each with a higher degree."""
        taken = (
            replace(step, interval=replace(step.interval, degree=step.interval.degree + extra))
            for step in self.taken
        )
        return replace(self, taken=tuple(taken))

    def carried(self, outputs: Outputs) -> list[Taken] | None:
        """The steps for these jumps and output times, or None if they do not fit."""
        stretches: dict[float, list[Taken]] = {}
        for step in self.taken:
            stretches.setdefault(step.interval.origin, []).append(step)
        edges = [0.0, *outputs.jumps, outputs.end]
        if len(stretches) != len(edges) - 1:
            return None
        return [
            part
            for steps, (start, end) in zip(stretches.values(), pairwise(edges), strict=True)
            for step in _moved(steps, start, end, outputs)
            for part in _split(step, outputs)
            if part.interval.length >= limits.MIN_STEP
        ]


def _moved(steps: Sequence[Taken], start: float, end: float, outputs: Outputs) -> Sequence[Taken]:
    """The steps between two jumps, stretched so that a node on an output time stays on it."""
    intervals = [step.interval for step in steps]
    if (intervals[0].origin, intervals[-1].end) == (start, end):
        return steps
    times = outputs.times
    between = set(times[bisect_right(times, start) : bisect_left(times, end)])
    pinned = {j: interval.end for j, interval in enumerate(intervals) if interval.end in between}
    pinned[len(intervals) - 1] = end
    before = np.cumsum([interval.length for interval in intervals])
    after = np.interp(
        before, [0, *before[list(pinned)]], [0, *(t - start for t in pinned.values())]
    )
    moved = []
    for j, (left, right) in enumerate(pairwise([0.0, *after.tolist()])):
        node = pinned.get(j, start + right)
        interval = Interval(start, left, right - left, intervals[j].degree, node)
        moved.append(replace(steps[j], interval=interval))
    return moved


def _split(step: Taken, outputs: Outputs) -> Iterator[Taken]:
    """Cut at each stop, and at each output time in the singular first step after a jump."""
    rest = step.interval
    times = outputs.stops if rest.offset else outputs.times
    for time in times[bisect_right(times, rest.start) : bisect_left(times, rest.end)]:
        length = (time - rest.origin) - rest.offset
        if 0 < length < rest.length:
            yield replace(step, interval=replace(rest, length=length, end=time))
            rest = replace(rest, offset=rest.offset + length, length=rest.length - length)
    yield replace(step, interval=rest)
