"""Short rows that stand for functions in a subspace, in place of all their unknowns."""

from mpi4py import MPI

import numpy as np

from dgtime.parallel import total
from dgtime.spatial.vectors import row_norms
from dgtime.temporal.budget import ROUND_OFF
from dgtime.temporal.legendre import Array
from dgtime.temporal.products import combine


class Coordinates:
    """A row holds the coordinates in `lifts`, then those in `basis`, then zeros up to `width`.

    The lifts are given on the `fixed` unknowns, where the basis is 0. Together they are orthonormal
    in the lumped mass. Rows stay valid when the basis grows, and are the same on all ranks.
    """

    def __init__(
        self, comm: MPI.Comm, fixed: np.ndarray, lifts: Array, basis: Array, width: int
    ) -> None:
        self._comm, self._fixed, self._lifts, self._basis = comm, fixed, lifts, basis
        self.width = width
        self.prescribed = np.arange(len(lifts), dtype=np.int32)
        self.free = slice(len(lifts), len(lifts) + len(basis))
        self._last: tuple[Array, Array] | None = None

    def expanded(self, rows: Array) -> Array:
        """The owned unknowns of the functions with these coordinates."""
        result = combine(np.ascontiguousarray(rows[:, self.free]), self._basis)
        result[:, self._fixed] = rows[:, self.prescribed] @ self._lifts
        return result

    def tested(self, functionals: Array) -> Array:
        """Each functional's value on each lift and basis vector, as a row. Collective."""
        if self._last is None or self._last[0] is not functionals:
            result = np.zeros((len(functionals), self.width))
            result[:, self.prescribed] = functionals[:, self._fixed] @ self._lifts.T
            result[:, self.free] = functionals @ self._basis.T
            self._last = functionals, total(self._comm, result)
        return self._last[1]


def orthonormal(comm: MPI.Comm, rows: Array, weights: Array) -> Array:
    """A basis of the rows' span, by Gram and Schmidt's method done twice."""
    basis = rows[:0]
    for row in rows:
        rest = row
        for _ in range(2):
            rest = rest - total(comm, basis @ (rest * weights)) @ basis
        size, left = row_norms(comm, np.array([row, rest]), weights)
        if left > ROUND_OFF * size:
            basis = np.vstack([basis, rest / left])
    return basis
