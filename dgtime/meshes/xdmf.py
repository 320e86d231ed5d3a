"""XDMF meshes and their tags, as DOLFINx, meshio or PETSc writes them.

DOLFINx's reader keeps a planar mesh in 3D, may abort on a damaged file, and in the wheel
cannot inflate the compressed data that meshio writes by default. meshio reads one grid only.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dgtime.meshes.contents import (
    Block,
    FileMesh,
    Group,
    Remarks,
    assemble,
    in_space,
    without_repeats,
)
from dgtime.meshes.elements import (
    DAMAGED,
    ELEMENTS,
    KNOWN_CELLS,
    Element,
    MeshFileError,
    element_with,
)
from dgtime.meshes.splitting import distinct_rows
from dgtime.meshes.tags import Tagged, groups_from_tags
from dgtime.meshes.xdmf_grids import POLYGONS, Grid, damage
from dgtime.parallel import bounding_box, total
from dgtime.wording import show_point

# Gmsh's number for each of XDMF's in a Mixed topology.
MIXED = {4: 2, 5: 3, 6: 4, 7: 7, 8: 6, 9: 5, 34: 8, 35: 10, 36: 9, 37: 16, 38: 11}
MIXED |= {39: 19, 40: 18, 41: 13, 48: 17, 50: 12, 51: 92, 52: 93}
# These are followed by their number of nodes.
COUNTED = {1: "point", 2: "interval", 3: "polygon"}
SAME_POINT = 1e-6  # of the largest coordinate: one file may be in single precision


def plain_grid(grids: Sequence[Grid]) -> Grid | None:
    """The grid of the cells, if DOLFINx takes them as they are. Then each rank reads its rows."""
    if any(grid.element is None for grid in grids):
        return None
    first, *others = _cell_grids(grids, [g.element.dimension for g in grids if g.element])
    return first if first.element and first.element.native and not others else None


def read_shares(grids: Sequence[Grid], chosen: Sequence[str], comm: MPI.Comm) -> FileMesh:
    """This rank's share of a mesh that has a `plain_grid`."""
    grid = plain_grid(grids)
    assert grid is not None
    points = _points(grid, comm)
    blocks = [_blocks_on(other, grid, points, comm) for other in grids]
    ((element, cells),) = blocks[grids.index(grid)]
    groups, remarks = _groups(grids, blocks, element.dimension, chosen, comm)
    # Copies of a cell meet on one rank.
    homes = cells.min(axis=1) * comm.size // grid.points[0].rows
    cells = np.vstack(comm.alltoall([cells[homes == rank] for rank in range(comm.size)]))
    order = cell_perm_vtk(dolfinx.mesh.CellType[element.shape], element.nodes)
    found: list[dict[str, np.ndarray]] = [{}, {}]
    for name, kind, nodes in groups:
        found[element.dimension - kind.dimension][name] = nodes[:, : kind.vertices]
    cells = without_repeats(cells, element.vertices)[:, order]
    return FileMesh(element, points, cells, found[0], found[1], remarks=remarks)


def read_whole(grids: Sequence[Grid], chosen: Sequence[str]) -> FileMesh:
    """Any mesh, on one rank."""
    comm = MPI.COMM_SELF
    dimensions = [
        grid.element.dimension
        if grid.element
        else max((element.dimension for element, _ in _blocks(grid, comm)), default=0)
        for grid in grids
    ]
    parts = _cell_grids(grids, dimensions)
    points, reference = _points(parts[0], comm), parts[0]
    if any(part.points != reference.points for part in parts):
        points = np.vstack([_points(part, comm) for part in parts])
        points, reference = points[distinct_rows(points)[0]], replace(reference, points=())
    blocks = [_blocks_on(grid, reference, points, comm) for grid in grids]
    cells = [block for part in parts for block in blocks[grids.index(part)]]
    dimension = dimensions[grids.index(parts[0])]
    groups, remarks = _groups(grids, blocks, dimension, chosen, comm)
    return assemble(points, cells, groups, remarks=remarks)


def _cell_grids(grids: Sequence[Grid], dimensions: list[int]) -> list[Grid]:
    """The mesh file's first grid of the highest dimension, and the rest of its collection."""
    own = [(g, d) for g, d in zip(grids, dimensions, strict=True) if _key(g, grids) == "file"]
    highest = max(dimension for _, dimension in own)
    found = [grid for grid, d in own if d == highest > 0 and grid.points and grid.nodes.rows]
    if not found:
        raise MeshFileError("it has no cells with coordinates. Name the mesh's own file.")
    return [grid for grid in found if grid.family == found[0].family]


def _key(grid: Grid, grids: Sequence[Grid]) -> str:
    return "file" if grid.family[0] == grids[0].family[0] else "facets"


def _points(grid: Grid, comm: MPI.Comm) -> np.ndarray:
    columns = [table.share(comm) for table in grid.points]
    with damage(grid.family[0]):
        return in_space(np.hstack(columns))


def _blocks(grid: Grid, comm: MPI.Comm) -> list[Block]:
    nodes = grid.nodes.share(comm).astype(np.int64)
    with damage(grid.family[0]):
        blocks = [(grid.element, nodes)] if grid.element else list(_mixed_runs(nodes.ravel()))
    return [(element, rows - grid.first_node) for element, rows in blocks]


def _mixed_runs(numbers: np.ndarray) -> Iterator[Block]:
    """Each cell is its type, then its nodes. A run of one type is read at once."""
    window = 2**10
    while len(numbers):
        element, head = _mixed_element(*numbers[:2].tolist())
        width = head + element.nodes
        ahead = numbers[: max(1, min(window, len(numbers)) // width) * width].reshape(-1, width)
        count = np.logical_and.accumulate((ahead[:, :head] == ahead[0, :head]).all(axis=1)).sum()
        yield element, ahead[:count, head:]
        numbers, window = numbers[count * width :], 4 * count * width


def _mixed_element(code: int, following: int) -> tuple[Element, int]:
    if code in MIXED:
        return ELEMENTS[MIXED[code]], 1
    if code not in COUNTED:
        raise MeshFileError(f"it has cells of XDMF's type {code}. {KNOWN_CELLS}")
    shape = POLYGONS.get(following, "polygon") if code == 3 else COUNTED[code]
    if shape == "interval" and following != 2:
        shape = "polyline"
    return element_with(following, shape), 2


def _blocks_on(grid: Grid, mesh: Grid, points: np.ndarray, comm: MPI.Comm) -> list[Block]:
    """The grid's elements in the numbers of the mesh's nodes, of which `points` is a share."""
    if not grid.arrays and grid.family != mesh.family:
        return []
    blocks, count = _blocks(grid, comm), (grid.points or mesh.points)[0].rows
    if comm.allreduce(any(((n < 0) | (n >= count)).any() for _, n in blocks), op=MPI.LOR):
        raise _blame(grid, mesh, f"it refers to nodes that the mesh lacks, so {DAMAGED}")
    if grid.points in ((), mesh.points):
        return blocks
    own = _points(grid, comm)
    if comm.allreduce(np.array_equal(own, points), op=MPI.LAND):
        return blocks
    own = np.vstack(comm.allgather(own))
    numbers = _nearest(own, points, comm)
    strays = [node for _, nodes in blocks for node in nodes[numbers[nodes] < 0][:1]]
    for node in itertools.chain(*comm.allgather(strays)):
        raise _blame(
            grid,
            mesh,
            f"its tags are on the point {show_point(own[node])}, which is no node of the mesh."
            " Export the cells and the tags from the same mesh.",
        )
    return [(element, numbers[nodes]) for element, nodes in blocks]


def _blame(grid: Grid, mesh: Grid, clause: str) -> MeshFileError:
    return MeshFileError(clause).about(_key(grid, [mesh]))


def _nearest(wanted: np.ndarray, points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The numbers of the nodes at these places, or −1. The ranks hold the nodes in turn."""
    from scipy.spatial import KDTree

    reach = SAME_POINT * abs(np.array(bounding_box(comm, points))).max()
    distances, indices = KDTree(np.nan_to_num(points)).query(np.nan_to_num(wanted))
    least = total(comm, distances, MPI.MIN)
    first = sum(comm.allgather(len(points))[: comm.rank])
    mine = np.where((distances == least) & (least <= reach), first + indices, -1)
    return total(comm, mine, MPI.MAX).astype(np.int64)


def _groups(
    grids: Sequence[Grid],
    blocks: list[list[Block]],
    dimension: int,
    chosen: Sequence[str],
    comm: MPI.Comm,
) -> tuple[list[Group], Remarks]:
    arrays = []
    families: dict[tuple[str, int], list[object]] = {}
    for grid, parts in zip(grids, blocks, strict=True):
        ends = np.cumsum([len(nodes) for _, nodes in parts], dtype=int)
        for name, table in grid.arrays.items():
            values = table.share(comm)[:, 0]
            if grid.element is None and [len(values)] != list(ends[-1:]):
                continue
            for (element, nodes), share in zip(parts, np.split(values, ends), strict=False):
                if element.dimension == dimension and _key(grid, grids) == "facets":
                    continue
                # Arrays of one name in unrelated grids are different sets.
                alike = families.setdefault((name, element.dimension), [])
                alike += [grid.family] * (grid.family not in alike)
                suffix = f"_{number + 1}" if (number := alike.index(grid.family)) else ""
                arrays.append(Tagged(name + suffix, element, nodes, share))
    return groups_from_tags(arrays, dimension, chosen, comm)
