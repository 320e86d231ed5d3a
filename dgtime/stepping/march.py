"""The two ways to get the next interval: from a grid, or by trial and error."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgtime.errors import SolveError
from dgtime.stepping.scheme import Scheme, Trial
from dgtime.stepping.settings import Accuracy, Statistics
from dgtime.stepping.system import Goal, StepFailure
from dgtime.temporal.control import StepControl, end_share
from dgtime.temporal.grid import Adaptive, Grid, Interval
from dgtime.temporal.legendre import left_values

# Diffusion and decay forget an error fast. Transport and growth carry it along.
FADING_IF_DISSIPATIVE, FADING_OTHERWISE = 3.0, 1.0


class FixedMarch:
    def __init__(self, scheme: Scheme, grid: Grid, statistics: Statistics) -> None:
        self._scheme, self._grid, self._statistics = scheme, grid, statistics

    def advance(self) -> Trial:
        interval = next(self._grid.intervals(first=self._statistics.steps))
        try:
            trial = self._scheme.attempt(interval, Goal(Accuracy().solve))
        except StepFailure as failure:
            remedy = " The solution may blow up there; if not, take shorter steps."
            raise SolveError(f"{failure}.{remedy if self._scheme.reaction else ''}") from None
        self._statistics.time_unknowns += interval.degree + 1
        return trial

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """The number of steps taken says it all."""


class AdaptiveMarch:
    def __init__(
        self,
        scheme: Scheme,
        schedule: Adaptive,
        outputs: tuple[float, ...] | None,
        jumps: list[float],
        statistics: Statistics,
    ) -> None:
        self._scheme, self._statistics = scheme, statistics
        self._tolerance = Accuracy.of(schedule).solve
        dissipative = scheme.operators.dissipative and not scheme.reaction
        fading = FADING_IF_DISSIPATIVE if dissipative else FADING_OTHERWISE
        self._control = StepControl(schedule, outputs, jumps, fading)
        self._control.expect(float(scheme.operators.norms(scheme.initial[None])[0]))
        statistics.error_estimate = 0.0

    def advance(self) -> Trial:
        while True:
            interval = self._control.propose()
            self._statistics.time_unknowns += interval.degree + 1
            try:
                trial = self._scheme.attempt(interval, self._goal(interval))
            except StepFailure as failure:
                self._control.shorten(interval, str(failure))
            else:
                if self._judge(trial):
                    self._statistics.error_estimate = self._control.estimate
                    return trial
            self._statistics.rejected_steps += 1

    def state(self) -> dict[str, Any]:
        return self._control.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._control.restore(state)

    def _goal(self, interval: Interval) -> Goal:
        """The errors of many equal steps add up, so each gets its share of the time elapsed."""
        share = interval.length / (interval.offset + interval.length)
        return Goal(self._tolerance * max(share, 0.01), self._control.scale)

    def _judge(self, trial: Trial) -> bool:
        coefficients, norms = trial.coefficients, self._scheme.operators.norms
        degree = trial.interval.degree
        ends = np.array([np.ones(degree + 1), left_values(degree)]) @ coefficients
        ends[1] -= self._scheme.latest
        end_norm, jump = norms(ends).tolist()
        richer = self._scheme.blocks(replace(trial.interval, degree=degree + 1))
        share = 1.0 if self._scheme.reaction else end_share(richer)
        return self._control.judge(trial.interval, norms(coefficients), end_norm, jump, share)
