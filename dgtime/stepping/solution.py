"""The two entry points: step through a run, or solve it whole."""

import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from dolfinx import fem

from dgtime.errors import InputError
from dgtime.problem import Problem, outlet_columns
from dgtime.stepping.run import Run
from dgtime.stepping.settings import Solver
from dgtime.stepping.step import Step
from dgtime.temporal.grid import ROUNDING, Adaptive, Grid

LISTED = 10  # times in a message


def steps(
    problem: Problem,
    schedule: Grid | Adaptive,
    save_at: Iterable[float] | None = None,
    *,
    sample_at: Iterable[float] | None = None,
    solver: Solver | None = None,
    resume: str | os.PathLike[str] | None = None,
) -> Run:
    """An iterator over the steps, which keeps none of their values.

    An adaptive run ends a step on each time in `save_at`, and meets its tolerance there. It meets
    it at the times in `sample_at` too, which may lie inside steps, so that many cost little.
    `resume` names a checkpoint that the iterator's `save` wrote.
    """
    return Run(problem, schedule, save_at, solver, resume, sample_at)


def solve(
    problem: Problem,
    schedule: Grid | Adaptive,
    save_at: Iterable[float] | None = None,
    *,
    sample_at: Iterable[float] | None = None,
    solver: Solver | None = None,
    resume: str | os.PathLike[str] | None = None,
) -> "Solution":
    """Solve to the end. Keep u at 0, the listed times and the end; with no list, at all times."""
    run = steps(problem, schedule, save_at, sample_at=sample_at, solver=solver, resume=resume)
    return Solution(run)


class Solution:
    """What `solve` kept: all `steps` and their nodes as `times`, or only the saved `times`."""

    def __init__(self, run: Run) -> None:
        self.problem, self.statistics, self.projection = run.problem, run.statistics, run.projection
        self.steps: list[Step] = []
        self._saved: dict[float, Step | tuple[fem.Function, dict[str, float]]] = {
            0.0: (run.initial, dict.fromkeys(outlet_columns(run.problem), 0.0))
        }
        self._saved[run.time] = run.latest  # a resumed run starts later
        self._start, self._end = run.time, run.schedule.end
        if run.output_times is None:
            self.steps = list(run)
            self.times = (self._start, *(step.end for step in self.steps))
        else:
            self._keep(run, sorted({*run.output_times, self._end}))
            self.times = tuple(self._saved)
        self._replay = None if self._start else run.replay()

    def __call__(self, t: float) -> fem.Function:
        """u(t) as a new Function. At a node this is the limit from the left."""
        t, kept = self._find(t)
        if isinstance(kept, Step):
            return kept(t)
        function = kept[0].copy()
        function.name = "u"
        return function

    def released(self, t: float) -> dict[str, float]:
        """The amount that has left through each outlet from time 0 to t."""
        t, kept = self._find(t)
        return kept.released(t) if isinstance(kept, Step) else dict(kept[1])

    def replay(self) -> Grid | Adaptive:
        """A schedule that repeats this run's steps, and moves them if the jumps move."""
        if self._replay is None:
            raise InputError("only a run that went from t = 0 to its end can be replayed.")
        return self._replay

    def _keep(self, run: Run, times: list[float]) -> None:
        """Keep a step's values, or the step itself if that takes less memory."""
        for step in run:
            due = times[bisect_right(times, step.start) : bisect_right(times, step.end)]
            for time in due:
                few = len(due) <= step.degree
                self._saved[time] = (step(time), step.released(time)) if few else step

    def _find(self, t: float) -> tuple[float, Step | tuple[fem.Function, dict[str, float]]]:
        if self._end < t <= self._end * (1 + ROUNDING):
            t = self._end
        if t in self._saved:
            return t, self._saved[t]
        if not self.steps:
            nearest = sorted(sorted(self.times, key=lambda time: abs(time - t))[:LISTED])
            others = len(self.times) - len(nearest)
            raise InputError(
                f"t is {t}, but u was saved only at {nearest}"
                f"{f' and {others:,} other times' if others else ''}. "
                "Add it to save_at, or leave save_at out to keep all times."
            )
        if not self._start < t <= self.times[-1]:
            raise InputError(
                f"t is {t}, but the run goes from {self._start:g} to {self.times[-1]:g}."
            )
        return t, self.steps[bisect_left(self.times, t) - 1]
