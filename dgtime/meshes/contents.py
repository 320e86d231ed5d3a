"""What a reader finds in a mesh file, and the mesh of one kind of cell that it amounts to."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dgtime.meshes.elements import DAMAGED, SIMPLICES, Element, MeshFileError
from dgtime.meshes.reference import nodes_in_order, vertices_in_order
from dgtime.meshes.splitting import common_element, convert, distinct_rows, pieces

# Elements of one type, as rows of node indices in the file's own order.
Block = tuple[Element, np.ndarray]
Group = tuple[str, Element, np.ndarray]

PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}


@dataclass(frozen=True)
class Remarks:
    """What the user should be told, and the other files that were read."""

    notes: tuple[str, ...] = ()
    advice: str = ""  # for a case that names a group which the mesh lacks
    periodic: bool = False
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class FileMesh:
    """Cells list their nodes in Basix's order. Regions and boundaries list rows of vertices.

    A set of nodes stands for the outer facets that have all their vertices in it.
    """

    element: Element
    points: np.ndarray
    cells: np.ndarray
    regions: dict[str, np.ndarray]
    boundaries: dict[str, np.ndarray]
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    remarks: Remarks = Remarks()

    def emptied(self) -> "FileMesh":
        """The share of a rank that has read nothing."""
        regions, boundaries = (
            {name: rows[:0] for name, rows in groups.items()}
            for groups in (self.regions, self.boundaries)
        )
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            regions=regions,
            boundaries=boundaries,
        )


def assemble(
    points: np.ndarray,
    blocks: Iterable[Block],
    groups: Iterable[Group],
    node_sets: Mapping[str, np.ndarray] | None = None,
    remarks: Remarks | None = None,
) -> FileMesh:
    """The cells of the highest dimension, with the groups of cells and of facets."""
    remarks = remarks or Remarks()
    points = in_space(points)
    kinds = _cells_by_kind([block for block in blocks if len(block[1])], points)
    element = common_element(list(kinds))
    if list(kinds) == [element]:
        cells = kinds[element]
    else:
        cells, points = convert(kinds, points, element)
        remarks = replace(remarks, notes=(*remarks.notes, *_changes(kinds, element, len(cells))))

    # Nodes of no cell are dropped. The entry at the end serves nodes that the file lacks.
    used = np.zeros(len(points) + 1, dtype=bool)
    used[cells] = True
    numbers = np.where(used, used.cumsum() - 1, -1)
    found: list[dict[str, list[np.ndarray]]] = [defaultdict(list), defaultdict(list)]
    for name, kind, nodes in groups:
        if (codimension := element.dimension - kind.dimension) in (0, 1) and len(nodes):
            vertices = vertices_in_order(kind, np.asarray(nodes).clip(-1, len(points)))
            vertices = vertices[used[vertices].all(axis=1)]
            found[codimension][name] += _as_parts_of(element, kind, vertices, points)
    regions, boundaries = (
        {name: numbers[np.vstack(rows)] for name, rows in named.items() if rows} for named in found
    )
    sets = {
        name: numbers[np.asarray(nodes, dtype=np.int64).clip(-1, len(points))]
        for name, nodes in (node_sets or {}).items()
        if name not in boundaries
    }
    return FileMesh(element, points[used[:-1]], numbers[cells], regions, boundaries, sets, remarks)


def in_space(points: np.ndarray) -> np.ndarray:
    """With three coordinates."""
    return np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])


def without_repeats(rows: np.ndarray, vertices: int) -> np.ndarray:
    """Some formats list a cell once for each group that it is in."""
    return rows[distinct_rows(np.sort(rows[:, :vertices], axis=1))[0]]


class Labels:
    """The numbers by which a file calls its nodes or its elements."""

    def __init__(self, labels: np.ndarray) -> None:
        order = np.argsort(labels, kind="stable")
        self._sorted, self._order = np.asarray(labels)[order], np.append(order, -1)

    def indices(self, labels: np.ndarray) -> np.ndarray:
        """Their positions in the file, or −1."""
        first, after = (np.searchsorted(self._sorted, labels, side) for side in ("left", "right"))
        return self._order[np.where(after > first, first, -1)]


def _cells_by_kind(blocks: list[Block], points: np.ndarray) -> dict[Element, np.ndarray]:
    dimension = max((element.dimension for element, _ in blocks), default=0)
    if dimension == 0:
        raise MeshFileError("it has no cells. Mesh the geometry before saving it.")
    kinds = {}
    for element in dict.fromkeys(kind for kind, _ in blocks if kind.dimension == dimension):
        nodes = np.vstack([rows for kind, rows in blocks if kind == element]).astype(np.int64)
        if nodes.min() < 0 or nodes.max() >= len(points):
            raise MeshFileError(f"it refers to nodes that the mesh lacks, so {DAMAGED}")
        if not np.isfinite(points).all(axis=1)[nodes].all():
            raise MeshFileError("some of its coordinates are not numbers. Export it again.")
        kinds[element] = nodes_in_order(element, without_repeats(nodes, element.vertices), points)
    return kinds


def _as_parts_of(
    element: Element, kind: Element, vertices: np.ndarray, points: np.ndarray
) -> list[np.ndarray]:
    """A group's cells or facets, split as the mesh's cells were."""
    if kind.dimension < 2 or not len(vertices):
        return [vertices] if len(vertices) else []
    if element.shape not in SIMPLICES:
        return [] if kind.shape in SIMPLICES else [vertices]
    parts = pieces(kind, vertices, points, whole_cells=kind.dimension == element.dimension)
    return [vertices[rows][:, local] for rows, local in parts]


def _changes(kinds: Mapping[Element, np.ndarray], target: Element, cells: int) -> list[str]:
    def counted(count: int, shape: str) -> str:
        return f"{count:,} {shape if count == 1 else PLURALS.get(shape, shape + 's')}"

    split = [counted(len(rows), e.shape) for e, rows in kinds.items() if e.shape != target.shape]
    if not split:
        return []
    listed = " and ".join(filter(None, [", ".join(split[:-1]), split[-1]]))
    return [f"Split {listed}, keeping the groups: the mesh has {counted(cells, target.shape)}."]
