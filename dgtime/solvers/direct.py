"""The reference solver: assemble the coupled matrix and factorise it, on every interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dgtime.errors import InputError, StepFailure
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver
from dgtime.spatial.options import PREFIX, petsc_options
from dgtime.spatial.solvers import FACTORS, check_factor, parallel_factor_package
from dgtime.spatial.vectors import largest
from dgtime.temporal.legendre import Array


class DirectSolver(LinearSolver):
    is_direct = True

    def __init__(self, options: Mapping[str, Any], statistics: Statistics) -> None:
        self._statistics = statistics
        self._given = {key: value for key, value in options.items() if not key.startswith("snes_")}
        self._defaults = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": parallel_factor_package(),
            "mat_mumps_icntl_14": 200,
        }

    def begin(self, longest: Array, statistics: Statistics) -> None:
        self._statistics = statistics

    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        comm = system.operators.comm
        matrix = _assemble(system)
        ksp = PETSc.KSP().create(comm)
        solution, load = matrix.createVecs()
        try:
            load.array_w[:] = rhs.T.ravel()
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(matrix)
            first = not self._statistics.factorisations
            with petsc_options(self._defaults, self._given, comm if first else None):
                ksp.setFromOptions()
                ksp.solve(load, solution)
            pc = ksp.getPC()
            if pc.getType() not in FACTORS and ksp.getType() == "preonly":
                complaint = f'set pc_type {pc.getType()}, but linear="direct" needs "lu".'
                raise InputError.about("petsc_options", complaint)
            check_factor(pc, comm)
            result = solution.array_r.reshape(-1, len(rhs)).T.copy()
            size = matrix.norm(PETSc.NormType.INFINITY) * largest(comm, result)
        finally:
            for item in (ksp, matrix, solution, load):
                item.destroy()
        self._statistics.factorisations += 1
        self._statistics.solves += 1
        if size == np.inf or largest(comm, rhs - system.apply(result)) > 1e-11 * size:
            raise StepFailure("the linear solver failed (the direct solve left a large residual)")
        return result


def _assemble(system: CoupledSystem) -> PETSc.Mat:
    """Σ A_i ⊗ B_i: an unknown's coefficients lie together, so each rank keeps its own rows."""
    layout, count = system.operators.layout, system.blocks.shape[1]
    terms = [
        (b, item.matrix) for b, item in zip(system.blocks, system.operators.items, strict=True)
    ]
    terms += system.all_pairs()
    local = sparse.csr_matrix((count * layout.owned, count * layout.size))
    for block, matrix in terms:
        rows = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=(layout.owned, layout.size))
        local += sparse.kron(rows, block, format="csr")
    local.sort_indices()
    sizes = (count * layout.owned, count * layout.size)
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    coupled = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=layout.comm)
    coupled.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    fixed = (count * system.fixed[:, None] + np.arange(count)).ravel()
    first = coupled.getOwnershipRange()[0]
    diagonal = largest(layout.comm, local.data)
    coupled.zeroRowsColumns((fixed + first).astype(PETSc.IntType), diagonal)
    return coupled
