"""The ways to get the next interval: from a grid, by trial and error, or from an earlier run."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dgtime.errors import SolveError, StepFailure
from dgtime.loads.clock import Clock
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import Goal
from dgtime.spatial.solvers import fits_a_factor
from dgtime.stepping.growth import Growth
from dgtime.stepping.linearisation import is_nonlinear
from dgtime.stepping.scheme import Scheme, Trial
from dgtime.stepping.variation import Variation
from dgtime.temporal.budget import CLOSEST_SOLVE, Budget, step_share
from dgtime.temporal.control import Dynamics, StepControl
from dgtime.temporal.estimate import Evidence, Unsteadiness, end_share
from dgtime.temporal.grid import Adaptive, Grid, Interval
from dgtime.temporal.legendre import left_values
from dgtime.temporal.outputs import Outputs
from dgtime.temporal.replay import Taken
from dgtime.terms import Term, wave_order

PREVIEW_GOAL = Goal(1e-2)
# The share of the preview's norm that u surely reaches. One long step can overshoot growth far.
TRUST_IF_DISSIPATIVE, TRUST_OTHERWISE = 0.3, 1e-3
# Where Newton's method chatters at a root, a shorter step must not be asked for a closer solve.
LEAST_SHARE_WITH_ROOTS = 0.5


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
        terms: Sequence[Term],
        schedule: Adaptive,
        outputs: Outputs,
        growth: Growth | None,
        clock: Clock,
        statistics: Statistics,
    ) -> None:
        self._scheme, self._growth, self._statistics = scheme, growth, statistics
        self._dynamics = _dynamics(scheme, terms)
        self._variation = Variation(scheme, clock)
        self._tolerance = _solve_tolerance(scheme, Budget.of(schedule))
        self._control = StepControl(schedule, outputs, self._dynamics)
        self._control.expect(float(scheme.norms(scheme.initial[None])[0]))
        self._whole = Interval.between(0, schedule.end, 1)
        self.taken: list[Taken] = []
        statistics.error_estimate = 0.0

    def advance(self) -> Trial:
        if not self._statistics.steps and (not self._control.scale or self._scheme.scales):
            self._preview()
        if self._growth:
            self._control.growth_rate = self._growth.now.rate
        while True:
            interval = self._control.propose()
            self._statistics.time_unknowns += interval.degree + 1
            goal = self._goal(interval)
            try:
                trial = self._scheme.attempt(interval, goal)
                unsteady = self._variation.of(trial, goal)
            except StepFailure as failure:
                self._control.shorten(interval, str(failure))
            else:
                if self._judge(trial, unsteady):
                    self._statistics.error_estimate = self._control.estimate
                    self.taken.append(Taken(interval, goal.tolerance, goal.scale))
                    return trial
            self._statistics.rejected_steps += 1

    def state(self) -> dict[str, Any]:
        return self._control.state() | ({"growth": self._growth.state()} if self._growth else {})

    def restore(self, state: dict[str, Any]) -> None:
        self._control.restore({key: value for key, value in state.items() if key != "growth"})
        if self._growth:
            self._growth.restore(state.get("growth", {}), state["time"], self._scheme.latest)

    def _preview(self) -> None:
        """Learn how large u becomes, from one rough step to the end.

        A u that rises from 0 through many decades would else be held to its own size in each.
        """
        self._statistics.time_unknowns += self._whole.degree + 1
        self._statistics.rejected_steps += 1
        calm = self._dynamics.dissipative and not self._dynamics.oscillates
        trust = TRUST_IF_DISSIPATIVE if calm else TRUST_OTHERWISE
        with suppress(SolveError):  # the run will meet the cause in its place
            rough = self._scheme.attempt(self._whole, PREVIEW_GOAL).coefficients
            mean, slope = self._scheme.norms(rough)
            if self._scheme.scales:
                self._scheme.scales.expect(rough, trust)
            self._control.expect(trust * float(max(mean, slope / 2)))

    def _goal(self, interval: Interval) -> Goal:
        share = step_share(self._tolerance, interval.length, interval.offset + interval.length)
        if self._scheme.reaction and self._scheme.reaction.has_roots:
            share = max(share, LEAST_SHARE_WITH_ROOTS * self._tolerance)
        if not self._growth or self._growth.now.weights is None:
            return Goal(share, self._control.scale)
        # The solvers measure in L2, so they must allow for the largest weight everywhere.
        allowed = share / self._growth.now.most
        tolerance = max(allowed, CLOSEST_SOLVE)
        return Goal(tolerance, self._control.scale * allowed / tolerance)

    def _judge(self, trial: Trial, unsteady: Unsteadiness) -> bool:
        scheme, growth, interval = self._scheme, self._growth, trial.interval
        norms_of, coefficients = scheme.norms, trial.coefficients
        ends = np.array([np.ones(interval.degree + 1), left_values(interval.degree)]) @ coefficients
        ends[1] -= scheme.latest
        norms, (end_norm, jump) = norms_of(coefficients), norms_of(ends).tolist()
        richer = scheme.time_operators.blocks(replace(interval, degree=interval.degree + 1))
        share = 1.0 if scheme.reaction else end_share(richer)
        hidden = max((data.hidden(interval, m) for data, m in trial.data), default=0.0)
        evidence = Evidence(norms, jump, share, hidden, unsteady)
        if not growth:
            return self._control.judge(interval, norms, end_norm, evidence)
        after = growth.at(interval.end, ends[0])
        if after.weights is not None:
            weighted = norms_of(np.vstack([coefficients, ends[1]]) * after.weights)
            unsteady = unsteady.weighted(after.most)
            evidence = Evidence(weighted[:-1], float(weighted[-1]), share, hidden, unsteady)
            growth.check_noise(interval, after, norms, evidence.norms)
        accepted = self._control.judge(interval, norms, end_norm, evidence)
        if accepted:
            growth.keep(after)
        return accepted


def _dynamics(scheme: Scheme, terms: Sequence[Term]) -> Dynamics:
    order = wave_order(terms)
    if scheme.reaction:
        return Dynamics(
            is_nonlinear(scheme) and scheme.operators.dissipative,
            is_nonlinear(scheme),
            scheme.reaction.switches,
            order,
        )
    return Dynamics(scheme.operators.dissipative, wave_order=order)


def _solve_tolerance(scheme: Scheme, budget: Budget) -> float:
    if is_nonlinear(scheme):
        return budget.iteration
    factor = fits_a_factor(scheme.operators.layout, scheme.operators.dimension)
    return budget.factor_solve if factor else budget.multigrid_solve


def _insist(scheme: Scheme, interval: Interval, goal: Goal) -> Trial:
    """Solve on an interval that cannot be shortened."""
    try:
        return scheme.attempt(interval, goal)
    except StepFailure as failure:
        remedy = " The solution may blow up there; if not, take shorter steps."
        raise SolveError(f"{failure}.{remedy if scheme.reaction else ''}") from None
