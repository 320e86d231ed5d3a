"""Dirichlet conditions: which unknowns they fix, and to what."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import ArrayLike, NDArray

from dgtime.errors import InputError
from dgtime.parallel import together
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.data import Clock, Data
from dgtime.spatial.jit import interpolant
from dgtime.spatial.separation import ONE, holds
from dgtime.spatial.vectors import owned_count
from dgtime.temporal.legendre import Array

Indices = NDArray[np.int32]


def exterior_facets(mesh: Mesh) -> Indices:
    topology = mesh.topology
    if topology.dim == 1 and mesh.comm.size > 1:
        cells, vertices = (mesh.comm.allreduce(topology.index_map(d).num_ghosts) for d in (1, 0))
        if vertices and not cells:
            raise InputError(
                "space is on an interval mesh without ghost cells, where DOLFINx takes the points "
                "between ranks for boundary. Create it with ghost_mode=GhostMode.shared_facet."
            )
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return exterior_facet_indices(topology)


def checked_facets(name: str, mesh: Mesh, facets: ArrayLike) -> Indices:
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    known = mesh.topology.index_map(dimension)
    with together(mesh.comm):
        given = np.asarray(facets)
        whole = given.dtype.kind in "iu"
        if given.size and not (
            whole and given.min() >= 0 and given.max() < known.size_local + known.num_ghosts
        ):
            raise InputError(
                f"{name} must be indices of facets, as locate_entities_boundary gives."
            )
    if not mesh.comm.allreduce(given.size):
        raise InputError(f"{name} is empty on every rank. Check how the facets were located.")
    return np.unique(given).astype(np.int32)


def facet_dofs(space: fem.FunctionSpace, facets: Indices) -> Indices:
    """The owned unknowns on these facets."""
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return np.unique(dofs[dofs < owned_count(space)])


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
            raise InputError(f"{name} must be a dgtime.Dirichlet, or made by fem.dirichletbc.")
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
