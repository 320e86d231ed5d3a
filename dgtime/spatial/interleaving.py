"""The matrices of a blocked space, whose species alternate in the vector."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse


def interleaved(matrix: PETSc.Mat, pattern: np.ndarray) -> PETSc.Mat:
    """matrix ⊗ pattern, for a pattern of at most one entry in each row."""
    starts, columns, values = matrix.getValuesCSR()
    count, (tested, tried) = len(pattern), np.nonzero(pattern)
    lengths = np.outer(np.diff(starts), pattern.any(axis=1)).ravel()
    if len(tested) == 1:
        columns = count * columns + tried[0]
    else:
        rows = sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.size[1]))
        rows = rows[np.arange(len(starts) - 1).repeat(len(tested))]
        shifts = np.tile(tried, len(starts) - 1).repeat(np.diff(rows.indptr))
        columns, values = count * rows.indices + shifts, rows.data
    indices = (np.append(0, np.cumsum(lengths)), columns)
    csr = (*(array.astype(PETSc.IntType) for array in indices), values)
    sizes = (len(lengths), count * matrix.size[0])
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=matrix.comm)
