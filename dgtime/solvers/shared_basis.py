"""One basis of scalar functions for all the species of a blocked space.

The species are folded into the time blocks, so that equal forms share one matrix. Exchange at
constant rates is then exact in the subspace, however stiff, and P need not hold it.
"""

from collections.abc import Sequence

import numpy as np

from dgtime.solvers.subspace import DEPENDENT, Subspace
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array

SIGNIFICANT = 0.03  # a species' part of a new vector is added if it is this share of the largest
MASS = 0  # its index among the scalar matrices
MOST_SPECIES = 6  # the small systems cost the cube of their number


def subspace_for(operators: Operators, fixed: np.ndarray) -> "Subspace | SharedBasis":
    """A shared basis pays with one mass and one stiffness, whose small systems have modes."""
    if operators.is_blocked and operators.space.num_sub_spaces <= MOST_SPECIES:
        scalar, multiples = operators.on_one_species()
        if len(scalar.items) == 2 and scalar.items[1].symmetric:
            return SharedBasis(operators, fixed, scalar, multiples)
    return Subspace(operators, fixed)


class SharedBasis:
    """Serves as a `Subspace`. A folded row holds one coefficient in time of one species.

    The species may be prescribed at different nodes. Each vector lies on one class of nodes, at
    which the same species are free, and serves only those.
    """

    def __init__(
        self,
        operators: Operators,
        fixed: np.ndarray,
        scalar: Operators,
        multiples: list[tuple[int, float]],
    ) -> None:
        self._count = count = operators.space.num_sub_spaces
        self._items, self._fixed = operators.items, fixed
        self._scalar, self._multiples = scalar, multiples
        self._subspace = Subspace(scalar, fixed[:0])
        free = np.ones((scalar.layout.owned, count), dtype=bool)
        free.flat[fixed] = False
        walls = np.unique(free[~free.all(axis=1)], axis=0)
        classes = np.vstack([np.ones(count, dtype=bool), *operators.comm.allgather(walls)])
        self._classes = np.unique(classes[classes.any(axis=1)], axis=0)
        self._nodes = np.array([(free == pattern).all(axis=1) for pattern in self._classes])
        self._serves: list[np.ndarray] = []  # the class of each vector

    @property
    def size(self) -> int:
        return self._subspace.size

    @property
    def room(self) -> int:
        return self._subspace.room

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
        every = [i for i, (matrix, _) in enumerate(self._multiples) if matrix == MASS]
        on_mass = [i for i in every if self._items[i].scalar]
        tested, tried = np.array([self._items[i].block for i in on_mass] or np.empty((0, 2))).T
        if (tested == tried).all() or len(set(tested[tested == tried])) < self._count:
            return blocks, 1.0
        size, coupled = blocks.shape[1], self._fold_blocks(blocks)[MASS]
        inverse = np.linalg.inv(coupled).reshape(self._count, size, self._count, size)
        alike, cancellation = blocks.copy(), 1.0
        alike[every] = 0
        for species in range(self._count):
            first = on_mass[np.argmax((tested == species) & (tried == species))]
            complement = np.linalg.inv(inverse[species, :, species])
            alike[first] = complement / self._multiples[first][1]
            row = coupled[species * size : (species + 1) * size]
            cancellation = max(cancellation, np.abs(row).max() / np.abs(complement).max())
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
        serves = np.array(self._serves, dtype=bool).reshape(-1, self._count)
        unused = np.repeat(~serves.T, len(projected) // self._count, axis=0)
        return self._subspace.solve(blocks, projected, unused)

    def _fold_blocks(self, blocks: Array) -> Array:
        count, size = self._count, blocks.shape[1]
        result = np.zeros((len(self._scalar.items), count, size, count, size))
        for block, item, (index, factor) in zip(blocks, self._items, self._multiples, strict=True):
            whole = item.scalar is None  # the mass of all species
            for tested, tried in [(s, s) for s in range(count)] if whole else [item.block]:
                result[index, tested, :, tried] += factor * block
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
