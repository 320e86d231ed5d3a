"""From the ranks' shares of a file to a partitioned mesh with its groups."""

from dataclasses import replace

from mpi4py import MPI

import basix
import dolfinx.mesh
import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io.utils import distribute_entity_data

from dgtime import compat
from dgtime.meshes.contents import FileMesh, without_repeats
from dgtime.meshes.domain import Domain, Groups, make_domain, mesh_from_arrays
from dgtime.meshes.elements import Element, MeshFileError, complete_element
from dgtime.meshes.reference import interpolation, node_positions
from dgtime.meshes.seams import facet_vertices
from dgtime.parallel import together
from dgtime.wording import show_point

NO_SIZE = 1e-13  # a cell's measure, over the product of its edges' lengths
CELLS_AT_ONCE = 100_000


def distribute(share: FileMesh, comm: MPI.Comm) -> Domain:
    element, dimension = share.element, share.element.dimension
    repeated = np.diff(np.sort(share.cells[:, : element.vertices], axis=1), axis=1) == 0
    if comm.allreduce(bool(repeated.any()), op=MPI.LOR):
        raise MeshFileError(
            "some of its cells have a vertex twice. Export collapsed cells as triangles,"
            " tetrahedra, prisms or pyramids."
        )
    mesh, axes = mesh_from_arrays(comm, element, share.cells, share.points)
    with together(comm):
        _check_sizes(mesh, element)
    regions = _local(mesh, element, dimension, share.regions)
    boundaries = _local(mesh, element, dimension - 1, share.boundaries)
    if share.node_sets:
        outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        nodes = np.asarray(mesh.geometry.input_global_indices)[facet_vertices(mesh, outer)]
        for name, members in share.node_sets.items():
            boundaries[name] = outer[np.isin(nodes, members).all(axis=1)]
    notes = share.remarks.notes
    if len(axes) > dimension:
        notes += (
            f"The mesh is a {'curve' if dimension == 1 else 'surface'} in {len(axes)}D."
            " If you meant its inside, mesh that too, and in Gmsh put it in a physical group.",
        )
    domain = make_domain(mesh, axes, regions, boundaries)
    return replace(domain, notes=notes, advice=share.remarks.advice)


def _check_sizes(mesh: dolfinx.mesh.Mesh, element: Element) -> None:
    """A cell without a size would fill the matrices with NaN."""
    straight = complete_element(element.shape, 1)
    middle = node_positions(straight).mean(axis=0)
    weights = interpolation(straight, middle + np.eye(element.dimension, dtype=float))
    slopes = weights - interpolation(straight, middle[None])
    vertices = compat.geometry_dofmap(mesh)[:, : element.vertices]
    for start in range(0, len(vertices), CELLS_AT_ONCE):
        corners = mesh.geometry.x[vertices[start : start + CELLS_AT_ONCE]]
        edges = slopes @ (corners - corners[:, :1])
        edges /= np.linalg.norm(edges, axis=2, keepdims=True).clip(1e-300)
        spanned = edges[:, 0] if element.dimension == 1 else np.cross(edges[:, 0], edges[:, 1])
        if element.dimension == 3:
            spanned = (spanned * edges[:, 2]).sum(axis=1, keepdims=True)
        for cell in np.flatnonzero(np.linalg.norm(spanned, axis=1) < NO_SIZE)[:1]:
            place = show_point(corners[cell].mean(axis=0)[: mesh.geometry.dim])
            raise MeshFileError(
                f"the cell at {place} is flat, or its vertices are out of order. Mesh it again."
            )


def _local(mesh: dolfinx.mesh.Mesh, element: Element, dimension: int, groups: Groups) -> Groups:
    """Local indices from the file's vertices, one group at a time because groups may overlap."""
    cell, variant = basix.CellType[element.shape], basix.LagrangeVariant.equispaced
    layout = basix.create_element(basix.ElementFamily.P, cell, element.degree, variant)
    # DOLFINx wants all the nodes of an entity, and looks at its vertices only.
    width = len(layout.entity_closure_dofs[dimension][0])
    corners = len(basix.topology(cell)[dimension][0])
    local = {}
    for name, rows in groups.items():
        if rows.shape[1] != corners:  # facets of another shape than this mesh's
            continue
        nodes = np.pad(without_repeats(rows, corners), [(0, 0), (0, width - corners)])
        vertices, ones = distribute_entity_data(
            mesh, dimension, nodes.astype(np.int64), np.ones(len(nodes), dtype=np.int32)
        )
        tags = dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacencylist(vertices), ones)
        local[name] = np.unique(tags.indices)
    return local
