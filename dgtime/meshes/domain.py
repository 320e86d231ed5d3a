"""A distributed mesh with names for its regions and for the parts of its boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl

from dgtime import compat
from dgtime.errors import InputError
from dgtime.expressions.expression import SPACE
from dgtime.meshes.elements import Element, MeshFileError
from dgtime.meshes.limits import MAX_CELLS, MAX_SPACE_DEGREE, MAX_UNKNOWNS_PER_RANK
from dgtime.parallel import bounding_box

Groups = dict[str, np.ndarray]

# Coordinates closer than this, relative to the mesh's extent, are equal.
FLATNESS = 1e-9
# How many cells make up one square or cube of a box.
CELLS_IN_A_CUBE = {"triangle": 2, "tetrahedron": 6}


@dataclass(frozen=True)
class Domain:
    """Groups hold local indices, ghosts included. Every rank has every name."""

    mesh: dolfinx.mesh.Mesh
    axes: tuple[str, ...]
    regions: Groups
    boundaries: Groups
    exterior: np.ndarray
    notes: tuple[str, ...] = ()  # sentences on how the file was taken
    advice: str = ""  # ends the message for a case that names a group which the mesh lacks

    def anywhere(self, found: object) -> bool:
        """Whether it is true on any rank."""
        return self.mesh.comm.allreduce(bool(found), op=MPI.LOR)

    def is_inside(self, facets: np.ndarray) -> bool:
        """Whether any of the facets lies between two cells."""
        topology = self.mesh.topology
        owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
        return self.anywhere(not np.isin(owned, self.exterior).all())


def make_domain(
    mesh: dolfinx.mesh.Mesh, axes: Sequence[str], regions: Groups, boundaries: Groups
) -> Domain:
    """Adds xmin, xmax, ... wherever the boundary has a flat side there. The file's names win."""
    comm, dimension = mesh.comm, mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    lower, upper = bounding_box(comm, mesh.geometry.x)
    sides = {}
    for index, axis in enumerate(axes):
        margin = FLATNESS * (upper[index] - lower[index])
        for end, corner in (("min", lower), ("max", upper)):
            sides[axis + end] = _facets_in_plane(mesh, index, corner[index], margin)
    boundaries = boundaries | {name: f for name, f in sides.items() if name not in boundaries}
    present = {name: f for name, f in boundaries.items() if comm.allreduce(len(f))}
    return Domain(mesh, tuple(axes), regions or {"domain": all_cells(mesh)}, present, exterior)


def all_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    cells = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)


def check_size(key: str, cells: int, shape: str, degree: int, ranks: int) -> None:
    """Refuses a mesh past the limits; `key` says where its size comes from."""
    dimension = len(basix.topology(basix.CellType[shape])) - 1
    if degree > MAX_SPACE_DEGREE[dimension]:
        raise InputError(
            f"mesh.degree is {degree}, but must be at most {MAX_SPACE_DEGREE[dimension]}"
            f" in {dimension}D, which is the limit."
        )
    if cells > MAX_CELLS:
        raise InputError(
            f"{key} gives {cells:,} cells, but the limit is {MAX_CELLS:,}. Use fewer cells."
        )
    unknowns = cells * degree**dimension // CELLS_IN_A_CUBE.get(shape, 1)
    if unknowns > MAX_UNKNOWNS_PER_RANK * ranks:
        raise InputError(
            f"{key} and mesh.degree give about {unknowns:,} unknowns, but the limit is"
            f" {MAX_UNKNOWNS_PER_RANK:,} a rank. Use fewer cells, a lower degree or more ranks."
        )


def mesh_from_arrays(
    comm: MPI.Comm, element: Element, cells: np.ndarray, points: np.ndarray
) -> tuple[dolfinx.mesh.Mesh, list[str]]:
    """The mesh and its axes, from each rank's share. Constant coordinates are dropped."""
    lower, upper = bounding_box(comm, points)
    if not np.isfinite(upper - lower).all():
        raise MeshFileError("some of its coordinates are not numbers. Export it again.")
    varying = np.flatnonzero(upper - lower > FLATNESS * max(upper - lower))
    dimension = element.dimension
    if len(varying) < dimension:
        raise MeshFileError(
            f"its cells are {dimension}D, and its points extend along {len(varying)} axes only."
            " Export it again."
        )
    geometry = basix.ufl.element(
        "Lagrange",
        element.shape,
        element.degree,
        basix.LagrangeVariant.equispaced,
        shape=(len(varying),),
    )
    mesh = dolfinx.mesh.create_mesh(
        comm,
        cells=np.ascontiguousarray(cells, dtype=np.int64),
        x=np.ascontiguousarray(points[:, varying], dtype=float),
        e=ufl.Mesh(geometry),
        partitioner=_line_partitioner(comm, cells) if dimension == 1 and comm.size > 1 else None,
    )
    mesh.topology.create_connectivity(dimension - 1, dimension)
    return mesh, [SPACE[axis] for axis in varying]


def _line_partitioner(comm: MPI.Comm, cells: np.ndarray) -> Any:
    """In 1D DOLFINx takes a point between two ranks for boundary, unless it has a ghost cell.

    It finds no ghosts across a fork, so a network stays on rank 0.
    """
    ends = np.concatenate(comm.allgather(cells[:, :2].ravel()))
    if np.unique(ends, return_counts=True)[1].max() <= 2:
        return compat.ghosting_partitioner()
    return lambda *_: dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((len(cells), 1), np.int32))


def _facets_in_plane(
    mesh: dolfinx.mesh.Mesh, axis: int, position: float, margin: float
) -> np.ndarray:
    facets = dolfinx.mesh.locate_entities_boundary(
        mesh, mesh.topology.dim - 1, lambda x: abs(x[axis] - position) <= margin
    )
    return np.sort(facets)
