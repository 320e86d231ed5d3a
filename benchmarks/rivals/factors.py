"""Sparse factorisations of M + shift·K, real and complex, and the choice among them.

Each class analyses the sparsity once. `factorise(shift)` then returns the function that solves.
"""

import time
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

MUMPS_ORDERINGS = {"minimum fill": 2, "its own choice": 7}  # dgtime takes the first


class Cholesky:
    """L D Lᵀ through PETSc: its own with a given ordering, or that of MUMPS."""

    def __init__(self, system, package, ordering=None):
        self._system = system
        self._solver = PETSc.PC().create(MPI.COMM_SELF)
        self._solver.setType("cholesky")
        self._solver.setFactorSolverType(package)
        self._mumps_ordering = MUMPS_ORDERINGS.get(ordering)
        if ordering and package != "mumps":
            self._solver.setFactorOrdering(ordering)
        self._matrix = None

    def factorise(self, shift):
        self._factorise(shifted(self._system, shift))
        return self._solve

    def _factorise(self, matrix):
        if self._matrix is None:
            self._entries = matrix.data
            self._matrix = as_petsc(matrix)
            self._vectors = self._matrix.createVecs()
            self._solver.setOperators(self._matrix)
            if self._mumps_ordering:
                self._solver.setFactorSetUpSolverType()
                self._solver.getFactorMatrix().setMumpsIcntl(7, self._mumps_ordering)
        else:
            self._entries[:] = matrix.data  # PETSc shares this memory
            self._matrix.assemble()
        self._solver.setUp()

    def _solve(self, right):
        given, solution = self._vectors
        given.array_w[:] = right
        self._solver.apply(given, solution)
        return solution.array_r.copy()


class RealEquivalent(Cholesky):
    """A complex symmetric A as the real symmetric [[Re A, −Im A], [−Im A, −Re A]], by MUMPS."""

    def __init__(self, system, ordering):
        super().__init__(system, "mumps", ordering)

    def factorise(self, shift):
        matrix = shifted(self._system, shift)
        real, imaginary = matrix.data.real, matrix.data.imag
        blocks = np.stack([real, -imaginary, -imaginary, -real], axis=1).reshape(-1, 2, 2)
        self._factorise(sparse.bsr_matrix((blocks, matrix.indices, matrix.indptr)).tocsr())
        return lambda right: self._solve(right.astype(complex).conj().view(float)).view(complex)


class SuperLU:
    """SciPy's real or complex LU in its symmetric mode, on one of PETSc's orderings."""

    def __init__(self, system, ordering):
        self._system = system
        self._order = as_petsc(system.mass).getOrdering(ordering)[0].indices
        entries = system.mass.copy()
        entries.data = np.arange(entries.nnz)
        self._entries = entries[self._order][:, self._order].tocsc()

    def factorise(self, shift):
        matrix = self._entries.copy()
        matrix.data = shifted(self._system, shift).data[self._entries.data]
        factor = splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

        def solve(right):
            solution = np.empty(len(right), dtype=matrix.dtype)
            solution[self._order] = factor.solve(right[self._order])
            return solution

        return solve


class Banded:
    """LAPACK's banded LU, for unknowns that are numbered along an interval."""

    def __init__(self, system):
        self._system = system

    def factorise(self, shift):
        matrix = shifted(self._system, shift).tocoo()
        width = int(np.abs(matrix.row - matrix.col).max())
        band = np.zeros((3 * width + 1, matrix.shape[0]), order="F")
        band[2 * width + matrix.row - matrix.col, matrix.col] = matrix.data
        factor, pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=True)
        return lambda right: lapack.dgbtrs(factor, width, width, right, pivots)[0]


def shifted(system, shift):
    """M + shift·K. Adding the entries keeps the sparsity, which the two matrices share."""
    mass = system.mass
    entries = mass.data + shift * system.stiffness.data
    return sparse.csr_matrix((entries, mass.indices, mass.indptr), shape=mass.shape)


def as_petsc(matrix):
    arrays = (matrix.indptr, matrix.indices, matrix.data)
    return PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=MPI.COMM_SELF)


def candidates(complex_shifts):
    """The factorisations that this PETSc and SciPy offer, by name."""
    orderings = ["nd", "metisnd"] if PETSc.Sys.hasExternalPackage("metis") else ["nd"]
    found = {f"SuperLU, {name}": partial(SuperLU, ordering=name) for name in orderings}
    if not complex_shifts:
        for name in orderings:
            found[f"PETSc Cholesky, {name}"] = partial(Cholesky, package="petsc", ordering=name)
    if PETSc.Sys.hasExternalPackage("mumps"):
        mumps = RealEquivalent if complex_shifts else partial(Cholesky, package="mumps")
        found |= {f"MUMPS, {name}": partial(mumps, ordering=name) for name in MUMPS_ORDERINGS}
    return found


class Catalogue:
    """The measured costs of all the candidates on one sparsity pattern."""

    def __init__(self, system, complex_shifts):
        self._candidates = (
            {"LAPACK's band": Banded} if system.banded else candidates(complex_shifts)
        )
        shift = 0.01 + 0.01j if complex_shifts else 0.01
        self.costs = {
            name: np.min([measure_costs(create, system, shift) for _ in range(2)], axis=0)
            for name, create in self._candidates.items()
        }

    def fastest(self, factorisations, solves):
        """The name and the class of the candidate that does this much work soonest."""
        work = (1, factorisations - 1, solves)
        name = min(self.costs, key=lambda name: np.dot(self.costs[name], work))
        return name, self._candidates[name]


def measure_costs(create, system, shift):
    """The seconds for the first factorisation, for a later one, and for a solve."""
    start = time.perf_counter()
    factors = create(system)
    factors.factorise(shift)
    first = time.perf_counter()
    solve = factors.factorise(2 * shift)
    second = time.perf_counter()
    for _ in range(5):
        solve(system.initial)
    return first - start, second - first, (time.perf_counter() - second) / 5
