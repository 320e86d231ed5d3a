"""A basis of a few functions, with what the coupled system needs to be solved in their span."""

from collections.abc import Sequence

import numpy as np

from dgtime.parallel import total
from dgtime.solvers.projected import ProjectedSystem
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array
from dgtime.temporal.products import combine

# The most vectors. Small systems that fall apart into modes are cheap, and may be larger.
CAPACITY, CAPACITY_WITH_MODES = 80, 120
FIRST_ROOM = 16
DEPENDENT = 1e-10  # a vector of which so little is new lies in the subspace already
CANCELLED = 0.1  # what Gram and Schmidt's method shrinks this much needs a second pass


class Subspace:
    """A basis, orthonormal in the lumped mass, with its images under each matrix."""

    def __init__(self, operators: Operators, fixed: np.ndarray) -> None:
        self._operators, self._fixed, self._comm = operators, fixed, operators.comm
        lowest = [item.diagonal.min(initial=0) for item in operators.items]
        self._has_modes = len(lowest) == 2 and all(item.symmetric for item in operators.items)
        self._has_modes &= not total(self._comm, lowest).any()
        self.capacity = CAPACITY_WITH_MODES if self._has_modes else CAPACITY
        self._matrices = np.empty((len(operators.items), self.capacity, self.capacity))
        self.generation = 0  # how often it was emptied
        self.clear()

    def clear(self) -> None:
        """Views of the old basis stay valid."""
        self.size = 0
        self.generation += 1
        self._basis = np.empty((0, self._operators.layout.owned))
        self._images = np.empty((0, len(self._matrices), self._operators.layout.owned))
        self._projected: ProjectedSystem | None = None

    @property
    def room(self) -> int:
        return self.capacity - self.size

    @property
    def basis(self) -> Array:
        return self._basis[: self.size]

    @property
    def images(self) -> Array:
        """[j, i] is the i-th matrix times the j-th vector, and 0 at the fixed unknowns."""
        return self._images[: self.size]

    @property
    def matrices(self) -> Array:
        return self._matrices[:, : self.size, : self.size]

    def add(self, vector: Array) -> bool:
        return bool(self.extend([vector]))

    def extend(self, vectors: Sequence[Array] | Array) -> list[int]:
        """Add what is new in the vectors, while there is room. Tell which of them were added."""
        if not len(vectors) or self.size == self.capacity:
            return []
        rows = np.array(vectors)
        before = self._operators.norms(rows)
        return self.append(self.remainders(rows), before, DEPENDENT * before)

    def remainders(self, rows: Array) -> Array:
        """The rows less their projections on the subspace, in place."""
        rows -= combine(self.project(rows * self._operators.weights), self.basis)
        return rows

    def append(self, remainders: Array, before: Array, least: Array) -> list[int]:
        """Add the remainders of vectors with the norms `before`, unless `least` or less is new."""
        room = self.room
        rows, kept, norms = self._orthonormal(remainders, least, room)
        if (norms < CANCELLED * before[kept]).any():
            rows, again, _ = self._orthonormal(self.remainders(rows), np.full(len(rows), 0.5), room)
            kept = [kept[index] for index in again]
        if kept:
            self._store(rows)
        return kept

    def project(self, rows: Array, first: int = 0) -> Array:
        """The products of the rows with the basis, from its vector `first` on."""
        return total(self._comm, combine(rows, self.basis[first:].T))

    def expand(self, coordinates: Array) -> Array:
        return combine(coordinates, self.basis)

    def residual(self, blocks: Array, rhs: Array, coordinates: Array) -> Array:
        weights = (blocks @ coordinates).transpose(1, 2, 0).reshape(len(rhs), -1)
        images = self.images.reshape(weights.shape[1], rhs.shape[1])
        result = combine(weights, images)
        return np.subtract(rhs, result, out=result)

    def solve(self, blocks: Array, projected: Array, unused: np.ndarray | None = None) -> Array:
        """The coordinates of the Galerkin solution."""
        if self._projected is None:
            self._projected = ProjectedSystem(self.matrices, self._has_modes)
        return self._projected.solve(blocks, projected, unused)

    def folded(self, blocks: Array, rhs: Array) -> tuple[Array, Array]:
        """An interval's system as the methods above take it."""
        return blocks, rhs

    def to_precondition(self, blocks: Array) -> tuple[Array, float]:
        """The blocks whose inverse yields new vectors, and how much smaller they are than these."""
        return blocks, 1.0

    def _orthonormal(self, rows: Array, least: Array, room: int) -> tuple[Array, list[int], Array]:
        """The rows made orthonormal in place, those that remain, and how much was new in them."""
        weights, norms = self._operators.weights, []
        kept: list[int] = []
        for index, row in enumerate(rows):
            done = rows[: len(kept)]
            for _ in range(2 if kept else 0):
                row -= total(self._comm, done @ (row * weights)) @ done
            norm = self._operators.norms(row[None])[0]
            if norm > least[index] and len(kept) < room:
                np.divide(row, norm, out=rows[len(kept)])
                kept.append(index)
                norms.append(norm)
        return rows[: len(kept)], kept, np.array(norms)

    def _store(self, rows: Array) -> None:
        operators, old, size = self._operators, self.size, self.size + len(rows)
        if size > len(self._basis):
            # Rows that are never written cost no memory, but a cap on addresses counts them.
            room = self.capacity if size > FIRST_ROOM else FIRST_ROOM
            self._basis, self._images = (_with_room(a, room) for a in (self.basis, self.images))
        self._basis[old:size] = rows
        images = self._images[old:size]
        for index, item in enumerate(operators.items):
            images[:, index] = operators.apply(item, rows)
        images[:, :, self._fixed] = 0
        self.size, self._projected = size, None
        forms, width = images.shape[1:]
        columns = self.project(images.reshape(len(rows) * forms, width)).reshape(-1, forms, size)
        for index, (matrix, item) in enumerate(zip(self._matrices, operators.items, strict=True)):
            matrix[old:size, :size] = columns[:, index]
            matrix[:size, old:size] = columns[:, index].T
            if not item.symmetric:
                matrix[old:size, :old] = total(self._comm, rows @ self._images[:old, index].T)


def _with_room(rows: Array, count: int) -> Array:
    result = np.empty((count, *rows.shape[1:]))
    result[: len(rows)] = rows
    return result
