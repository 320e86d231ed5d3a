"""The paper's projections in time: Q_τ f, Q_τ R_h u, and θ = U − Q_τ R_h u."""

from collections.abc import Callable, Iterable

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from numpy.polynomial import Legendre
from numpy.typing import ArrayLike

from dgtime.analysis.exact import Exact, ExactSolution
from dgtime.analysis.norms import space_of
from dgtime.spatial.facets import exterior_facets, facet_dofs
from dgtime.spatial.jit import interpolant
from dgtime.spatial.projection import Ritz
from dgtime.spatial.vectors import assemble_vector, owned_count, owned_values, row_norms
from dgtime.stepping.step import Step
from dgtime.temporal import quadrature
from dgtime.temporal.grid import Grid, Interval
from dgtime.temporal.legendre import Array


def radau_projection(function: Callable[[Array], ArrayLike], grid: Grid) -> list[Legendre]:
    """Q_τ f, as a polynomial for each interval. `function` maps an array of times to numbers.

    Q_τ f equals f at each interval's end, and has its moments up to degree m − 1. f may be
    singular at t = 0.
    """

    def column(times: Array) -> Array:
        return np.broadcast_to(function(times), times.shape)[:, None]

    return [
        Legendre(quadrature.radau_projection(column, each)[:, 0], domain=(each.start, each.end))
        for each in grid.intervals()
    ]


def space_time_projection(space: fem.FunctionSpace, grid: Grid, exact: Exact) -> list[Step]:
    """Q_τ R_h u, as steps like those of a run. R_h keeps u's own values on the boundary."""
    project = _Projector(space, exact)
    return [Step(space, each, each.start, project(each), {}) for each in grid.intervals()]


def projected_error(steps: Iterable[Step], exact: Exact) -> list[Step]:
    """The paper's θ = U − Q_τ R_h u, as steps on the intervals of U."""
    space, steps = space_of(steps)
    project = _Projector(space, exact)
    theta = []
    for step in steps:
        interval = Interval(0.0, step.start, step.length, step.degree, step.end)
        theta.append(Step(space, interval, step.start, step.coefficients - project(interval), {}))
    return theta


class _Projector:
    """Q_τ and R_h commute, so Q_τ acts on the data of R_h: an interval costs m + 1 solves."""

    def __init__(self, space: fem.FunctionSpace, exact: Exact) -> None:
        self._space = space
        self._exact = ExactSolution(space.mesh, exact)
        self._nodal = fem.Function(space)
        self._expression = interpolant(self._exact.expression, space)
        self._ritz = Ritz(space, facet_dofs(space, exterior_facets(space.mesh)))
        self._load = self._ritz.load(self._exact.expression, self._nodal)
        self._rule = quadrature.Rule(1e-13, spare_points=12, norms=self._norms)

    def __call__(self, interval: Interval) -> Array:
        moments = quadrature.integrate(self._data, interval, rule=self._rule, name="exact").moments
        end = self._data(interval.end, np.zeros(1))[0]
        nodal, load = np.hsplit(quadrature.match_end(moments, end, interval.length), 2)
        return nodal + self._ritz.corrections(load)

    def _data(self, origin: float, offsets: Array) -> Array:
        """A row for each time: u's nodal interpolant, then the load of what that misses."""
        rows = []
        for t in origin + offsets:
            self._exact.set_time(t)
            self._nodal.interpolate(self._expression)
            self._nodal.x.scatter_forward()
            load = assemble_vector(self._load, self._space)
            rows.append(np.concatenate([owned_values(self._nodal), load]))
        return np.array(rows)

    def _norms(self, rows: Array) -> Array:
        """Only the interpolant steers the quadrature: the load is a difference, with its noise."""
        return row_norms(self._space.mesh.comm, rows[:, : owned_count(self._space)])
