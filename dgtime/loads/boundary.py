"""Dirichlet conditions: which unknowns they fix, and to what."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dgtime.errors import InputError
from dgtime.loads.clock import Clock
from dgtime.loads.data import Data
from dgtime.loads.separation import ONE, holds
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.facets import Indices, checked_facets, exterior_facets, facet_dofs
from dgtime.spatial.jit import interpolant
from dgtime.spatial.vectors import owned_count
from dgtime.temporal.legendre import Array


class Boundary:
    """`fixed` lists the owned unknowns that are prescribed, and `values` gives them in time."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._space, self._clock = problem.space, clock
        everywhere = exterior_facets(clock.mesh)
        conditions = problem.dirichlet or ()
        located = [self._locate(index, condition) for index, condition in enumerate(conditions)]
        if problem.dirichlet is None:
            located = [facet_dofs(problem.space, everywhere)]
        winner = np.full(owned_count(problem.space), -1)
        for index, dofs in enumerate(located):
            winner[dofs] = index
        self.fixed = np.flatnonzero(winner >= 0).astype(np.int32)
        self.count = int(clock.mesh.comm.allreduce(len(self.fixed)))
        self.values = Data("the boundary value", clock, len(self.fixed))
        for index, value in enumerate(symbolic_data(problem).boundary_values):
            self._add(conditions[index], value, winner[self.fixed] == index)

    def _locate(self, index: int, condition: Any) -> Indices:
        name = f"dirichlet[{index}]"
        if isinstance(condition, fem.DirichletBC):
            dofs, owned = condition.dof_indices()
            return dofs[:owned]
        if not hasattr(condition, "facets"):
            raise InputError.about(name, "must be a dgtime.Dirichlet, or made by fem.dirichletbc.")
        facets = checked_facets(f"{name}.facets", self._clock.mesh, condition.facets)
        return facet_dofs(self._space, facets)

    def _add(self, condition: Any, value: Any, here: NDArray[np.bool_]) -> None:
        if value is None:
            values = fem.Function(self._space).x.array.copy()
            condition.set(values)
            self.values.add(ONE, np.where(here, values[self.fixed], 0))
            return
        separator = self._clock.separator
        for factor, rest in separator.expression(value):
            if holds(rest, separator.time):
                self.values.add_sampler(self._sampler(self._clock.running(factor * rest), here))
            elif isinstance(rest, ufl.classes.RealValue):
                self.values.add(factor, np.where(here, float(rest), 0.0))
            else:
                self.values.add(factor, self._sampler(rest, here)())

    def _sampler(self, expression: Any, here: NDArray[np.bool_]) -> Callable[[], Array]:
        compiled, function = interpolant(expression, self._space), fem.Function(self._space)
        touching = np.isin(self._space.dofmap.list, self.fixed[here]).any(axis=1)
        cells = np.flatnonzero(touching).astype(np.int32)

        def sample() -> Array:
            function.interpolate(compiled, cells)
            return np.where(here, function.x.array[self.fixed], 0)

        return sample
