"""Mesh files as domains, and their measures without a compiled form."""

import warnings

import basix
import numpy as np

from case.support import COMM, MESHES
from dgtime import compat
from dgtime.meshes.load import load_domain
from dgtime.parallel import on_root


def read(path, **table):
    """The domain in a file, which must give no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return read_with_warnings(path, **table)


def read_with_warnings(path, **table):
    return load_domain({"file": str(path), "degree": 1, "refinements": 0} | table, MESHES, COMM)[0]


def written(path, write):
    """The path, after rank 0 has called write(path)."""
    on_root(COMM, lambda: bool(write(path)))
    return path


def sizes(mesh, dimension, members):
    """The measures of these cells or facets, by quadrature on their own nodes."""
    cell, degree = mesh.basix_cell(), compat.coordinate_map(mesh).degree
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    cells, local = members, np.zeros_like(members)
    if dimension < mesh.topology.dim:
        mesh.topology.create_connectivity(dimension + 1, dimension)
        up, down = (mesh.topology.connectivity(dimension + n, dimension + 1 - n) for n in (0, 1))
        cells = up.array[up.offsets[members]]
        local = np.array(
            [list(down.links(c)).index(f) for c, f in zip(cells, members, strict=True)]
        )
    kind = basix.cell.subentity_types(cell)[dimension][0]
    points, weights = basix.make_quadrature(kind, 3 * degree + 2)
    result = []
    for index, number in zip(cells, local, strict=True):
        corners = basix.geometry(cell)[basix.topology(cell)[dimension][number]]
        edges = corners[[1, 2, 4 if len(corners) == 8 else 3][:dimension]] - corners[0]
        slopes = element.tabulate(1, corners[0] + points @ edges)[1:, :, :, 0]
        nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[index]]
        tangents = np.einsum("er,rpn,nx->pex", edges, slopes, nodes)
        result.append(weights @ np.sqrt(np.linalg.det(tangents @ tangents.transpose(0, 2, 1))))
    return result


def measure(domain, members=None, codimension=0):
    dimension = domain.mesh.topology.dim - codimension
    owned = domain.mesh.topology.index_map(dimension).size_local
    members = np.arange(owned) if members is None else members[members < owned]
    return COMM.allreduce(float(sum(sizes(domain.mesh, dimension, members))))


def group_measures(domain):
    """Of the regions, then of the boundaries that are not xmin, xmax and so on."""
    return [
        {
            n: round(measure(domain, m, codim), 10)
            for n, m in g.items()
            if n[1:] not in ("min", "max")
        }
        for codim, g in enumerate([domain.regions, domain.boundaries])
    ]
