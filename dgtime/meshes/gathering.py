"""A distributed mesh as simplices that every rank holds whole."""

from itertools import permutations

import basix
import dolfinx.mesh
import numpy as np

from dgtime import compat
from dgtime.meshes.domain import Domain
from dgtime.meshes.simplices import Simplices

FLAT = 1e-9  # how far a box-shaped cell's far corner may stray, relative to the cell


def gather(domain: Domain) -> tuple[Simplices, bool]:
    """The simplices, and whether they make a conforming mesh of the very same domain.

    Split quadrilaterals do if they are straight, and split hexahedra if they are those of a box.
    """
    mesh = domain.mesh
    comm, topology = mesh.comm, mesh.topology
    geometry, dimension = mesh.ufl_domain().ufl_coordinate_element(), topology.dim
    corners = len(basix.geometry(geometry.cell_type))
    owned = topology.index_map(dimension).size_local
    numbers = np.asarray(mesh.geometry.input_global_indices)
    local = compat.geometry_dofmap(mesh)[:owned]
    indices = np.asarray(topology.original_cell_index)[:owned]

    def joined(part: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(part))

    order = joined(indices).argsort()
    nodes = joined(mesh.geometry.x[local, : mesh.geometry.dim])[order]
    vertices, cells = np.unique(joined(numbers[local[:, :corners]])[order], return_inverse=True)
    cells = cells.reshape(-1, corners)
    points = np.empty((len(vertices), nodes.shape[2]))
    points[cells] = nodes[:, :corners]
    regions = {
        name: np.flatnonzero(joined(np.isin(np.arange(owned), members))[order])
        for name, members in domain.regions.items()
    }
    boundaries = {
        name: vertices.searchsorted(joined(numbers[facet_corners(mesh, facets)[0]]))
        for name, facets in domain.boundaries.items()
    }
    roots, degree, same = np.arange(len(cells)), geometry.degree, True
    if corners > dimension + 1:
        degree, same = 1, degree == 1 and (dimension == 2 or _is_box(nodes))
        roots = np.repeat(roots, 2 if dimension == 2 else 6)
        cells = _split_boxes(cells, dimension)
        if dimension == 3:
            boundaries = {name: _split_faces(points, f) for name, f in boundaries.items()}
    variant = int(geometry.basix_element.lagrange_variant)
    groups = regions, boundaries
    return Simplices(points, cells, roots, nodes, *groups, domain.axes, degree, variant), same


def facet_corners(mesh: dolfinx.mesh.Mesh, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For those facets that this rank owns: the nodes at their corners, and a cell of each."""
    topology, dimension = mesh.topology, mesh.topology.dim
    facets = facets[facets < topology.index_map(dimension - 1).size_local]
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    corners = np.array(basix.topology(basix.CellType[topology.cell_type.name])[dimension - 1])
    links = topology.connectivity(dimension - 1, dimension)
    cells = links.array[links.offsets[facets]]
    sides = topology.connectivity(dimension, dimension - 1).array.reshape(-1, len(corners))
    side = (sides[cells] == facets[:, None]).argmax(axis=1)
    return np.take_along_axis(compat.geometry_dofmap(mesh)[cells], corners[side], axis=1), cells


def _is_box(nodes: np.ndarray) -> bool:
    """Whether all hexahedra are bricks along the axes, with their corners in the same order."""
    sizes = nodes[:, -1:] - nodes[:, :1]
    expected = nodes[:, :1] + basix.geometry(basix.CellType.hexahedron) * sizes
    return bool((sizes > 0).all() and (abs(nodes - expected) <= FLAT * sizes).all())


def _split_boxes(cells: np.ndarray, dimension: int) -> np.ndarray:
    """A simplex for each path along the edges from the first corner to the last (Kuhn's split)."""
    paths = [np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(dimension))]
    return cells[:, np.array(paths)].reshape(-1, dimension + 1)


def _split_faces(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The bricks' faces, along the diagonals that `_split_boxes` takes."""
    return _split_boxes(np.take_along_axis(faces, points[faces].sum(axis=2).argsort(), axis=1), 2)
