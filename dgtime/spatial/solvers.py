"""PETSc solvers for one matrix in space: a sparse factor, or a GAMG hierarchy."""

from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from dgtime.errors import SolveError, StepFailure
from dgtime.spatial.options import (
    PREFIX,
    out_of_memory,
    petsc_options,
    reason_name,
    with_environment,
)
from dgtime.spatial.vectors import Layout, largest
from dgtime.temporal.legendre import Array

PACKAGE = "pc_factor_mat_solver_type"
NATIVE_FACTOR = {PACKAGE: "petsc", "pc_factor_mat_ordering_type": "nd"}
FACTORS, MULTIGRID = ("lu", "cholesky"), ("gamg", "hypre", "ml", "mg")
# Up to these many unknowns, by dimension, a factor is faster than multigrid.
LARGEST_FACTOR = {1: np.inf, 2: 3_000_000, 3: 15_000}
HIGH_DEGREE, LARGEST_HIGH_DEGREE_FACTOR = 3, 100_000  # from this degree on, GAMG is slow
# PETSc's own factor solves four times faster, but MUMPS makes a large one much sooner.
LARGEST_NATIVE_FACTOR = {1: np.inf, 2: 20_000, 3: 2_000}
MOST_CYCLES, MOST_SWEEPS = 300, 10_000  # of multigrid, and of a weaker preconditioner
# A weak preconditioner's residual hides the smooth part of the error, until it is this small.
LOOSEST_FOR_SWEEPS = 1e-6
MUMPS_SHORT_OF_WORKSPACE, MUMPS_SHORT_OF_MEMORY = (-8, -9), (-5, -7, -13, -19)


def parallel_factor_package() -> str:
    packages = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    return packages[0] if packages else "petsc"


@cache
def reserve_blas_buffers() -> None:
    """OpenBLAS ends the process if its first call finds no memory, as after a large factor.

    NumPy, SciPy and PETSc may each have their own.
    """
    np.linalg.inv(np.eye(2))
    lapack.dpotrf(np.eye(2))
    dense = PETSc.Mat().createDense(128, array=np.eye(128), comm=MPI.COMM_SELF)
    dense.matMult(dense).destroy()  # a smaller product takes no buffer
    dense.destroy()


def check_factor(pc: PETSc.PC, comm: MPI.Comm) -> None:
    """Raise on every rank why a factor failed on any. PETSc only sets a flag."""
    reasons = PETSc.PC.FailedReason
    found = set(comm.allgather(pc.getFailedReason())) - {reasons.NOERROR}
    if not found:
        return
    code = _mumps_status(pc)
    if reasons.FACTOR_OUTMEMORY in found or code in MUMPS_SHORT_OF_MEMORY:
        raise out_of_memory()
    if found & {reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT}:
        raise StepFailure("the coupled system is singular")
    cause = f"MUMPS error {code}" if code else reason_name(reasons, min(found))
    raise SolveError(f"PETSc could not set up pc_type {pc.getType()} ({cause})")


def _mumps_status(pc: PETSc.PC) -> int:
    is_mumps = pc.getType() in FACTORS and pc.getFactorSolverType() == "mumps"
    return int(pc.getFactorMatrix().getMumpsInfog(1)) if is_mumps else 0


class SpatialSolver:
    """Solves with a matrix whose `fixed` rows and columns are replaced by the identity's.

    Where conjugate gradients fail, as on an indefinite matrix, GMRES takes over, and then a factor.
    The matrix may fall apart into so many equal `pieces`, whose size then chooses the solver.
    """

    def __init__(
        self,
        layout: Layout,
        dimension: int,
        fixed: np.ndarray,
        symmetric: bool,
        options: Mapping[str, Any] | None = None,
        pieces: int = 1,
    ) -> None:
        self._layout, self._fixed, self._symmetric = layout, fixed, symmetric
        self._defaults = _default_options(layout, dimension, symmetric, pieces)
        self._given = {
            key: value
            for key, value in with_environment(options or {}).items()
            if not key.startswith(("ksp_", "snes_"))
        }
        self._reports_unread = options is not None
        self._ksp = self._new_ksp(PREFIX)
        self._matrix: PETSc.Mat | None = None
        self._unit = 1.0
        self.tally: Any = SimpleNamespace(solves=0)  # counts solves and cycles
        may_change = not self._given and layout.comm.size == 1 and dimension == 2
        may_change &= layout.size <= 20 * pieces * LARGEST_NATIVE_FACTOR[2]
        may_change &= self._defaults[PACKAGE] != "petsc"
        # The number of solves after which a native factor would have paid for itself.
        self._patience = (layout.size / pieces) ** 0.5 / 5 if may_change else np.inf

    @property
    def is_factor(self) -> bool:
        return self._ksp.getPC().getType() in FACTORS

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
        self.tally.solves += len(rows)
        self._patience -= len(rows) == 1  # MUMPS is as fast for several at once
        if self._patience < 0:
            self._start_again(NATIVE_FACTOR)
        pc = self._ksp.getPC()
        if not (self.is_factor and pc.getFactorSolverType() == "mumps"):
            return self._finished(self._layout.apply(pc.apply, rows))
        try:
            if len(rows) > 1:
                return self._finished(self._layout.apply_at_once(pc.matApply, rows))
            return self._finished(self._layout.apply(pc.apply, rows))
        except PETSc.Error as error:
            if _mumps_status(pc) in MUMPS_SHORT_OF_MEMORY:  # its solves allocate too
                raise out_of_memory() from error
            raise

    def solve(self, rows: Array, tolerance: float) -> Array:
        while not self.is_factor:
            multigrid = self._ksp.getPC().getType() in MULTIGRID
            self._ksp.setTolerances(
                rtol=tolerance if multigrid else min(tolerance, LOOSEST_FOR_SWEEPS),
                atol=1e-300,
                max_it=MOST_CYCLES if multigrid else MOST_SWEEPS,
            )
            try:
                return self._finished(self._layout.apply(self._iterate, rows))
            except SolveError:
                if largest(self._layout.comm, rows) == np.inf or not self._fall_back():
                    raise
        return self.precondition(rows)

    def _fall_back(self) -> bool:
        """Turn to a sturdier solver, if there is one."""
        if self._ksp.getType() == "cg":
            self._ksp.setType("gmres")
            return True
        if self._layout.comm.size > 1 and self._defaults[PACKAGE] == "petsc":
            return False
        self._start_again({"pc_type": "lu"})
        return True

    def _new_ksp(self, prefix: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._layout.comm)
        ksp.setType("cg" if self._symmetric else "gmres")
        ksp.getPC().setOptionsPrefix(prefix)
        return ksp

    def _start_again(self, changes: Mapping[str, Any]) -> None:
        """Set up another solver, under a prefix that the user's options do not reach."""
        self._ksp.destroy()
        self._ksp, self._given, self._patience = self._new_ksp(f"{PREFIX}own_"), {}, np.inf
        self._defaults.update(changes)
        self._set_up()

    def _set_up(self) -> None:
        pc, comm = self._ksp.getPC(), self._layout.comm
        self._ksp.setOperators(self._matrix)
        own = pc.getOptionsPrefix().removeprefix(PREFIX)
        defaults = {own + key: value for key, value in self._defaults.items()}
        with petsc_options(defaults, self._given, comm if self._reports_unread else None):
            pc.setFromOptions()
            self._ksp.setUp()
            pc.setUpOnBlocks()
        self._reports_unread = False
        room = self._defaults["mat_mumps_icntl_14"]
        if _mumps_status(pc) in MUMPS_SHORT_OF_WORKSPACE and room < 1000:
            self._start_again({"mat_mumps_icntl_14": 4 * room})
        else:
            check_factor(pc, comm)

    def _finished(self, results: Array) -> Array:
        results[:, self._fixed] = 0  # a multigrid cycle leaks into these rows
        results /= self._unit
        return results

    def _iterate(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._ksp.solve(rhs, solution)
        self.tally.solves += self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise SolveError(f"the linear solver diverged ({name})")


def fits_a_factor(layout: Layout, dimension: int) -> bool:
    least = LARGEST_HIGH_DEGREE_FACTOR if layout.degree >= HIGH_DEGREE else 0
    return bool(layout.size <= max(LARGEST_FACTOR[dimension], least))


def _default_options(
    layout: Layout, dimension: int, symmetric: bool, pieces: int
) -> dict[str, Any]:
    native = layout.comm.size == 1 and layout.size <= pieces * LARGEST_NATIVE_FACTOR[dimension]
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
