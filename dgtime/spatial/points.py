"""Values at points, and loads at points, which are the same weights transposed."""

import numpy as np
from dolfinx import fem, geometry, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dgtime import compat
from dgtime.errors import InputError
from dgtime.parallel import bounding_box, total
from dgtime.temporal.legendre import Array

# How far outside a cell a point may lie, in units of the cell. A curved cell only approximates.
SLACK, SLACK_IF_CURVED = 1e-6, 2e-3
# A point of a round surface lies beside the flat cells of even a coarse mesh by less than this.
SLACK_ON_SURFACE = 0.25


class PointValues:
    """The values of a function of `space` at fixed points, each evaluated by one rank."""

    def __init__(self, space: fem.FunctionSpace, points: ArrayLike) -> None:
        self._space = space
        mesh = space.mesh
        given = np.asarray(points, dtype=float).reshape(-1, mesh.geometry.dim)
        element = space.element.basix_element
        self._dofs = np.zeros((len(given), element.dim), dtype=np.int32)
        self._weights = np.zeros((len(given), element.dim))
        found = _locate(mesh, given)
        outside = [distance for distance, _, _ in found]
        distances = np.array(mesh.comm.allgather(outside)).reshape(mesh.comm.size, len(given))
        slack = SLACK_IF_CURVED if compat.coordinate_map(mesh).degree > 1 else SLACK
        if mesh.topology.dim < mesh.geometry.dim:
            slack = SLACK_ON_SURFACE
        for index in np.flatnonzero(distances.min(axis=0) > slack)[:1]:
            raise InputError(
                f"the point {given[index].tolist()} is outside the mesh. Move it inside, "
                f"within {_extent(mesh)}."
            )
        self._mine = np.flatnonzero(distances.argmin(axis=0) == mesh.comm.rank)
        for index in self._mine:
            _, cell, reference = found[index]
            self._dofs[index] = space.dofmap.cell_dofs(cell)
            self._weights[index] = element.tabulate(0, reference)[0, 0, :, 0]

    def __call__(self, function: fem.Function) -> Array:
        mine, values = self._mine, np.zeros(len(self._dofs))
        values[mine] = (function.x.array[self._dofs[mine]] * self._weights[mine]).sum(axis=1)
        return total(self._space.mesh.comm, values)

    def load(self, index: int) -> Array:
        """The owned entries of the load v ↦ v(point)."""
        vector = la.vector(self._space.dofmap.index_map)
        if index in self._mine:
            vector.array[self._dofs[index]] = self._weights[index]
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self._space.dofmap.index_map.size_local].copy()


def _locate(mesh: Mesh, points: Array) -> list[tuple[float, int, Array]]:
    """For each point: how far outside this rank's best cell it is, that cell, and where in it.

    DOLFINx's own test takes a curved cell for its convex hull, so ask the reference cell.
    """
    nowhere = (np.inf, -1, np.empty(0))
    cells = compat.geometry_dofmap(mesh)
    if not len(points) or not len(cells):
        return [nowhere] * len(points)
    gdim, tdim = mesh.geometry.dim, mesh.topology.dim
    nodes = mesh.geometry.x[:, :gdim]
    largest = max(np.ptp(nodes[cells, axis], axis=1).max() for axis in range(gdim))
    tree = geometry.bb_tree(mesh, tdim, padding=SLACK_ON_SURFACE * largest)  # curved edges bulge
    padded = np.zeros((len(points), 3))
    padded[:, :gdim] = points
    candidates = geometry.compute_collisions_points(tree, padded)
    mapping = compat.coordinate_map(mesh)
    simplex = mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")
    found = []
    for index, point in enumerate(points):
        best = nowhere
        for cell in candidates.links(index):
            # Shifted and scaled, so that the pull-back's absolute tolerance suits any units.
            corners = nodes[cells[cell]]
            size = np.ptp(corners, axis=0).max()
            shape, target = (corners - corners[0]) / size, (point[None] - corners[0]) / size
            try:
                reference = mapping.pull_back(target, shape)
            except RuntimeError:  # Newton's method fails only far from the cell
                continue
            beyond = reference.sum() - 1 if simplex else reference.max() - 1
            distance = float(max(-reference.min(), beyond))
            if tdim < gdim:  # a point beside a surface stands for one on it
                reference = reference.clip(0, 1)
                reference /= max(reference.sum(), 1) if simplex else 1
                distance = float(np.linalg.norm(mapping.push_forward(reference, shape) - target))
            if distance < best[0]:
                best = (distance, int(cell), reference)
        found.append(best)
    return found


def _extent(mesh: Mesh) -> str:
    lower, upper = bounding_box(mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim])
    return " × ".join(f"[{low:g}, {high:g}]" for low, high in zip(lower, upper, strict=True))
