"""The discontinuous Galerkin scheme: one interval's equations, and what is kept of it.

On an interval, Σ_i A_i (B_i U + known_i) = load, where known_i is what the past and the initial
value add to the time operators on the i-th form. In a wave, B_i acts on U less its last value.
"""

import math
from dataclasses import dataclass

import numpy as np

from dgtime.checkpoints.state import State
from dgtime.errors import SolveError
from dgtime.loads.data import Data
from dgtime.solvers.system import CoupledSystem, Goal
from dgtime.stepping.balance import Terms, released_series
from dgtime.stepping.coordinates import Coordinates
from dgtime.stepping.discretisation import Discretisation
from dgtime.stepping.equations import Equations
from dgtime.temporal.budget import ROUND_OFF
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array

MOST_RESCALINGS = 8  # each finds a trace that is smaller by the solver's tolerance


@dataclass(frozen=True)
class Trial:
    """An interval's solution, and that of the released amounts. Nothing has kept it yet."""

    interval: Interval
    coefficients: Array
    released: dict[str, Array]
    data: list[tuple[Data, Array]]  # the load and the boundary values, with their moments
    change: Array  # U less the time operators' base, with all its digits


class Scheme(Discretisation):
    coordinates: Coordinates | None = None  # what its rows mean, unless they hold all unknowns

    def attempt(self, interval: Interval, goal: Goal) -> Trial:
        """Solve on the interval that follows the last one kept. This changes no state."""
        self.signs.check(interval, None)
        blocks, known = self.time_operators.blocks(interval), self.time_operators.known(interval)
        terms = self._varying.terms(interval, blocks, known, self.time_operators.base)
        trial = self.solve_with(interval, terms, goal)
        self.signs.check(interval, trial.coefficients)
        return trial

    def solve_with(self, interval: Interval, terms: Terms, goal: Goal) -> Trial:
        """Solve on an interval, with these blocks and this past."""
        load = self.load.moments(interval, self._budget.load_beside(goal.tolerance))
        data = [(self.load, load)]
        # U is Q_τ of the boundary values on the prescribed unknowns, and `lift` is 0 elsewhere.
        fixed, lift = self.boundary.fixed, np.zeros(load.shape)
        if values := self.boundary.values:
            data.append((values, values.moments(interval)))
            lift[:, fixed] = values.projection(interval, data[-1][1])
        if (base := self.time_operators.base) is not None:
            lift[0, fixed] -= base[fixed]
        equations = self._equations(interval, terms, load, lift)
        try:
            change = self._solve(equations, self._tightened(goal, interval))
        except SolveError as error:
            raise type(error)(f"{error} {interval}") from error
        change[:, fixed] = lift[:, fixed]
        if self.conservation:
            units = self.scales.units if self.scales else 1.0
            self.conservation.shift(terms, load, change, units)
        coefficients = self.time_operators.whole(change)
        if self.reaction and self.outlets:
            load = load + self.reaction.moments(coefficients)
        released = {
            name: released_series(
                outlet, self.released[name], interval, terms, load, coefficients, change
            )
            for name, outlet in self.outlets.items()
        }
        return Trial(interval, coefficients, released, data, change)

    @property
    def latest(self) -> Array:
        """U at the end of the last interval kept."""
        return self.time_operators.latest

    def norms(self, rows: Array) -> Array:
        """Each row's L2 norm. Species count as if each were as large as the largest."""
        return (self.scales or self.operators).norms(rows)

    def expanded(self, row: Array) -> Array:
        """The owned unknowns of one of this scheme's rows."""
        return self.coordinates.expanded(row[None])[0] if self.coordinates else row

    def keep(self, trial: Trial) -> None:
        self.time_operators.keep(trial.interval, trial.change)
        if self.scales:
            self.scales.expect(trial.coefficients)
        self.released = {name: float(series.sum()) for name, series in trial.released.items()}

    def state(self) -> State:
        values, rows = self.time_operators.state()
        if self.scales:
            values["sizes"] = self.scales.sizes.tolist()
        return State({**values, "released": self.released}, rows)

    def restore(self, state: State) -> None:
        self.time_operators.restore(state.values, state.vectors)
        self.released = dict(state.values["released"])
        if self.scales:
            self.scales.sizes = np.array(state.values["sizes"])

    def _equations(self, interval: Interval, terms: Terms, load: Array, lift: Array) -> Equations:
        """Σ A_i B_i U = load − Σ A_i (known_i + B_i lift), on the free unknowns."""
        operators, fixed, base = self.operators, self.boundary.fixed, self.time_operators.base
        system, rhs = CoupledSystem(operators, fixed, terms.blocks), load.copy()
        for part in terms.known:
            rhs -= part.mixed(operators.apply(operators.items[part.index], part.rows))
        rhs[:, fixed] = 0
        if self.boundary.values or base is not None:
            rhs -= system.apply(lift)
        if self.reaction:
            self.reaction.begin(interval, terms.rates)
        guess = np.zeros(rhs.shape)
        if base is None:
            guess[0] = self.latest
            guess[0, fixed] = 0
        return Equations(system, rhs, self.time_operators.whole(lift), self.reaction, guess)

    def _tightened(self, goal: Goal, interval: Interval) -> Goal:
        """In a wave, an error in a short step grows, and the goal is relative to U's change."""
        if self.time_operators.base is None or goal.tolerance == math.inf:
            return goal
        size = max(goal.scale, float(self.norms(self.latest[None])[0]))
        wanted = goal.tolerance / self.time_operators.amplification(interval)
        if self.reaction and not self.reaction.linear:  # Newton's method measures U itself
            return Goal(wanted, size)
        tolerance = max(wanted, min(goal.tolerance, ROUND_OFF / 10))
        return Goal(tolerance, size * wanted / tolerance)

    def _solve(self, equations: Equations, goal: Goal) -> Array:
        """U on the free unknowns. Species are solved for again if their units prove wrong."""
        scales, settings = self.scales, (goal, self._options, self._statistics)
        if scales is None:
            return equations.solve(self.linear, *settings)
        for _ in range(MOST_RESCALINGS):
            solution = scales.of_unknowns * scales.scaled(equations).solve(self.linear, *settings)
            if not scales.refit(solution + equations.lift, equations):
                break
            self.linear.begin(scales.blocks(self._longest), self._statistics)
        return solution
