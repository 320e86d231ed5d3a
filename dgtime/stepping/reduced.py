"""The scheme in the coordinates of the subspace that a model's earlier runs have found.

For a linear problem that subspace depends little on the orders and the scalar coefficients. So
the same scheme runs with short rows and small matrices, history included, at a cost that does not
depend on the mesh. Each step's residual in the full problem is checked through a `Sketch`. A step
that fails is solved in full, which enlarges the subspace.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from dgtime.parallel import total
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.subspace import Subspace
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver
from dgtime.spatial.operators import Operator, Operators
from dgtime.spatial.store import remembered
from dgtime.spatial.vectors import row_norms
from dgtime.stepping.balance import Terms
from dgtime.stepping.coordinates import Coordinates, orthonormal
from dgtime.stepping.scheme import Scheme, Trial
from dgtime.stepping.sketch import Sketch
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array

# A step that fails is solved this much better than it needs, so that its like pass in later runs.
HEADROOM = 10


def cheapest(scheme: Scheme) -> Scheme:
    """The scheme in coordinates, if an earlier run has left a subspace that can hold this one."""
    subspace = scheme.linear.subspace
    if subspace is None or not subspace.size or scheme.reaction or scheme.scales:
        return scheme
    load, values = scheme.load.shapes, scheme.boundary.values.shapes
    if load is None or values is None:
        return scheme
    # The data may not fit beside what is there. The full solver will then start a new subspace.
    if not scheme.operators.dissipative or subspace.size + len(scheme.starts) >= subspace.capacity:
        return scheme
    return ReducedScheme(scheme, load, values)


class ReducedScheme(Scheme):
    """A row holds a function's `Coordinates`. A load's row holds its products with the same
    functions, then with the sketch's vectors, then with each outlet's share.
    """

    def __init__(self, full: Scheme, load: Array, values: Array) -> None:
        """`load` and `values` are the shapes in space of the load and the boundary values."""
        vars(self).update(vars(full))
        self._full, self._subspace = full, full.linear.subspace
        operators, fixed, weights = full.operators, full.boundary.fixed, full.operators.weights
        self._sketch = remembered(
            "sketch",
            full.space,
            full.linear,
            lambda: Sketch(operators, fixed, full.linear.preconditioner),
            alone=True,
        )
        starts = full.starts
        self._lifts = orthonormal(
            operators.comm,
            np.vstack([starts[:, fixed], values]),
            weights[fixed],
        )
        tolerance = self._budget.factor_solve / HEADROOM
        self._load, self._values = (
            load,
            total(operators.comm, (values * weights[fixed]) @ self._lifts.T),
        )
        # With the constant among the test functions, Galerkin's method conserves by itself.
        for row in [*starts, np.ones(len(weights))] if full.conservation else starts:
            remembered(
                "in the subspace",
                full.space,
                [self._subspace, self._subspace.generation, row, tolerance],
                partial(self._include, row, tolerance),
            )
        self.conservation = None
        self._generation = self._subspace.generation
        self.start_from(self._project().tested(starts * weights))

    def solve_with(self, interval: Interval, terms: Terms, goal: Goal) -> Trial:
        if not self.coordinates:
            return super().solve_with(interval, terms, goal)
        with suppress(_Doubt):
            return super().solve_with(interval, terms, goal)
        reference = self._in_full(self.coordinates, interval, terms, goal)
        if self._subspace.generation == self._generation:
            coordinates = self._project()
            with suppress(_Doubt):
                trial = super().solve_with(interval, terms, Goal(np.inf, 1.0))
                error = self._full.operators.norms(
                    coordinates.expanded(trial.change) - reference.change
                )
                size = float(np.linalg.norm(trial.change))
                if np.linalg.norm(error) <= self._tightened(goal, interval).allowed(size):
                    return trial
        self._leave(self.coordinates)
        return reference

    def _in_full(
        self, coordinates: Coordinates, interval: Interval, terms: Terms, goal: Goal
    ) -> Trial:
        """The same step with all the unknowns. Its solver enlarges the subspace, or empties it."""
        full = self._full
        full.released, full.time_operators.latest = self.released, self.expanded(self.latest)
        known = [replace(part, rows=coordinates.expanded(part.rows)) for part in terms.known]
        closer = Goal(goal.tolerance / HEADROOM, goal.scale)
        return full.solve_with(interval, replace(terms, known=known), closer)

    def _leave(self, coordinates: Coordinates) -> None:
        """Go on with all the unknowns, since the subspace does not hold the solution."""
        values, rows = self.time_operators.state()
        whole = {name: coordinates.expanded(part) for name, part in rows.items()}
        self._full.time_operators.restore(values, whole)
        vars(self).update(vars(self._full), coordinates=None)

    def _include(self, row: Array, tolerance: float) -> None:
        """Add the free part of this function to the subspace, unless it nearly lies there."""
        operators, basis = self._full.operators, self._subspace.basis
        row = row.copy()
        row[self._full.boundary.fixed] = 0
        rest = row - total(operators.comm, basis @ (row * operators.weights)) @ basis
        size, missing = operators.norms(np.array([row, rest]))
        if missing > tolerance * size:
            self._subspace.add(rest)

    def _project(self) -> Coordinates:
        """Put small parts in place of the scheme's own, for the subspace as it is now."""
        full, subspace, lifts = self._full, self._subspace, self._lifts
        operators, fixed, vectors = full.operators, full.boundary.fixed, self._sketch.vectors
        first = len(lifts) + subspace.capacity
        sketched = slice(first, first + len(vectors))
        width = sketched.stop + len(full.outlets)
        self.coordinates = coordinates = Coordinates(
            operators.comm, fixed, lifts, subspace.basis, width
        )
        shares = np.array([outlet.share for outlet in full.outlets.values()])

        def as_loads(rows: Array) -> Array:
            result = coordinates.tested(rows).copy()
            result[:, sketched] = total(operators.comm, rows @ vectors.T)
            if full.outlets:
                result[:, sketched.stop :] = total(operators.comm, rows @ shares.T)
            return result

        free, prescribed = coordinates.free, coordinates.prescribed
        transposes = np.zeros((len(operators.items), width, width))
        transposes[:, free, free] = subspace.matrices.swapaxes(1, 2)
        transposes[:, free, sketched] = self._sketch.of_images(subspace).swapaxes(0, 1)
        lifted = np.zeros((len(lifts), operators.layout.owned))
        lifted[:, fixed] = lifts
        for transpose, item in zip(transposes, operators.items, strict=True):
            transpose[prescribed] = as_loads(operators.apply(item, lifted))
        self.operators = _SmallOperators(operators, transposes)
        self.linear = _SmallSolver(subspace, self._sketch, free, sketched)
        self.load = full.load.with_shapes(as_loads(self._load))
        self.boundary = copy.copy(full.boundary)
        self.boundary.fixed = prescribed
        self.boundary.values = full.boundary.values.with_shapes(self._values)
        self.outlets = {}
        for slot, (name, outlet) in enumerate(full.outlets.items(), sketched.stop):
            small = self.outlets[name] = copy.copy(outlet)
            small.comm, small.share = MPI.COMM_SELF, np.eye(1, width, slot)[0]
            small.functionals = coordinates.tested(outlet.functionals)
        return coordinates


class _Doubt(Exception):
    """The sketch cannot vouch for the solution in the subspace."""


class _SmallOperators(Operators):
    def __init__(self, full: Operators, transposes: Array) -> None:
        vars(self).update(vars(full))
        self._transposes = dict(zip(full.items, transposes, strict=True))

    def apply(self, operator: Operator, rows: Array) -> Array:
        return rows @ self._transposes[operator]

    def norms(self, rows: Array) -> Array:
        return row_norms(MPI.COMM_SELF, rows)


class _SmallSolver(LinearSolver):
    def __init__(self, subspace: Subspace, sketch: Sketch, free: slice, sketched: slice) -> None:
        self._subspace, self._sketch, self._free, self._sketched = subspace, sketch, free, sketched

    def begin(self, longest: Array, statistics: Statistics) -> None:
        """It serves one run."""

    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        solution = np.zeros(rhs.shape)
        try:
            solution[:, self._free] = self._subspace.solve(system.blocks, rhs[:, self._free])
        except np.linalg.LinAlgError:
            raise _Doubt from None
        products = (rhs - system.apply(solution))[:, self._sketched]
        allowed = goal.allowed(float(np.linalg.norm(solution)))
        if not self._sketch.error(system.blocks, products) <= allowed:
            raise _Doubt
        return solution
