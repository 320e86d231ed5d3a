"""Places where two parts of a mesh touch but share no nodes, so that a wall lies between them."""

import dolfinx.mesh
import numpy as np

from dgtime import compat
from dgtime.meshes.domain import Domain
from dgtime.wording import show_point

TOUCHING = 1e-3  # of the thinner cell's height above its facet
NEIGHBOURS = 12  # the facets, nearest by their centres, on which a centre may lie


def seam_warning(domain: Domain) -> str | None:
    """Collective. Rank 0 looks at the whole boundary, which is small beside the mesh."""
    mesh = domain.mesh
    corners, nodes, heights = _outer_facets(domain)
    gathered = mesh.comm.gather((corners, nodes, heights))
    places = None
    if gathered is not None:
        places = _touching(*(np.concatenate(part) for part in zip(*gathered, strict=True)))
    if not len(places := mesh.comm.bcast(places)):
        return None
    lower, upper = (show_point(p[: len(domain.axes)]) for p in (places.min(0), places.max(0)))
    where = f"at {lower}" if lower == upper else f"between {lower} and {upper}"
    return (
        f"the mesh has a seam {where}: cells touch there but share no nodes, so both sides count"
        " as outer boundary, and nothing passes. Unless that cut is meant, fuse the nodes;"
        " in Gmsh, use BooleanFragments or Coherence before meshing."
    )


def facet_vertices(mesh: dolfinx.mesh.Mesh, facets: np.ndarray) -> np.ndarray:
    """The rows of mesh.geometry.x at the vertices of each facet."""
    topology = mesh.topology
    count = 4 if topology.cell_type.name == "hexahedron" else topology.dim
    topology.create_connectivity(topology.dim, topology.dim - 1)
    if not len(facets):  # DOLFINx 0.9 divides by their number
        return np.empty((0, count), dtype=np.int32)
    return dolfinx.mesh.entities_to_geometry(mesh, topology.dim - 1, facets)[:, :count]


def _outer_facets(domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As simplices: their corners, these corners' numbers in the file, and their cells' heights."""
    mesh, dimension = domain.mesh, domain.mesh.topology.dim
    vertices = facet_vertices(mesh, domain.exterior)
    links = mesh.topology.connectivity(dimension - 1, dimension)
    cells = compat.geometry_dofmap(mesh)[links.array[links.offsets[domain.exterior]]]
    centres = mesh.geometry.x[cells].mean(axis=1)
    if vertices.shape[1] == 4:
        vertices, centres = np.vstack([vertices[:, :3], vertices[:, 1:]]), np.tile(centres, (2, 1))
    corners = mesh.geometry.x[vertices]
    heights = 2 * _project(centres, corners)[1]
    return corners, np.asarray(mesh.geometry.input_global_indices)[vertices], heights


def _project(points: np.ndarray, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's least barycentric coordinate in its simplex, and its distance from its plane."""
    edges, offsets = simplices[:, 1:] - simplices[:, :1], (points - simplices[:, 0])[..., None]
    gram = edges @ edges.transpose(0, 2, 1)
    gram += 1e-14 * gram * np.eye(gram.shape[1]) + 1e-300 * np.eye(gram.shape[1])  # never singular
    shares = np.linalg.solve(gram, edges @ offsets)
    distances = np.linalg.norm(offsets - edges.transpose(0, 2, 1) @ shares, axis=(1, 2))
    return np.minimum(shares.min(axis=(1, 2), initial=1), 1 - shares.sum(axis=(1, 2))), distances


def _touching(corners: np.ndarray, nodes: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The corners of facets whose centres lie on other facets, and nodes that lie on others."""
    if len(corners) < 2:
        return np.empty((0, 3))
    from scipy.spatial import KDTree

    centres = corners.mean(axis=1)
    touching = np.zeros(len(corners), dtype=bool)
    for other in KDTree(centres).query(centres, min(NEIGHBOURS, len(centres)))[1].T:
        inside, distance = _project(centres, corners[other])
        near = distance <= TOUCHING * np.minimum(heights, heights[other])
        touching |= near & (inside > -TOUCHING) & (other != np.arange(len(other)))
    # Two meshes of a curved surface may meet at their common nodes only.
    _, first, position = np.unique(nodes.ravel(), return_index=True, return_inverse=True)
    points, sizes = corners.reshape(-1, 3)[first], np.full(len(first), np.inf)
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    shortest = np.minimum(heights, edges) if corners.shape[1] > 1 else heights
    np.minimum.at(sizes, position, shortest.repeat(corners.shape[1]))
    doubled = KDTree(points).query(points, 2)[0][:, 1] <= TOUCHING * sizes
    return np.vstack([corners[touching].reshape(-1, 3), points[doubled]])
