"""PETSc solvers for one matrix in space: a sparse factor, or a GAMG hierarchy."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgtime.errors import SolveError
from dgtime.spatial.vectors import Layout, largest
from dgtime.temporal.legendre import Array

PREFIX = "dgtime_"
PACKAGE = "pc_factor_mat_solver_type"
NATIVE_FACTOR = {PACKAGE: "petsc", "pc_factor_mat_ordering_type": "nd"}
# Up to these many unknowns, by dimension, a factor is faster than multigrid.
LARGEST_FACTOR = {1: np.inf, 2: 3_000_000, 3: 15_000}
# PETSc's own factor solves four times faster, but MUMPS makes a large one much sooner.
LARGEST_NATIVE_FACTOR = {1: np.inf, 2: 20_000, 3: 2_000}


@contextmanager
def petsc_options(options: Mapping[str, Any]) -> Iterator[None]:
    """Put options under dgtime's prefix for a while, and leave PETSc's database as it was."""
    database = PETSc.Options(PREFIX)
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def parallel_factor_package() -> str:
    packages = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    return packages[0] if packages else "petsc"


class SpatialSolver:
    """Solves with a matrix whose `fixed` rows and columns are replaced by the identity's."""

    def __init__(
        self,
        layout: Layout,
        dimension: int,
        fixed: np.ndarray,
        symmetric: bool,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._layout, self._fixed, self._symmetric = layout, fixed, symmetric
        self._options = {**_default_options(layout, dimension, symmetric), **(options or {})}
        self._ksp = self._new_ksp()
        self._matrix: PETSc.Mat | None = None
        self._unit = 1.0
        self.applications = 0
        may_change = not options and layout.comm.size == 1 and dimension == 2
        may_change &= layout.size <= 20 * LARGEST_NATIVE_FACTOR[2]
        may_change &= self.is_factor and self._options[PACKAGE] != "petsc"
        # The number of solves after which a native factor would have paid for itself.
        self._patience = layout.size**0.5 / 5 if may_change else np.inf

    @property
    def is_factor(self) -> bool:
        return self._options["pc_type"] in ("lu", "cholesky")

    def set_matrix(self, matrix: PETSc.Mat) -> None:
        """Take `matrix` over. Later ones have its pattern, so that only the numbers are redone."""
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        # PETSc's thresholds are absolute, and a cell's mass matrix in SI units is below them.
        self._unit = largest(self._layout.comm, matrix.getDiagonal().array) or 1.0
        matrix.scale(1 / self._unit)
        matrix.zeroRowsColumns(self._fixed + matrix.getOwnershipRange()[0])
        if self._matrix is None:
            self._matrix = matrix
            matrix.setOptionsPrefix(PREFIX)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
            matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        self._set_up()

    def multiply(self, rows: Array) -> Array:
        return self._layout.apply(self._ksp.getOperators()[0].mult, rows) * self._unit

    def precondition(self, rows: Array) -> Array:
        """One solve with the factor, or one multigrid cycle, for each row."""
        self.applications += len(rows)
        self._patience -= len(rows) == 1  # MUMPS is as fast for several at once
        if self._patience < 0:
            self._ksp.destroy()
            self._options.update(NATIVE_FACTOR)
            self._ksp, self._patience = self._new_ksp(), np.inf
            self._set_up()
        pc = self._ksp.getPC()
        if len(rows) > 1 and self.is_factor and self._options[PACKAGE] == "mumps":
            return self._finished(self._layout.apply_at_once(pc.matApply, rows))
        return self._finished(self._layout.apply(pc.apply, rows))

    def solve(self, rows: Array, tolerance: float) -> Array:
        if self.is_factor:
            return self.precondition(rows)
        self._ksp.setTolerances(rtol=tolerance, atol=1e-300, max_it=2000)
        return self._finished(self._layout.apply(self._iterate, rows))

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._layout.comm)
        ksp.setType("cg" if self._symmetric else "gmres")
        ksp.getPC().setOptionsPrefix(PREFIX)
        return ksp

    def _set_up(self) -> None:
        self._ksp.setOperators(self._matrix)
        try:
            with petsc_options(self._options):
                self._ksp.getPC().setFromOptions()
                self._ksp.setUp()
                self._ksp.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            raise SolveError(
                f"PETSc could not set up pc_type {self._options['pc_type']} "
                f"(error code {error.ierr}); check the PETSc options and the free memory"
            ) from error

    def _finished(self, results: Array) -> Array:
        results[:, self._fixed] = 0  # a multigrid cycle leaks into these rows
        results /= self._unit
        return results

    def _iterate(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._ksp.solve(rhs, solution)
        self.applications += self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolveError(f"the linear solver diverged ({name})")


def fits_a_factor(layout: Layout, dimension: int) -> bool:
    return bool(layout.size <= LARGEST_FACTOR[dimension])


def _default_options(layout: Layout, dimension: int, symmetric: bool) -> dict[str, Any]:
    native = layout.comm.size == 1 and layout.size <= LARGEST_NATIVE_FACTOR[dimension]
    package = "petsc" if native else parallel_factor_package()
    possible = layout.comm.size == 1 or package != "petsc"
    factor = "cholesky" if symmetric and package != "superlu_dist" else "lu"
    return {
        "pc_type": factor if possible and fits_a_factor(layout, dimension) else "gamg",
        PACKAGE: package,
        "pc_factor_zeropivot": 1e-100,  # a graded mesh has small pivots that are sound
        # Squaring the graph of P2 in 3D takes a third of a run, on any number of ranks.
        "pc_gamg_aggressive_square_graph": False,
        "mat_mumps_icntl_7": 2,  # minimum fill: a nested dissection takes longer than it saves
        "mat_mumps_icntl_14": 50,  # room for pivoting, in percent
        **(NATIVE_FACTOR if native else {}),
    }
