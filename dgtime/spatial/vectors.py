"""The layout of distributed data: arrays whose rows hold a rank's owned unknowns."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from dgtime.parallel import total
from dgtime.spatial.jit import compile_form
from dgtime.temporal.legendre import Array

LARGE = 4_000  # unknowns. With fewer, wrapping rows as a dense matrix costs more than it saves.


def owned_count(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def global_count(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_global * space.dofmap.index_map_bs)


def owned_values(function: fem.Function) -> Array:
    return function.x.array[: owned_count(function.function_space)]


def as_function(
    space: fem.FunctionSpace, values: Array, out: fem.Function | None = None
) -> fem.Function:
    function = fem.Function(space, name="u") if out is None else out
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def assemble_vector(compiled: Any, space: fem.FunctionSpace) -> Array:
    vector = fem.assemble_vector(compiled)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_count(space)]


def assemble_matrix(form: ufl.Form) -> PETSc.Mat:
    matrix = fem_petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude on any rank. It is infinite if any value is NaN."""
    own = max(values.max(initial=0), -values.min(initial=0))
    return float(total(comm, np.inf if np.isnan(own) else own, MPI.MAX))


class Layout:
    """Lends rows of NumPy arrays to PETSc, with no copy."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.comm: MPI.Comm = space.mesh.comm
        self.owned = owned_count(space)
        self.size = global_count(space)
        self.degree: int = space.ufl_element().degree
        self._source = PETSc.Vec().createMPI((self.owned, self.size), comm=self.comm)
        self._target = self._source.duplicate()
        self.scratch = self._source.duplicate()

    def apply(self, operation: Any, rows: Array) -> Array:
        """`operation(x, y)`, such as a matrix's `mult`, for each row x."""
        rows = np.ascontiguousarray(rows)
        results = np.zeros(rows.shape)
        source, target = self._source, self._target
        for row, result in zip(rows, results, strict=True):
            source.placeArray(row)
            target.placeArray(result)
            try:
                operation(source, target)
            finally:
                source.resetArray()
                target.resetArray()
        return results

    def multiply(self, matrix: PETSc.Mat, rows: Array) -> Array:
        """The matrix times each row. One pass over a large matrix serves several rows."""
        if len(rows) > 1 and self.size >= LARGE and self.comm.size == 1:
            return self.apply_at_once(matrix.matMult, rows)
        return self.apply(matrix.mult, rows)

    def apply_at_once(self, operation: Any, rows: Array) -> Array:
        """`operation(X, Y)` for the dense matrix X whose columns are the rows."""
        results = np.zeros(rows.shape)
        sizes = ((self.owned, self.size), (PETSc.DECIDE, len(rows)))
        source, target = (
            PETSc.Mat().createDense(sizes, array=values.reshape(-1), comm=self.comm)
            for values in (np.ascontiguousarray(rows), results)
        )
        try:
            operation(source, target)
        finally:
            source.destroy()
            target.destroy()
        return results

    def vector(self, blocks: int = 1) -> PETSc.Vec:
        return PETSc.Vec().createMPI((blocks * self.owned, blocks * self.size), comm=self.comm)


def row_norms(comm: MPI.Comm, rows: Array, weights: Array | None = None) -> Array:
    """sqrt(Σ weights · row²) over all ranks, safe from overflow and underflow."""

    def squares(values: Array) -> Array:
        weighted = values if weights is None else values * weights
        return total(comm, np.einsum("ij,ij->i", weighted, values))

    with np.errstate(all="ignore"):
        sums = squares(rows)
        if 1e-200 < sums.max() < 1e200:
            return np.sqrt(sums)
        unit = largest(comm, rows)
        return np.sqrt(squares(rows / unit)) * unit if 0 < unit < np.inf else np.sqrt(sums)
