"""Matrices on an interval, numbered along it so that they are banded. Each rank holds them all."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array


class TooWide(Exception):
    """A matrix has entries outside the band."""


class Band:
    """The numbering of the free unknowns, and the half-width `width` that it gives.

    The band holds the operators' matrices, and any `further` ones.
    """

    def __init__(
        self, operators: Operators, fixed: np.ndarray, further: Sequence[PETSc.Mat] = ()
    ) -> None:
        self._comm, layout = operators.comm, operators.layout
        self._counts = self._comm.allgather(layout.owned)
        self._first = sum(self._counts[: self._comm.rank])
        self._size = layout.size
        own = [item.matrix for item in (operators.mass, *operators.items)]
        entries = [self._entries(matrix) for matrix in (*own, *further)]
        rows, columns, _ = map(np.concatenate, zip(*entries, strict=True))
        order = _along_the_graph(rows, columns, layout.size)
        is_free = np.ones(layout.size, dtype=bool)
        is_free[np.concatenate(self._comm.allgather(fixed + self._first))] = False
        self._order = order[is_free[order]]
        self.size = len(self._order)
        self._place = np.full(layout.size, -1)
        self._place[self._order] = np.arange(self.size)
        offsets = (self._place[rows] - self._place[columns])[is_free[rows] & is_free[columns]]
        self.width = int(np.abs(offsets).max(initial=0))

    def columns(self, matrix: PETSc.Mat) -> Array:
        """result[j, width + i − j] is the entry (i, j), as LAPACK stores it."""
        rows, columns, values = self._entries(matrix)
        rows, columns = self._place[rows], self._place[columns]
        kept = (rows >= 0) & (columns >= 0)
        if np.abs(rows - columns).max(initial=0, where=kept) > self.width:
            raise TooWide
        result = np.zeros((self.size, 2 * self.width + 1))
        result[columns[kept], (self.width + rows - columns)[kept]] = values[kept]
        return result

    def gather(self, rows: Array) -> Array:
        """Rows of owned unknowns as rows of all free ones, in the band's order."""
        whole = rows if self._comm.size == 1 else np.hstack(self._comm.allgather(rows))
        return whole[:, self._order]

    def scatter(self, rows: Array) -> Array:
        whole = np.zeros((len(rows), self._size))
        whole[:, self._order] = rows
        owned = whole[:, self._first : self._first + self._counts[self._comm.rank]]
        return np.ascontiguousarray(owned)

    def _entries(self, matrix: PETSc.Mat) -> tuple[np.ndarray, ...]:
        starts, columns, values = matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1) + self._first, np.diff(starts))
        if self._comm.size == 1:
            return rows, columns, values
        pieces = self._comm.allgather((rows, columns, values))
        return tuple(map(np.concatenate, zip(*pieces, strict=True)))


def _along_the_graph(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Cuthill and McKee's order, from an end of each piece. SciPy's may start in the middle."""
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    neighbours = np.diff(graph.indptr)
    pieces = csgraph.connected_components(graph, directed=False)[1]
    order = np.argsort(pieces, kind="stable")
    for _ in range(2):
        last = order[np.flatnonzero(np.diff(pieces[order], append=-1))]
        levels = csgraph.dijkstra(graph, False, last, unweighted=True, min_only=True)
        order = np.lexsort((neighbours, levels, pieces))
    return order
