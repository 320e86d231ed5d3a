"""Unknowns identified by where they are, which no partition of the mesh changes.

Numbers would not do: those of unknowns, of refined cells, and of the points along an edge or a face
all depend on the ranks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem, la

from dgtime.parallel import bounding_box
from dgtime.spatial.species import all_species
from dgtime.spatial.vectors import owned_count

PLACE_ROWS = 6
ROUND_OFF = 1e-12  # relative to the largest coordinate


def places_of(space: fem.FunctionSpace) -> np.ndarray:
    """(6, owned unknowns): each one's point, then the mean of the centres of its cells.

    The centres tell apart unknowns that share a point, as on the two sides of a slit. Those of
    each further species are moved aside in x, by more than the mesh is wide.
    """
    mesh = space.mesh
    aside = 3 * abs(np.array(bounding_box(mesh.comm, mesh.geometry.x))).max()
    places = np.empty((PLACE_ROWS, owned_count(space)))
    for species in all_species(space):
        places[:, species.owned] = _scalar_places(species.space)
        places[3, species.owned] += species.index * aside
    return places


def _scalar_places(space: fem.FunctionSpace) -> np.ndarray:
    index_map, topology = space.dofmap.index_map, space.mesh.topology
    points = space.tabulate_dof_coordinates()
    cells = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    sums = la.vector(index_map, 4)
    totals = sums.array.reshape(-1, 4)
    for axis, coordinate in enumerate([*points.T, np.ones(len(points))]):
        centres = np.repeat(coordinate[cells].mean(axis=1), cells.shape[1])
        totals[:, axis] = np.bincount(cells.ravel(), centres, minlength=len(totals))
    sums.scatter_reverse(la.InsertMode.add)
    owned = index_map.size_local
    return np.hstack([points[:owned], totals[:owned, :3] / totals[:owned, 3:]]).T


def describe_block(places: np.ndarray) -> dict[str, Any]:
    """The count and the bounding box, by which a reader skips a block."""
    lower, upper = places[:3].min(axis=1), places[:3].max(axis=1)
    return {"columns": places.shape[1], "lower": lower.tolist(), "upper": upper.tolist()}


def collect(
    places: np.ndarray, header: dict[str, Any], read: Callable[[int], np.ndarray]
) -> np.ndarray | None:
    """The saved rows for these places, or None if one is missing. `read` fetches a block."""
    from scipy.spatial import KDTree  # slow to load, and only a resumed run needs it

    corners = np.array([[block["lower"], block["upper"]] for block in header["blocks"]])
    tolerance = ROUND_OFF * abs(corners).max()
    rows = np.empty((header["rows"] - PLACE_ROWS, places.shape[1]))
    nearest = np.full(places.shape[1], np.inf)
    points = places[:3].T
    for index, (lower, upper) in enumerate(corners):
        (inside,) = ((points >= lower - tolerance) & (points <= upper + tolerance)).all(1).nonzero()
        if len(inside) == 0:
            continue
        block = read(index)
        distances, columns = KDTree(block[:PLACE_ROWS].T).query(
            places[:, inside].T, distance_upper_bound=tolerance
        )
        closer = distances < nearest[inside]
        nearest[inside[closer]] = distances[closer]
        rows[:, inside[closer]] = block[PLACE_ROWS:, columns[closer]]
    return rows if np.isfinite(nearest).all() else None
