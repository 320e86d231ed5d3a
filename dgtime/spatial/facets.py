"""Sets of facets, and the unknowns on them."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import ArrayLike, NDArray

from dgtime.errors import InputError
from dgtime.parallel import together
from dgtime.spatial.vectors import owned_count

Indices = NDArray[np.int32]


def exterior_facets(mesh: Mesh) -> Indices:
    topology = mesh.topology
    if topology.dim == 1 and mesh.comm.size > 1:
        cells, vertices = (mesh.comm.allreduce(topology.index_map(d).num_ghosts) for d in (1, 0))
        if vertices and not cells:
            raise InputError.about(
                "space",
                "is on an interval mesh without ghost cells, where DOLFINx takes the points "
                "between ranks for boundary. Create it with ghost_mode=GhostMode.shared_facet.",
            )
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return exterior_facet_indices(topology)


def checked_facets(name: str, mesh: Mesh, facets: ArrayLike) -> Indices:
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    known = mesh.topology.index_map(dimension)
    with together(mesh.comm):
        given = np.asarray(facets)
        whole = given.dtype.kind in "iu"
        if given.size and not (
            whole and given.min() >= 0 and given.max() < known.size_local + known.num_ghosts
        ):
            raise InputError.about(
                name, "must be indices of facets, as locate_entities_boundary gives."
            )
    if not mesh.comm.allreduce(given.size):
        raise InputError.about(name, "is empty on every rank. Check how the facets were located.")
    return np.unique(given).astype(np.int32)


def facet_dofs(space: fem.FunctionSpace, facets: Indices) -> Indices:
    """The owned unknowns on these facets."""
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return np.unique(dofs[dofs < owned_count(space)])
