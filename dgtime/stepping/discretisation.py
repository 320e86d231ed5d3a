"""What the scheme works with, built once for a run: matrices, data, u0 and the solver."""

from typing import Any

import numpy as np

from dgtime.loads.boundary import Boundary
from dgtime.loads.clock import Clock
from dgtime.loads.data import add_point_sources, form_load
from dgtime.loads.equation import sorted_equation
from dgtime.loads.outlets import all_outlets
from dgtime.loads.positivity import Signs
from dgtime.loads.reaction import Reaction
from dgtime.problem import Problem, has_initial_rate, symbolic_data
from dgtime.solvers.choice import linear_solver
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import LinearSolver
from dgtime.spatial.initial import initial_rate, initial_value
from dgtime.spatial.operators import Operators
from dgtime.spatial.species import all_species
from dgtime.spatial.store import remembered
from dgtime.stepping.balance import Conservation
from dgtime.stepping.scales import Scales
from dgtime.stepping.settings import Solver
from dgtime.stepping.time_operators import TimeOperators
from dgtime.stepping.varying import Varying
from dgtime.temporal.budget import Budget
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array


class Discretisation:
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
        self.released = dict.fromkeys(self.outlets, 0.0)
        self._history_tolerance = budget.history if solver.history == "fast" else None
        self._end = clock.end
        self.start_from(self._project_starts(problem))
        self.scales = Scales(space, operators, self.initial) if space.num_sub_spaces else None
        self._longest = self._varying.typical(self.time_operators.blocks(longest))
        self.linear = self._linear_solver(solver.linear)
        self.conservation = self._conservation()

    def start_from(self, starts: Array) -> None:
        """Begin with no past, from u0 and, if there is a second row, the initial rate."""
        self.starts, self.initial = starts, starts[0]
        groups = [item.terms for item in self.operators.items] + [[term] for term in self._rates]
        self.time_operators = TimeOperators(
            groups, self.initial, self._history_tolerance, self._end, *starts[1:]
        )

    def _project_starts(self, problem: Problem) -> Array:
        """The rows for `start_from`. `projection` becomes the name of the one that u0 took."""
        operators, fixed, data = self.operators, self.boundary.fixed, symbolic_data(problem)
        prescribed = self.boundary.values.value(0.0, 1e-300)
        initial, self.projection = remembered(
            "initial value",
            self.space,
            [data.initial, problem.projection, fixed, prescribed, _storage(operators)],
            lambda: initial_value(problem, operators, fixed, prescribed),
        )
        if not has_initial_rate(problem):
            return initial[None].copy()
        key = [data.initial_rate, _storage(operators)]
        rate = remembered("initial rate", self.space, key, lambda: initial_rate(problem, operators))
        return np.array([initial, rate])

    def _linear_solver(self, choice: str) -> LinearSolver:
        operators, fixed = self.operators, self.boundary.fixed
        options, statistics = self._options, self._statistics
        blocks = self.scales.blocks(self._longest) if self.scales else self._longest
        matrices = [item.matrix for item in operators.items]
        linear = remembered(
            "linear solver",
            self.space,
            [choice, list(options.items()), matrices, fixed, operators.dissipative],
            lambda: linear_solver(choice, options, operators, fixed, blocks, statistics),
            alone=True,
        )
        linear.begin(blocks, statistics)
        return linear

    def _conservation(self) -> Conservation | None:
        """Where all that enters and leaves is known, an inexact solve need lose no mass."""
        if self.reaction or (self.boundary.count and not self.outlets):
            return None
        operators, fixed = self.operators, self.boundary.fixed
        return remembered(
            "conservation",
            self.space,
            [[item.matrix for item in operators.items], fixed],
            lambda: Conservation(operators, fixed, all_species(self.space)),
        )


def _storage(operators: Operators) -> list[Any]:
    """The storage terms' matrices, by order: the leading one weights the projection of u0."""
    terms = [(term, item) for item in operators.items for term in item.terms if term.acts_on_change]
    return [item.matrix for _, item in sorted(terms, key=lambda pair: -pair[0].leading_order)]
