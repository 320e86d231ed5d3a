"""Everything that differs between the supported versions of DOLFINx, from 0.9 on."""

import importlib

from mpi4py import MPI  # noqa: F401

import dolfinx
import dolfinx.mesh
import numpy as np

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Each cell's nodes, as rows of mesh.geometry.x."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def gmsh_node_order(shape: str, nodes: int) -> np.ndarray:
    """p such that DOLFINx's node i of a cell is Gmsh's node p[i]."""
    module = importlib.import_module(
        "dolfinx.io.gmsh" if VERSION >= (0, 10) else "dolfinx.io.gmshio"
    )
    return np.asarray(module.cell_perm_array(dolfinx.mesh.CellType[shape], nodes))


def ghosting_partitioner() -> object:
    """A partitioner that gives each rank the cells across its facets too."""
    links = (2,) if VERSION >= (0, 11) else ()
    return dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, *links)


def coordinate_map(mesh: dolfinx.mesh.Mesh) -> dolfinx.fem.CoordinateElement:
    """The map from the reference cell."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def collapse(view: dolfinx.fem.FunctionSpace) -> tuple[dolfinx.fem.FunctionSpace, np.ndarray]:
    """A subspace as a space of its own, and the places of its unknowns in the whole."""
    space, dofs = view.collapse()
    return space, np.asarray(dofs, dtype=np.int32).ravel()
