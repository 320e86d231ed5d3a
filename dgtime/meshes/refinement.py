"""Uniform refinement of a mesh from a file, with its regions and boundaries."""

import dolfinx.mesh
import numpy as np

from dgtime.errors import InputError
from dgtime.meshes.domain import Domain, check_size, make_domain


def can_halve(mesh: dolfinx.mesh.Mesh) -> bool:
    """DOLFINx straightens a curved cell, and divides only these shapes with their tags."""
    straight = mesh.ufl_domain().ufl_coordinate_element().degree == 1
    return straight and mesh.topology.cell_type.name in ("triangle", "tetrahedron")


def refine(domain: Domain, times: int, degree: int) -> Domain:
    """Halves every edge that many times; `degree` counts toward the limit on unknowns."""
    if times == 0:
        return domain
    mesh = domain.mesh
    shape, dimension = mesh.topology.cell_type.name, mesh.topology.dim
    if not can_halve(mesh):
        raise InputError(
            f"mesh.refinements is {times}, but only straight triangles and tetrahedra can be"
            " refined. Make a finer mesh file, or raise mesh.degree."
        )
    cells = mesh.topology.index_map(dimension).size_global * 2 ** (dimension * times)
    check_size("mesh.refinements", cells, shape, degree, mesh.comm.size)
    for _ in range(times):
        domain = _halve(domain)
    return domain


def _halve(domain: Domain) -> Domain:
    coarse, dimension = domain.mesh, domain.mesh.topology.dim
    coarse.topology.create_entities(1)
    # Without a partitioner each child stays on its parent's rank, where the groups are.
    fine, parent_cells, parent_facets = dolfinx.mesh.refine(
        coarse, partitioner=None, option=dolfinx.mesh.RefinementOption.parent_cell_and_facet
    )
    for mesh in (coarse, fine):
        mesh.topology.create_connectivity(dimension - 1, dimension)
        mesh.topology.create_connectivity(dimension, dimension - 1)

    def children(members: np.ndarray, dim: int, *parents: np.ndarray) -> np.ndarray:
        tags = dolfinx.mesh.meshtags(coarse, dim, members, np.ones(len(members), dtype=np.int32))
        return np.unique(dolfinx.mesh.transfer_meshtag(tags, fine, *parents).indices)

    regions = {name: children(c, dimension, parent_cells) for name, c in domain.regions.items()}
    boundaries = {
        name: children(facets, dimension - 1, parent_cells, parent_facets)
        for name, facets in domain.boundaries.items()
    }
    return make_domain(fine, domain.axes, regions, boundaries)
