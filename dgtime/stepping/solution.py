"""The two entry points: step through a run, or solve it whole."""

import os
from bisect import bisect_left
from collections.abc import Iterable

from dolfinx import fem

from dgtime.errors import InputError
from dgtime.problem import Problem
from dgtime.stepping.run import Run
from dgtime.stepping.settings import Solver
from dgtime.stepping.step import Step
from dgtime.temporal.grid import Adaptive, Grid


def steps(
    problem: Problem,
    schedule: Grid | Adaptive,
    save_at: Iterable[float] | None = None,
    *,
    solver: Solver | None = None,
    resume: str | os.PathLike[str] | None = None,
) -> Run:
    """An iterator over the steps, whose memory does not grow with their number.

    An adaptive run ends a step on each time in `save_at`, and meets its tolerance there.
    `resume` names a checkpoint that the iterator's `save` wrote.
    """
    return Run(problem, schedule, save_at, solver, resume)


def solve(
    problem: Problem,
    schedule: Grid | Adaptive,
    save_at: Iterable[float] | None = None,
    *,
    solver: Solver | None = None,
    resume: str | os.PathLike[str] | None = None,
) -> "Solution":
    """Solve to the end. Keep u at 0, `save_at` and the end; with no `save_at`, at all times."""
    return Solution(steps(problem, schedule, save_at, solver=solver, resume=resume))


class Solution:
    """What `solve` kept: all `steps` and their nodes as `times`, or only the saved `times`."""

    def __init__(self, run: Run) -> None:
        self.problem, self.statistics, self.projection = run.problem, run.statistics, run.projection
        self.steps: list[Step] = []
        self._saved = {0.0: (run.initial, dict.fromkeys(run.problem.outlets or (), 0.0))}
        self._saved[run.time] = run.latest  # a resumed run starts later
        self._start = run.time
        if run.save_at is None:
            self.steps = list(run)
            self.times = (self._start, *(step.end for step in self.steps))
            return
        wanted = sorted({t for t in (*run.save_at, run.schedule.end) if t > run.time}, reverse=True)
        for step in run:
            while wanted and wanted[-1] <= step.end:
                time = wanted.pop()
                self._saved[time] = (step(time), step.released(time))
        self.times = tuple(self._saved)

    def __call__(self, t: float) -> fem.Function:
        """u(t) as a new Function. At a node this is the limit from the left."""
        if t not in self._saved:
            return self._step(t)(t)
        function = self._saved[t][0].copy()
        function.name = "u"
        return function

    def released(self, t: float) -> dict[str, float]:
        """The amount that has left through each outlet from time 0 to t."""
        return dict(self._saved[t][1]) if t in self._saved else self._step(t).released(t)

    def _step(self, t: float) -> Step:
        if not self.steps:
            raise InputError(
                f"t is {t}, but u was saved only at {list(self.times)}. "
                "Add it to save_at, or leave save_at out to keep all times."
            )
        if not self._start < t <= self.times[-1]:
            raise InputError(
                f"t is {t}, but the run goes from {self._start:g} to {self.times[-1]:g}."
            )
        return self.steps[bisect_left(self.times, t) - 1]
