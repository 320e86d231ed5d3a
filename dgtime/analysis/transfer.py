"""Carrying a function from one mesh to another mesh of the same domain."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dgtime.errors import InputError
from dgtime.stepping.step import Step


class Transfer:
    """Interpolation from `source` to `target`; exact where the target space holds the source."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        mesh = target.mesh
        self._cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype="i4")
        extent = mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0), op=MPI.MAX)
        self._points = fem.create_interpolation_data(
            target, source, self._cells, padding=1e-12 * extent
        )
        self._values = fem.Function(source)
        self._check_cover(fem.Function(target))

    def of(self, step: Step) -> Callable[[float, fem.Function], None]:
        """The step, as it evaluates into a function of the target space."""

        def evaluate(t: float, out: fem.Function) -> None:
            step(t, self._values)
            self._interpolate(out)

        return evaluate

    def _interpolate(self, out: fem.Function) -> None:
        out.interpolate_nonmatching(self._values, self._cells, self._points)
        out.x.scatter_forward()

    def _check_cover(self, out: fem.Function) -> None:
        """DOLFINx leaves a zero at each point that it does not find."""
        self._values.x.array[:] = 1
        self._interpolate(out)
        if out.function_space.mesh.comm.allreduce(bool(np.any(out.x.array < 0.5)), op=MPI.LOR):
            raise InputError(
                "reference has a mesh that reaches outside a run's mesh. Both must fill the same "
                "domain, as a mesh and its refinement do."
            )
