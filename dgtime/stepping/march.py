"""The ways to get the next interval: from a grid, by trial and error, or from an earlier run."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dgtime.errors import SolveError, StepFailure
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import Goal
from dgtime.spatial.solvers import fits_a_factor
from dgtime.stepping.scheme import Scheme, Trial
from dgtime.temporal.budget import ROUND_OFF, Budget, step_share
from dgtime.temporal.control import Dynamics, Evidence, StepControl, end_share
from dgtime.temporal.grid import Adaptive, Grid, Interval
from dgtime.temporal.legendre import left_values
from dgtime.temporal.outputs import Outputs
from dgtime.temporal.replay import Taken


class FixedMarch:
    def __init__(self, scheme: Scheme, grid: Grid, statistics: Statistics) -> None:
        self._scheme, self._grid, self._statistics = scheme, grid, statistics

    def advance(self) -> Trial:
        interval = next(self._grid.intervals(first=self._statistics.steps))
        self._statistics.time_unknowns += interval.degree + 1
        return _insist(self._scheme, interval, Goal(Budget().factor_solve))

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """The number of steps taken says it all."""


class ReplayMarch:
    def __init__(self, scheme: Scheme, taken: list[Taken], statistics: Statistics) -> None:
        self._scheme, self.taken, self._statistics = scheme, taken, statistics

    def advance(self) -> Trial:
        step = self.taken[self._statistics.steps]
        self._statistics.time_unknowns += step.interval.degree + 1
        return _insist(self._scheme, step.interval, Goal(step.tolerance, step.scale))

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """The number of steps taken says it all."""


class AdaptiveMarch:
    def __init__(
        self,
        scheme: Scheme,
        schedule: Adaptive,
        outputs: Outputs,
        statistics: Statistics,
    ) -> None:
        self._scheme, self._statistics = scheme, statistics
        dynamics = _dynamics(scheme)
        self._tolerance = ROUND_OFF if dynamics.grows else _solve_tolerance(scheme, schedule)
        self.taken: list[Taken] = []
        self._control = StepControl(schedule, outputs, dynamics)
        self._control.expect(float(scheme.operators.norms(scheme.initial[None])[0]))
        self._whole = Interval.between(0, schedule.end, 1)
        self._trust_in_preview = 0.3 if dynamics.dissipative else 1e-3
        statistics.error_estimate = 0.0

    def advance(self) -> Trial:
        if not self._control.scale and not self._statistics.steps:
            self._preview()
        while True:
            interval = self._control.propose()
            self._statistics.time_unknowns += interval.degree + 1
            goal = self._goal(interval)
            try:
                trial = self._scheme.attempt(interval, goal)
            except StepFailure as failure:
                self._control.shorten(interval, str(failure))
            else:
                if self._judge(trial):
                    self._statistics.error_estimate = self._control.estimate
                    self.taken.append(Taken(interval, goal.tolerance, goal.scale))
                    return trial
            self._statistics.rejected_steps += 1

    def state(self) -> dict[str, Any]:
        return self._control.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._control.restore(state)

    def _preview(self) -> None:
        """Learn how large u becomes, from one rough step to the end.

        A u that rises from 0 through many decades would else be held to its own size in each.
        """
        self._statistics.time_unknowns += self._whole.degree + 1
        self._statistics.rejected_steps += 1
        with suppress(SolveError):  # the run will meet the cause in its place
            mean, slope = self._scheme.operators.norms(
                self._scheme.attempt(self._whole, Goal(1e-2)).coefficients
            )
            self._control.expect(self._trust_in_preview * float(max(mean, slope / 2)))

    def _goal(self, interval: Interval) -> Goal:
        elapsed = interval.offset + interval.length
        return Goal(step_share(self._tolerance, interval.length, elapsed), self._control.scale)

    def _judge(self, trial: Trial) -> bool:
        coefficients, norms = trial.coefficients, self._scheme.operators.norms
        degree = trial.interval.degree
        ends = np.array([np.ones(degree + 1), left_values(degree)]) @ coefficients
        ends[1] -= self._scheme.latest
        end_norm, jump = norms(ends).tolist()
        richer = self._scheme.time_operators.blocks(replace(trial.interval, degree=degree + 1))
        share = 1.0 if self._scheme.reaction else end_share(richer)
        hidden = max((data.hidden(trial.interval, m) for data, m in trial.data), default=0.0)
        evidence = Evidence(norms(coefficients), end_norm, jump, share, hidden)
        return self._control.judge(trial.interval, evidence)


def _dynamics(scheme: Scheme) -> Dynamics:
    if scheme.reaction:
        return Dynamics(
            dissipative=False, grows=True, nonlinear=True, switches=scheme.reaction.switches
        )
    operators = scheme.operators
    return Dynamics(operators.dissipative, operators.grows, nonlinear=False, switches=False)


def _solve_tolerance(scheme: Scheme, schedule: Adaptive) -> float:
    operators, budget = scheme.operators, Budget.of(schedule)
    factor = fits_a_factor(operators.layout, operators.dimension)
    return budget.factor_solve if factor else budget.multigrid_solve


def _insist(scheme: Scheme, interval: Interval, goal: Goal) -> Trial:
    """Solve on an interval that cannot be shortened."""
    try:
        return scheme.attempt(interval, goal)
    except StepFailure as failure:
        remedy = " The solution may blow up there; if not, take shorter steps."
        raise SolveError(f"{failure}.{remedy if scheme.reaction else ''}") from None
