"""A finite element function as flat pieces that can be drawn: segments, or triangles.

Each cell is cut into small simplices, enough to show a curved shape and a high degree. In 3D these
are cut by a plane.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dgtime import compat
from dgtime.spatial.components import components

PIECES = {1: 2_000, 2: 30_000, 3: 100_000}  # cells are cut finer until there are about so many
# With a tetrahedron's corners sorted by height: the edges that carry the corners of each triangle
# of its cut, by the number of corners below the plane.
CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Sample:
    """`points` is (pieces, corners, axes) and `values` is (pieces, corners, functions).

    With several species, all the functions of the first come before those of the second.
    """

    points: np.ndarray
    values: np.ndarray
    axes: str  # the names of the coordinates in `points`
    plane: str | None  # such as "z = 0.5"


def sample(functions: Sequence[fem.Function], axes: Sequence[str] = "xyz") -> Sample | None:
    """The pieces of all ranks, on rank 0. The functions share a space."""
    mesh, species = functions[0].function_space.mesh, components(functions[0].function_space)
    dimension, gdim = mesh.topology.dim, mesh.geometry.dim
    cells = np.arange(mesh.topology.index_map(dimension).size_local)
    nodes = compat.geometry_dofmap(mesh)
    normal, level, nudge = None, 0.0, 0.0
    if dimension == 3:
        normal, level, nudge = _choose_plane(mesh.geometry.x[nodes[cells]], mesh.comm)
        heights = mesh.geometry.x[nodes[cells], normal] - level
        # A curved cell may bulge beyond its nodes.
        cells = cells[abs(heights).min(axis=1) <= np.ptp(heights, axis=1)]

    shape = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    simplex = mesh.topology.cell_type.name in ("interval", "triangle", "tetrahedron")
    affordable = (PIECES[dimension] / mesh.comm.allreduce(len(cells))) ** (1 / dimension)
    useful = 8 * max(shape.degree, *(space.ufl_element().degree for space in species))
    reference, pieces = _lattice(dimension, simplex, int(np.clip(affordable, 1, useful)))
    x = shape.basix_element.tabulate(0, reference)[0, :, :, 0] @ mesh.geometry.x[nodes[cells]]
    values = []
    for space in species:
        dofs = space.dofmap.list[cells]
        basis = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        values += [function.x.array[dofs] @ basis.T for function in functions]
    corners = np.dstack([x, *values])[:, pieces]
    corners = corners.reshape(-1, *corners.shape[2:])
    if normal is not None:
        corners = _cut(corners, corners[..., normal] - level - nudge)

    gathered = mesh.comm.gather(corners)
    if gathered is None:
        return None
    corners = np.concatenate(gathered)
    kept = [axis for axis in range(gdim) if axis != normal]
    plane = None if normal is None else f"{axes[normal]} = {level:.4g}"
    return Sample(corners[..., kept], corners[..., 3:], "".join(axes[a] for a in kept), plane)


def _choose_plane(cell_nodes: np.ndarray, comm: MPI.Comm) -> tuple[int, float, float]:
    """The thinnest axis, and its middle; or, if no cell is there, the nearest cell's level.

    The third number moves the cut off the faces that lie in that plane up to round-off.
    """
    lower = np.min(comm.allgather(cell_nodes.min(axis=(0, 1), initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(cell_nodes.max(axis=(0, 1), initial=-np.inf)), axis=0)
    extents = upper - lower
    normal = int(np.flatnonzero(extents <= 1.001 * extents.min())[-1])
    level, nudge = (lower[normal] + upper[normal]) / 2, 1e-6 * extents[normal]
    heights = cell_nodes[..., normal] - level - nudge
    crossed = (heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)
    if not comm.allreduce(crossed.sum()):
        level += min(comm.allgather(min(heights.mean(axis=1), key=abs, default=np.inf)), key=abs)
    return normal, level if abs(level) > nudge else 0.0, nudge


def _lattice(dimension: int, simplex: bool, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the reference cell, and the simplices between them, by Kuhn's triangulation."""
    origins = np.array(list(itertools.product(range(divisions), repeat=dimension)))
    steps = np.eye(dimension, dtype=int)
    paths = np.array(
        [
            np.vstack([0 * steps[0], *order]).cumsum(axis=0)
            for order in itertools.permutations(steps)
        ]
    )
    corners = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    if simplex:
        # The part x ≥ y ≥ z of the cube, mapped onto the reference simplex.
        corners = -np.diff(corners, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    corners = corners.reshape(-1, dimension)
    keys = corners @ (divisions + 1) ** np.arange(dimension)
    _, first, pieces = np.unique(keys, return_index=True, return_inverse=True)
    return corners[first] / divisions, pieces.reshape(-1, dimension + 1)


def _cut(tetrahedra: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The triangles where the height is 0, with all that the corners carry interpolated."""
    order = heights.argsort(axis=1)
    heights = np.take_along_axis(heights, order, axis=1)[..., None]
    tetrahedra = np.take_along_axis(tetrahedra, order[..., None], axis=1)
    below = (heights < 0).sum(axis=(1, 2))
    triangles = []
    for count, cuts in CUTS.items():
        corners, h = tetrahedra[below == count], heights[below == count]
        for edges in cuts:
            low, high = np.transpose(edges)
            share = h[:, low] / (h[:, low] - h[:, high])
            triangles.append((1 - share) * corners[:, low] + share * corners[:, high])
    return np.concatenate(triangles)
