"""The discontinuous Galerkin scheme: one interval's equations, and what is kept of it.

On an interval, Σ_i A_i (B_i U + known_i) = load, where known_i is what the past and the initial
value add to the time operators on the i-th form. In a wave, B_i acts on U less its last value.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgtime.checkpoints.state import State
from dgtime.errors import SolveError, StepFailure
from dgtime.loads.boundary import Boundary
from dgtime.loads.clock import Clock
from dgtime.loads.data import Data, add_point_sources, form_load
from dgtime.loads.outlets import Outlet
from dgtime.loads.reaction import Reaction
from dgtime.problem import Problem, symbolic_data
from dgtime.solvers.choice import linear_solver
from dgtime.solvers.newton import Newton
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal
from dgtime.spatial.operators import Operators
from dgtime.spatial.projection import project_initial
from dgtime.spatial.store import remembered
from dgtime.spatial.vectors import largest
from dgtime.stepping.balance import Conservation, Terms, released_series
from dgtime.stepping.coordinates import Coordinates
from dgtime.stepping.settings import Solver
from dgtime.stepping.time_operators import TimeOperators
from dgtime.temporal.budget import ROUND_OFF, Budget
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array


@dataclass(frozen=True)
class Trial:
    """An interval's solution, and that of the released amounts. Nothing has kept it yet."""

    interval: Interval
    coefficients: Array
    released: dict[str, Array]
    data: list[tuple[Data, Array]]  # the load and the boundary values, with their moments
    change: Array  # U less the time operators' base, with all its digits


class Scheme:
    coordinates: Coordinates | None = None  # what its rows mean, unless they hold all unknowns

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        budget: Budget,
        clock: Clock,
        longest: Interval,
        statistics: Statistics,
    ) -> None:
        self._options, self._statistics = solver.petsc_options or {}, statistics
        self._budget = budget
        space, data = problem.space, symbolic_data(problem)
        self.space = space
        self.operators = operators = Operators(problem)
        self.boundary = Boundary(problem, clock)
        parts = clock.separator.form(data.load, data.unknown)
        self.load = form_load(space, parts, clock)
        add_point_sources(self.load, problem, clock)
        self.reaction = None
        if parts.reactive:
            self.reaction = Reaction(space, parts.reactive, data.unknown, clock)
            if operators.mass not in operators.items:  # it stands in for the Jacobian
                operators.items.append(operators.mass)
        self.outlets = {
            name: Outlet(name, facets, problem, operators, self.boundary, clock)
            for name, facets in (problem.outlets or {}).items()
        }
        prescribed = self.boundary.values.value(0.0, 1e-300)
        fixed, matrices = self.boundary.fixed, [item.matrix for item in operators.items]
        self.initial, self.projection = remembered(
            "initial value",
            space,
            [data.initial, problem.projection, fixed, prescribed, _storage(operators)],
            lambda: project_initial(problem, operators, fixed, prescribed),
        )
        self.released = dict.fromkeys(self.outlets, 0.0)
        self._history_tolerance = budget.history if solver.history == "fast" else None
        self._end, starts = clock.end, [self.initial]
        if data.initial_rate != 0:
            key = [data.initial_rate, _storage(operators)]
            starts.append(
                remembered("initial rate", space, key, lambda: _initial_rate(problem, operators))
            )
        self.start_from(np.array(starts))
        blocks = self.time_operators.blocks(longest)
        self.linear = remembered(
            "linear solver",
            space,
            [solver.linear, list(self._options.items()), matrices, fixed, operators.dissipative],
            lambda: linear_solver(
                solver.linear, self._options, operators, fixed, blocks, statistics
            ),
            alone=True,
        )
        self.linear.begin(blocks, statistics)
        balanced = (self.outlets or not self.boundary.count) and not self.reaction
        self.conservation = None
        if balanced:
            self.conservation = remembered(
                "conservation", space, [matrices, fixed], lambda: Conservation(operators, fixed)
            )

    def start_from(self, starts: Array) -> None:
        """Begin with no past, from u0 and, if there is a second row, the initial rate."""
        self.starts, self.initial = starts, starts[0]
        groups = [item.terms for item in self.operators.items]
        self.time_operators = TimeOperators(
            groups, self.initial, self._history_tolerance, self._end, *starts[1:]
        )

    def attempt(self, interval: Interval, goal: Goal) -> Trial:
        """Solve on the interval that follows the last one kept. This changes no state."""
        terms = Terms(self.time_operators.blocks(interval), self.time_operators.known(interval))
        return self.solve_with(interval, terms, goal)

    def solve_with(self, interval: Interval, terms: Terms, goal: Goal) -> Trial:
        """Solve on an interval, with these blocks and this past."""
        operators, fixed = self.operators, self.boundary.fixed
        system = CoupledSystem(operators, fixed, terms.blocks)
        load = self.load.moments(interval, self._budget.load_beside(goal.tolerance))
        data = [(self.load, load)]
        rhs, lift = load.copy(), np.zeros(load.shape)
        for part in terms.known:
            rhs -= part.mixed(operators.apply(operators.items[part.index], part.rows))
        rhs[:, fixed] = 0
        if values := self.boundary.values:
            data.append((values, values.moments(interval)))
            lift[:, fixed] = values.projection(interval, data[-1][1])
        if (base := self.time_operators.base) is not None:
            lift[0, fixed] -= base[fixed]
        if values or base is not None:
            rhs -= system.apply(lift)
        if self.reaction:
            self.reaction.begin(interval)
        try:
            change = self._solve(system, rhs, lift, self._tightened(goal, interval))
        except SolveError as error:
            raise type(error)(f"{error} {interval}") from error
        change[:, fixed] = lift[:, fixed]
        if self.conservation:
            self.conservation.shift(terms, load, change)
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

    def expanded(self, row: Array) -> Array:
        """The owned unknowns of one of this scheme's rows."""
        return self.coordinates.expanded(row[None])[0] if self.coordinates else row

    def keep(self, trial: Trial) -> None:
        self.time_operators.keep(trial.interval, trial.change)
        self.released = {name: float(series.sum()) for name, series in trial.released.items()}

    def state(self) -> State:
        values, rows = self.time_operators.state()
        return State({**values, "released": self.released}, rows)

    def restore(self, state: State) -> None:
        self.time_operators.restore(state.values, state.vectors)
        self.released = dict(state.values["released"])

    def _tightened(self, goal: Goal, interval: Interval) -> Goal:
        """In a wave, an error in a short step grows, and the goal is relative to U's change."""
        if self.time_operators.base is None or goal.tolerance == math.inf:
            return goal
        size = max(goal.scale, float(self.operators.norms(self.latest[None])[0]))
        wanted = goal.tolerance / self.time_operators.amplification(interval)
        if self.reaction:  # Newton's method measures U itself
            return Goal(wanted, size)
        tolerance = max(wanted, min(goal.tolerance, ROUND_OFF / 10))
        return Goal(tolerance, size * wanted / tolerance)

    def _solve(self, system: CoupledSystem, rhs: Array, lift: Array, goal: Goal) -> Array:
        """U less the time operators' base, on the free unknowns."""
        guess = np.zeros(rhs.shape)
        if self.time_operators.base is None:
            guess[0] = self.latest
            guess[0, system.fixed] = 0
        if self.reaction:
            whole = self.time_operators.whole(lift)
            newton = Newton(system, rhs, whole, self.reaction, self.linear, goal)
            return newton.solve(guess, self._options, self._statistics)
        size = largest(self.operators.comm, rhs)
        if size == np.inf:
            raise StepFailure("the solution blows up: it overflows")
        if size == 0:
            return np.zeros(rhs.shape)
        # The solvers square their numbers, so bring them near 1. A power of two loses no digit.
        unit = size / np.abs(system.blocks).max()
        if 1e-30 < unit < 1e30:
            return self.linear.solve(system, rhs, guess, goal)
        unit = math.ldexp(1.0, math.frexp(unit)[1])
        goal = Goal(goal.tolerance, min(goal.scale, 1e100 * unit) / unit)
        return unit * self.linear.solve(system, rhs / unit, None, goal)


def _initial_rate(problem: Problem, operators: Operators) -> Array:
    """Its L2 projection. The equation takes it only in products with the test functions."""
    as_value = replace(problem, initial=problem.initial_rate, projection="l2")
    try:
        return project_initial(as_value, operators, np.empty(0, dtype=np.int32), np.empty(0))[0]
    except SolveError as error:
        raise SolveError(str(error).replace("initial value", "initial rate")) from None


def _storage(operators: Operators) -> list[Any]:
    """The storage terms' matrices, by order: the leading one weights the projection of u0."""
    terms = [(term, item) for item in operators.items for term in item.terms if term.acts_on_change]
    return [item.matrix for _, item in sorted(terms, key=lambda pair: -pair[0].leading_order)]
