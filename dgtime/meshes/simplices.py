"""Local refinement of intervals, triangles and tetrahedra, straight or curved.

Every rank holds the whole mesh as arrays and does the same to it, so the result does not depend on
the number of ranks. All rests on one move, which keeps a mesh conforming: put a vertex on an edge,
and split each cell and facet that has this edge. DOLFINx's own refinement splits only at midpoints,
and straightens curved cells.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.graph import adjacencylist
from dolfinx.io.utils import distribute_entity_data

from dgtime import compat
from dgtime.meshes.domain import Domain, _line_partitioner, make_domain
from dgtime.meshes.elements import SIMPLICES

EDGE = 2**31  # an edge's key is EDGE · (its lower vertex) + its higher vertex
ROOT_ITERATIONS = 50  # of bisection, which then is at round-off


@dataclass(frozen=True)
class Simplices:
    """`points` are those of the straight mesh; `place` bends them as the first mesh was bent."""

    points: np.ndarray
    cells: np.ndarray
    roots: np.ndarray  # for each cell, the cell of the first mesh in which it lies
    root_nodes: np.ndarray  # the coordinates of those cells' nodes, vertices first
    regions: dict[str, np.ndarray]  # cells of the first mesh
    boundaries: dict[str, np.ndarray]  # each facet's vertices
    axes: tuple[str, ...]
    order: int  # the degree of the cells' shape
    variant: int  # where its nodes lie, as Basix counts

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @property
    def sizes(self) -> np.ndarray:
        """Each cell's longest edge."""
        return _lengths(self.points, _edges(self.cells)).max(axis=1)

    def place(self, weights: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """For each cell, the points with these barycentric coordinates, or with its own."""
        straight = weights @ self.points[self.cells[cells]]
        if self.order == 1 or not straight.size:
            return straight
        nodes = self.root_nodes[self.roots[cells]]
        sides = nodes[:, 1 : self.dimension + 1] - nodes[:, :1]
        dual = np.linalg.solve(sides @ sides.transpose(0, 2, 1), sides)
        reference = (straight - nodes[:, :1]) @ dual.transpose(0, 2, 1)
        element = self._element(self.dimension)
        basis = element.tabulate(0, reference.reshape(-1, self.dimension))[0, :, :, 0]
        return basis.reshape(*straight.shape[:2], -1) @ nodes

    def bisected(self, times: np.ndarray) -> tuple["Simplices", np.ndarray]:
        """Each cell split at least that often across its longest edge, and each new cell's parent.

        A cell with a new vertex on any edge is split across its longest too (Rivara's method), so
        the angles stay bounded.
        """
        points, cells, parents = self.points, self.cells, np.arange(len(self.cells))
        left, keys, vertices = np.array(times, dtype=int), np.empty(0, int), np.empty(0, int)
        while True:
            edges = _edges(cells)
            due = np.flatnonzero((left > 0) | (_find(keys, vertices, edges) >= 0).any(axis=1))
            if not len(due):
                break
            longest = _first(points, edges[due], np.True_)
            chosen = edges[due, longest]
            new = np.unique(chosen[_find(keys, vertices, chosen) < 0])
            keys, vertices = _joined(keys, vertices, new, len(points))
            points = np.vstack([points, (points[new // EDGE] + points[new % EDGE]) / 2])
            cells, origin = _split(cells, due, longest, _find(keys, vertices, chosen))
            left[due] -= 1
            left, parents = left[origin], parents[origin]
        return self._with(points, cells, parents, keys, vertices), parents

    def cut(
        self, function: Callable[[np.ndarray], np.ndarray], margins: np.ndarray
    ) -> tuple["Simplices", np.ndarray]:
        """The mesh with a vertex wherever the function changes sign along an edge, and the parents.

        A zero within a cell's margin of a vertex, as a share of the edge, counts as at the vertex.
        """
        corners = np.eye(self.dimension + 1)
        signs = np.zeros(len(self.points))
        signs[self.cells] = np.sign(function(self.place(corners)))
        edges = _edges(self.cells)
        owners, local = np.nonzero(signs[edges // EDGE] * signs[edges % EDGE] < 0)
        keys, once = np.unique(edges[owners, local], return_index=True)
        owners, ends = owners[once], _pairs(self.cells)[local[once]]
        low, high = corners[ends[:, :1]], corners[ends[:, 1:]]
        start = signs[self.cells[owners, ends[:, 0]]]
        for _ in range(ROOT_ITERATIONS if len(keys) else 0):
            middle = (low + high) / 2
            before = (function(self.place(middle, owners))[:, 0] * start > 0)[:, None, None]
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        inside = high.max(axis=(1, 2)) < 1 - margins[owners]
        new = (high @ self.points[self.cells[owners]])[inside, 0]
        points, keys = np.vstack([self.points, new]), keys[inside]
        vertices = len(self.points) + np.arange(len(keys))
        cells, parents = _split_all(points, self.cells, keys, vertices)
        return self._with(points, cells, parents, keys, vertices), parents

    def nodes(self) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The coordinates of all nodes, and the nodes of the cells and of each group's facets."""
        if self.order == 1:
            return self.points, self.cells, self.boundaries
        groups = [self.cells, *self.boundaries.values()]
        names = [self._node_names(group) for group in groups]
        flat = np.vstack([each.reshape(-1, self.dimension + 1) for each in names])
        numbers = np.unique(flat, axis=0, return_inverse=True)[1].ravel()
        parts = np.split(numbers, np.cumsum([each[..., 0].size for each in names]))
        cells, *facets = (part.reshape(n.shape[:2]) for part, n in zip(parts, names, strict=False))
        points = np.empty((cells.max() + 1, self.points.shape[1]))
        points[cells] = self.place(self._node_weights(self.dimension))
        return points, cells, dict(zip(self.boundaries, facets, strict=True))

    def domain(self, comm: MPI.Comm) -> Domain:
        """The distributed mesh. Its `original_cell_index` counts these cells."""
        points, cells, facets = self.nodes()
        dimension, mine = self.dimension, slice(None if comm.rank == 0 else 0)
        geometry = basix.ufl.element(
            "Lagrange",
            SIMPLICES[dimension],
            self.order,
            basix.LagrangeVariant(self.variant),
            shape=(points.shape[1],),
        )
        partitioner = compat.ghosting_partitioner() if comm.size > 1 else None
        if partitioner and dimension == 1:
            partitioner = _line_partitioner(comm, cells[mine])
        mesh = dolfinx.mesh.create_mesh(
            comm,
            cells=np.ascontiguousarray(cells[mine], dtype=np.int64),
            x=np.ascontiguousarray(points[mine]),
            e=ufl.Mesh(geometry),
            partitioner=partitioner,
        )
        mesh.topology.create_connectivity(dimension - 1, dimension)
        roots = self.roots[np.asarray(mesh.topology.original_cell_index)]
        regions = {
            name: np.flatnonzero(np.isin(roots, members)).astype(np.int32)
            for name, members in self.regions.items()
        }
        boundaries = {name: _local_facets(mesh, nodes[mine]) for name, nodes in facets.items()}
        return make_domain(mesh, self.axes, regions, boundaries)

    def _element(self, dimension: int) -> basix.finite_element.FiniteElement:
        shape, variant = basix.CellType[SIMPLICES[dimension]], basix.LagrangeVariant(self.variant)
        return basix.create_element(basix.ElementFamily.P, shape, self.order, variant)

    def _node_weights(self, dimension: int) -> np.ndarray:
        reference = self._element(dimension).points if dimension else np.empty((1, 0))
        return np.column_stack([1 - reference.sum(axis=1), reference])

    def _node_names(self, simplices: np.ndarray) -> np.ndarray:
        """A node is known by the vertices that it lies between, and by its weight on each."""
        shares = np.round(self._node_weights(simplices.shape[1] - 1) * 2**20).astype(int)
        names = np.sort(np.where(shares, simplices[:, None] * 2**21 + shares, 0), axis=2)
        return np.pad(names, ((0, 0), (0, 0), (self.dimension + 1 - simplices.shape[1], 0)))

    def _with(
        self,
        points: np.ndarray,
        cells: np.ndarray,
        parents: np.ndarray,
        keys: np.ndarray,
        vertices: np.ndarray,
    ) -> "Simplices":
        boundaries = {
            name: _split_all(points, facets, keys, vertices)[0]
            for name, facets in self.boundaries.items()
        }
        roots = self.roots[parents]
        return replace(self, points=points, cells=cells, roots=roots, boundaries=boundaries)


def _local_facets(mesh: dolfinx.mesh.Mesh, nodes: np.ndarray) -> np.ndarray:
    dimension, nodes = mesh.topology.dim - 1, np.ascontiguousarray(nodes, dtype=np.int64)
    found, ones = distribute_entity_data(mesh, dimension, nodes, np.ones(len(nodes), np.int32))
    tags = dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacencylist(found), ones)
    return np.unique(tags.indices)


def _pairs(simplices: np.ndarray) -> np.ndarray:
    return np.array(list(combinations(range(simplices.shape[1]), 2)), dtype=int).reshape(-1, 2)


def _edges(simplices: np.ndarray) -> np.ndarray:
    first, second = (simplices[:, ends] for ends in _pairs(simplices).T)
    return np.minimum(first, second) * EDGE + np.maximum(first, second)


def _lengths(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[edges // EDGE] - points[edges % EDGE], axis=-1)


def _first(points: np.ndarray, edges: np.ndarray, allowed: np.ndarray | np.bool_) -> np.ndarray:
    """The longest allowed edge of each simplex. Ties go by the key, so that neighbours agree."""
    lengths = np.where(allowed, _lengths(points, edges), -1)
    return np.where(lengths == lengths.max(axis=1, keepdims=True), edges, -1).argmax(axis=1)


def _find(keys: np.ndarray, vertices: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The new vertex on each edge, or −1."""
    if not len(keys):
        return np.full(edges.shape, -1)
    position = np.minimum(keys.searchsorted(edges), len(keys) - 1)
    return np.where(keys[position] == edges, vertices[position], -1)


def _joined(
    keys: np.ndarray, vertices: np.ndarray, new: np.ndarray, first: int
) -> tuple[np.ndarray, np.ndarray]:
    keys, vertices = np.append(keys, new), np.append(vertices, first + np.arange(len(new)))
    order = keys.argsort()
    return keys[order], vertices[order]


def _split(
    simplices: np.ndarray, due: np.ndarray, edges: np.ndarray, vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each half has the new vertex in place of one end of the edge, so keeps its orientation."""
    origin = np.append(np.arange(len(simplices)), due)
    result, ends = simplices[origin], _pairs(simplices)[edges]
    result[due, ends[:, 0]] = vertices
    result[len(simplices) + np.arange(len(due)), ends[:, 1]] = vertices
    return result, origin


def _split_all(
    points: np.ndarray, simplices: np.ndarray, keys: np.ndarray, vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    parents = np.arange(len(simplices))
    while True:
        edges = _edges(simplices)
        found = _find(keys, vertices, edges)
        due = np.flatnonzero((found >= 0).any(axis=1))
        if not len(due):
            return simplices, parents
        first = _first(points, edges[due], found[due] >= 0)
        simplices, origin = _split(simplices, due, first, found[due, first])
        parents = parents[origin]
