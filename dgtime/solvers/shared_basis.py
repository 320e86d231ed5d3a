"""One basis of scalar functions for all the species of a blocked space.

The species are folded into the time blocks, so that equal forms share one matrix. Exchange at
constant rates is then exact in the subspace, however stiff, and P need not hold it.
"""

from collections.abc import Sequence

import numpy as np

from dgtime.solvers.subspace import CAPACITY, DEPENDENT, Subspace
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array

SIGNIFICANT = 0.03  # a species' part of a new vector is added if it is this share of the largest


class SharedBasis:
    """Serves as a `Subspace`. A folded row holds one coefficient in time of one species.

    The species may be prescribed at different nodes. Each vector lies on one class of nodes, at
    which the same species are free, and serves only those.
    """

    def __init__(self, operators: Operators, fixed: np.ndarray) -> None:
        self._count = count = operators.space.num_sub_spaces
        self._items, self._fixed = operators.items, fixed
        self._scalar, self._matrix_of = operators.on_one_species()
        self._subspace = Subspace(self._scalar, fixed[:0], CAPACITY * (count + 1) // 2)
        free = np.ones(operators.layout.owned, dtype=bool)
        free[fixed] = False
        free = free.reshape(-1, count)
        walls = np.unique(free[~free.all(axis=1)], axis=0)
        classes = np.vstack([np.ones(count, dtype=bool), *operators.comm.allgather(walls)])
        self._classes = np.unique(classes[classes.any(axis=1)], axis=0)
        self._nodes = np.array([(free == pattern).all(axis=1) for pattern in self._classes])
        self._serves: list[np.ndarray] = []  # the class of each vector

    @property
    def size(self) -> int:
        return self._subspace.size

    def clear(self) -> None:
        self._subspace.clear()
        self._serves = []

    def extend(self, vectors: Sequence[Array] | Array) -> list[int]:
        if not len(vectors):
            return []
        parts = self._fold(np.array(vectors))
        parts = np.stack(np.split(parts, self._count), axis=1)
        species, classes = np.nonzero(self._classes.T)
        pieces = np.concatenate(parts[:, species] * self._nodes[classes])
        before = self._scalar.norms(pieces)
        pieces = self._subspace.remainders(pieces)
        new = self._scalar.norms(pieces).reshape(len(vectors), -1)
        least = np.maximum(SIGNIFICANT * new.max(axis=1).repeat(len(species)), DEPENDENT * before)
        order = np.argsort(-new.ravel())
        order = order[new.ravel()[order] > least[order]]
        kept = order[self._subspace.append(pieces[order], before[order], least[order])]
        self._serves += list(self._classes[classes[kept % len(species)]])
        return (kept // len(species)).tolist()

    def folded(self, blocks: Array, rhs: Array) -> tuple[Array, Array]:
        return self._fold_blocks(blocks), self._fold(rhs)

    def to_precondition(self, blocks: Array) -> tuple[Array, float]:
        """Each species' Schur complement in time, in place of its storage and the exchange."""
        on_mass = [i for i, j in enumerate(self._matrix_of) if j == self._mass_index]
        on_mass = [i for i in on_mass if self._items[i].scalar]
        tested, tried = np.array([self._items[i].block for i in on_mass] or np.empty((0, 2))).T
        if (tested == tried).all() or len(set(tested[tested == tried])) < self._count:
            return blocks, 1.0
        size, coupled = blocks.shape[1], self._fold_blocks(blocks)[self._mass_index]
        inverse = np.linalg.inv(coupled).reshape(self._count, size, self._count, size)
        alike, cancellation = blocks.copy(), 1.0
        alike[np.equal(self._matrix_of, self._mass_index)] = 0
        for species in range(self._count):
            first = on_mass[np.argmax((tested == species) & (tried == species))]
            alike[first] = np.linalg.inv(inverse[species, :, species])
            row = coupled[species * size : (species + 1) * size]
            cancellation = max(cancellation, np.abs(row).max() / np.abs(alike[first]).max())
        return alike, cancellation

    def project(self, rows: Array, first: int = 0) -> Array:
        return self._subspace.project(rows, first)

    def expand(self, coordinates: Array) -> Array:
        return self._unfold(self._subspace.expand(coordinates))

    def residual(self, blocks: Array, rhs: Array, coordinates: Array) -> Array:
        result = self._unfold(self._subspace.residual(blocks, rhs, coordinates))
        result[:, self._fixed] = 0
        return result

    def solve(self, blocks: Array, projected: Array) -> Array:
        if all(pattern.all() for pattern in self._serves):
            return self._subspace.solve(blocks, projected)
        used = np.repeat(np.array(self._serves).T, len(projected) // self._count, axis=0)
        coupled = np.tensordot(blocks, self._subspace.matrices, (0, 0)).swapaxes(1, 2)
        coupled = coupled.reshape(used.size, -1)[np.ix_(used.ravel(), used.ravel())]
        coordinates = np.zeros(projected.shape)
        coordinates[used] = np.linalg.solve(coupled, projected[used])
        return coordinates

    @property
    def _mass_index(self) -> int:
        items, mass = self._scalar.items, self._scalar.mass
        return items.index(mass) if mass in items else -1

    def _fold_blocks(self, blocks: Array) -> Array:
        count, size = self._count, blocks.shape[1]
        result = np.zeros((len(self._scalar.items), count, size, count, size))
        for block, item, index in zip(blocks, self._items, self._matrix_of, strict=True):
            whole = item.scalar is None  # the mass of all species
            for tested, tried in [(s, s) for s in range(count)] if whole else [item.block]:
                result[index, tested, :, tried] += block
        return result.reshape(len(result), count * size, -1)

    def _fold(self, rows: Array) -> Array:
        nodes = self._scalar.layout.owned
        by_species = rows.reshape(len(rows), nodes, self._count).transpose(2, 0, 1)
        return np.ascontiguousarray(by_species).reshape(self._count * len(rows), nodes)

    def _unfold(self, rows: Array) -> Array:
        result = np.empty((len(rows) // self._count, rows.shape[1] * self._count))
        for species, part in enumerate(np.split(rows, self._count)):
            result[:, species :: self._count] = part
        return result
