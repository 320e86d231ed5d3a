"""Carrying a function from one space to another on the same domain."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgtime.errors import InputError
from dgtime.parallel import bounding_box
from dgtime.stepping.step import Step


class Transfer:
    """Interpolation from `source` to `target`; exact where the target space holds the source."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._values = fem.Function(source)
        self._search = None if source.mesh is target.mesh else _Search(source, target)

    def of(self, step: Step) -> Callable[[float, fem.Function], None]:
        """The step, as it evaluates into a function of the target space."""

        def evaluate(t: float, out: fem.Function) -> None:
            step(t, self._values)
            if self._search:
                self._search.interpolate(self._values, out)
            else:
                out.interpolate(self._values)
            out.x.scatter_forward()

        return evaluate


class _Search:
    """Where the nodes of `target` lie in the mesh of `source`."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        mesh = target.mesh
        self._cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype="i4")
        lower, upper = bounding_box(mesh.comm, mesh.geometry.x)
        widths = upper - lower
        self._origin, self._unit = lower, np.where(widths > 0, widths, widths.max())
        padding = 1e-12 * (np.maximum(upper, -lower) / self._unit).max()
        with self._in_unit_box(source.mesh), self._in_unit_box(mesh):
            self._points = fem.create_interpolation_data(
                target, source, self._cells, padding=padding
            )
        self._check_cover(fem.Function(source), fem.Function(target))

    def interpolate(self, values: fem.Function, out: fem.Function) -> None:
        with self._in_unit_box(values.function_space.mesh):
            out.interpolate_nonmatching(values, self._cells, self._points)

    @contextmanager
    def _in_unit_box(self, mesh: Mesh) -> Iterator[None]:
        """DOLFINx's tolerances are absolute: in micrometres it picks a neighbouring cell."""
        nodes = mesh.geometry.x.copy()
        mesh.geometry.x[:] = (nodes - self._origin) / self._unit
        try:
            yield
        finally:
            mesh.geometry.x[:] = nodes

    def _check_cover(self, ones: fem.Function, out: fem.Function) -> None:
        """DOLFINx leaves a zero at each point that it does not find."""
        ones.x.array[:] = 1
        self.interpolate(ones, out)
        out.x.scatter_forward()
        if out.function_space.mesh.comm.allreduce(bool(np.any(out.x.array < 0.5)), op=MPI.LOR):
            raise InputError(
                "reference has a mesh that reaches outside a run's mesh. Both must fill the same "
                "domain, as a mesh and its refinement do."
            )
