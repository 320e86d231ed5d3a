"""The discontinuous Galerkin scheme: one interval's equations, and what is kept of it.

On an interval, Σ_i A_i (B_i U + known_i) = load, where known_i is what the past and the initial
value add to the time operators on the i-th form. In a wave, B_i acts on U less its last value.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtime.checkpoints.state import State
from dgtime.errors import SolveError
from dgtime.loads.boundary import Boundary
from dgtime.loads.clock import Clock
from dgtime.loads.data import Data, add_point_sources, form_load
from dgtime.loads.equation import sorted_equation
from dgtime.loads.outlets import all_outlets
from dgtime.loads.positivity import Signs
from dgtime.loads.reaction import Reaction
from dgtime.problem import Problem, has_initial_rate, symbolic_data
from dgtime.solvers.choice import linear_solver
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal
from dgtime.spatial.initial import initial_rate, initial_value
from dgtime.spatial.operators import Operators
from dgtime.spatial.species import all_species
from dgtime.spatial.store import remembered
from dgtime.stepping.balance import Conservation, Terms, released_series
from dgtime.stepping.coordinates import Coordinates
from dgtime.stepping.equations import Equations
from dgtime.stepping.scales import Scales
from dgtime.stepping.settings import Solver
from dgtime.stepping.time_operators import TimeOperators
from dgtime.stepping.varying import Varying
from dgtime.temporal.budget import ROUND_OFF, Budget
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
        equation = sorted_equation(problem, clock.separator)
        self.operators = operators = Operators(problem, equation.parts)
        self.boundary = Boundary(problem, clock)
        self.load = form_load(space, equation.load, clock)
        add_point_sources(self.load, problem, clock)
        self._rates = [term for term, _ in equation.rates]
        self.reaction = None
        if equation.load.reactive:
            rates = [symbol for _, symbol in equation.rates]
            self.reaction = Reaction(space, equation.load.reactive, data.unknown, clock, rates)
            if operators.mass not in operators.items:  # it stands in for the Jacobian
                operators.items.append(operators.mass)
        self._varying = Varying([item.factor for item in operators.items], clock)
        self.signs = Signs(equation.sign_rules, problem, clock, retries=budget.load is not None)
        self.outlets = all_outlets(problem, equation, operators, self.boundary, clock)
        prescribed = self.boundary.values.value(0.0, 1e-300)
        fixed, matrices = self.boundary.fixed, [item.matrix for item in operators.items]
        self.initial, self.projection = remembered(
            "initial value",
            space,
            [data.initial, problem.projection, fixed, prescribed, _storage(operators)],
            lambda: initial_value(problem, operators, fixed, prescribed),
        )
        self.released = dict.fromkeys(self.outlets, 0.0)
        self._history_tolerance = budget.history if solver.history == "fast" else None
        self._end, starts = clock.end, [self.initial]
        if has_initial_rate(problem):
            key = [data.initial_rate, _storage(operators)]
            starts.append(
                remembered("initial rate", space, key, lambda: initial_rate(problem, operators))
            )
        self.start_from(np.array(starts))
        self.scales = Scales(space, operators, self.initial) if space.num_sub_spaces else None
        self._longest = self._varying.typical(self.time_operators.blocks(longest))
        blocks = self.scales.blocks(self._longest) if self.scales else self._longest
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
                "conservation",
                space,
                [matrices, fixed],
                lambda: Conservation(operators, fixed, all_species(space)),
            )

    def start_from(self, starts: Array) -> None:
        """Begin with no past, from u0 and, if there is a second row, the initial rate."""
        self.starts, self.initial = starts, starts[0]
        groups = [item.terms for item in self.operators.items] + [[term] for term in self._rates]
        self.time_operators = TimeOperators(
            groups, self.initial, self._history_tolerance, self._end, *starts[1:]
        )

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
            self.reaction.begin(interval, terms.rates)
        guess = np.zeros(rhs.shape)
        if base is None:
            guess[0] = self.latest
            guess[0, fixed] = 0
        whole_lift = self.time_operators.whole(lift)
        equations = Equations(system, rhs, whole_lift, self.reaction, guess)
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


def _storage(operators: Operators) -> list[Any]:
    """The storage terms' matrices, by order: the leading one weights the projection of u0."""
    terms = [(term, item) for item in operators.items for term in item.terms if term.acts_on_change]
    return [item.matrix for _, item in sorted(terms, key=lambda pair: -pair[0].leading_order)]
