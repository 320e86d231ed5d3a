"""Means over the cells around each unknown: local sizes that do not vanish at a zero of u."""

import numpy as np
import ufl
from dolfinx import fem, la

from dgtime.spatial.jit import compile_form
from dgtime.spatial.species import all_species
from dgtime.spatial.vectors import as_function, owned_count
from dgtime.temporal.legendre import Array


class Patches:
    """Arrays by cell have a row for each owned cell, and a column for each species."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._function = space, fem.Function(space)
        topology = space.mesh.topology
        self._cells = topology.index_map(topology.dim).size_local
        self._unknowns = [s.dofs[s.space.dofmap.list[: self._cells]] for s in all_species(space)]
        self._sums = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        self._counts = self._sum_around(np.ones((self._cells, len(self._unknowns))))

    def mean(self, by_cell: Array) -> Array:
        return self._sum_around(by_cell) / self._counts

    def smoothed(self, values: Array) -> Array:
        """The mean of these nodal values around each unknown."""
        local = as_function(self._space, values, self._function).x.array
        return self.mean(np.transpose([local[cells].mean(axis=1) for cells in self._unknowns]))

    def _sum_around(self, by_cell: Array) -> Array:
        sums = self._sums.array
        sums[:] = 0
        for cells, column in zip(self._unknowns, by_cell.T, strict=True):
            sums += np.bincount(cells.ravel(), np.repeat(column, cells.shape[1]), len(sums))
        self._sums.scatter_reverse(la.InsertMode.add)
        return sums[: owned_count(self._space)].copy()


class CellMeans:
    """The mean of f in each cell, from the linear form ∫ f·v.

    The space's own basis functions change sign, so they could give a steep sink the wrong one.
    """

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace) -> None:
        test, mesh = form.arguments()[0], space.mesh
        constants = fem.functionspace(
            mesh, ("DG", 0, test.ufl_shape) if test.ufl_shape else ("DG", 0)
        )
        self._form = compile_form(ufl.replace(form, {test: ufl.TestFunction(constants)}))
        self._cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self._rows, self._species = constants.dofmap.list[: self._cells, 0], len(all_species(space))
        volumes = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))) * ufl.dx
        self._volumes = fem.assemble_vector(compile_form(volumes)).array[self._rows, None]

    def __call__(self) -> Array:
        integrals = fem.assemble_vector(self._form)
        integrals.scatter_reverse(la.InsertMode.add)
        means = integrals.array.reshape(-1, self._species)[self._rows] / self._volumes
        return np.nan_to_num(means, posinf=0, neginf=0)
