"""The grids of an XDMF file, and where their numbers lie."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from dgtime.meshes.elements import (
    DAMAGED,
    ELEMENTS,
    KNOWN_CELLS,
    Element,
    MeshFileError,
    element_with,
)
from dgtime.parallel import together

# By the first word of a TopologyType, where that is not Basix's name.
SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"} | {
    short: long
    for long in ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
    for short in (long[:3], long[:4])
}
POLYGONS = {3: "triangle", 4: "quadrilateral"}
MOST_REFERENCES = 10  # in a chain

Node = ElementTree.Element


@dataclass(frozen=True)
class Table:
    """A DataItem: numbers in an HDF5 file, in a raw file, or in the XML itself."""

    rows: int
    columns: int
    file: Path | None
    text: str  # the numbers, or their place in an HDF5 file
    raw: tuple[str, int] | None = None  # a raw file's type of number, and its first byte

    def share(self, comm: MPI.Comm) -> np.ndarray:
        """This rank's rows."""
        start, stop = (self.rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        with together(comm), damage(self.file):
            if self.file is None:
                values = np.array(self.text.split(), dtype=float)
            elif self.raw:
                values = np.memmap(self.file, self.raw[0], "r", self.raw[1], self.size)
            else:
                # Only these meshes should pay for loading a second HDF5 library.
                import h5py

                with h5py.File(self.file, "r", locking=False) as file:
                    values = file[self.text]
                    if len(values) == self.rows:
                        return values[start:stop].reshape(stop - start, self.columns)
                    values = values[...]
            return np.array(values.reshape(self.rows, self.columns)[start:stop])

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def in_rows_of(self, columns: int) -> "Table":
        return replace(self, rows=self.size // columns, columns=columns)


@dataclass(frozen=True)
class Grid:
    """Its nodes refer to its own points, or to the mesh's if it has none."""

    element: Element | None  # None if the cells are of mixed types
    nodes: Table
    first_node: int
    points: tuple[Table, ...]  # to be put side by side
    arrays: dict[str, Table]  # with a number for each cell
    family: tuple[Path, int]  # the grids of a collection in space make up one mesh

    @property
    def files(self) -> list[Path]:
        tables = self.nodes, *self.points, *self.arrays.values()
        return [table.file for table in tables if table.file]


def read_grids(path: Path) -> list[Grid]:
    """The grids of a file, without their numbers."""
    with damage(path):
        document = _Document(path)
        grids = [
            document.grid(node, number)
            for number, top in enumerate(document.root.findall("Domain/Grid"))
            for node in _members(top)
            if node.find("Topology") is not None
        ]
    if not grids:
        raise MeshFileError("it has no Grid with a Topology. Export it with DOLFINx or meshio.")
    return grids


@contextmanager
def damage(path: Path | None) -> Iterator[None]:
    try:
        yield
    except MeshFileError:
        raise
    except (SyntaxError, OSError, ValueError, LookupError, TypeError, ZeroDivisionError):
        raise MeshFileError(DAMAGED.replace("it", path.name if path else "it", 1)) from None


def _members(grid: Node) -> list[Node]:
    """A series in time is taken at its first time."""
    children = grid.findall("Grid")[: 1 if grid.get("CollectionType") == "Temporal" else None]
    return [member for child in children for member in _members(child)] or [grid]


class _Document:
    def __init__(self, path: Path) -> None:
        self.path, self.root = path, ElementTree.parse(path).getroot()

    def grid(self, node: Node, family: int) -> Grid:
        topology = self._followed(node.findall("Topology")[0])
        kind = topology.get("TopologyType", topology.get("Type", "none"))
        element, nodes = self._cells(topology, kind)
        geometries = [self._followed(geometry) for geometry in node.findall("Geometry")[:1]]
        arrays = {}
        for attribute in node.findall("Attribute[@Center='Cell']"):
            items = [self._followed(item) for item in attribute.findall("DataItem")]
            if len(items) == 1 and items[0].get("ItemType", "Uniform") == "Uniform":
                table = self._table(items[0])
                if element is None or table.size == nodes.rows:
                    arrays[attribute.get("Name", "tags")] = table.in_rows_of(1)
        first = int(topology.get("BaseOffset", 0))
        points = self._points(geometries[0]) if geometries else ()
        return Grid(element, nodes, first, points, arrays, (self.path, family))

    def _cells(self, topology: Node, kind: str) -> tuple[Element | None, Table]:
        word, _, count = kind.lower().partition("_")
        shape = SHAPES.get(word, word)
        straight = {e.shape: e.vertices for e in ELEMENTS.values()} | {"polygon": 3, "mixed": 1}
        if shape not in straight:
            raise MeshFileError(f"it has cells of the type {kind}. {KNOWN_CELLS}")
        table = self._table(topology.findall("DataItem")[0])
        if shape == "mixed":
            return None, table.in_rows_of(1)
        if table.columns == 1:
            table = table.in_rows_of(
                int(count or topology.get("NodesPerElement") or straight[shape])
            )
        if shape == "polygon":
            shape = POLYGONS.get(table.columns, shape)
        return element_with(table.columns, shape, kind), table

    def _points(self, geometry: Node) -> tuple[Table, ...]:
        tables = [self._table(item) for item in geometry.findall("DataItem")]
        axes = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
        if len(tables) != 1:
            return tuple(table.in_rows_of(1) for table in tables)
        listed = self._followed(geometry.findall("DataItem")[0]).attrib["Dimensions"].split()
        return (tables[0].in_rows_of(len(axes)) if len(listed) == 1 else tables[0],)

    def _followed(self, node: Node) -> Node:
        """The node that a Reference names by its XPath."""
        for _ in range(MOST_REFERENCES):
            if (reference := node.get("Reference")) is None:
                return node
            path = (node.text or "") if reference == "XML" else reference
            node = self.root.findall("." + path.strip().removeprefix("/Xdmf"))[0]
        raise ValueError("the references form a loop")

    def _table(self, item: Node) -> Table:
        item = self._followed(item)
        if (kind := item.get("ItemType", "Uniform")) != "Uniform":
            raise MeshFileError(f"its mesh is in a DataItem of the type {kind}. Export it plainly.")
        shape = [int(length) for length in item.attrib["Dimensions"].split()]
        columns = shape[-1] if len(shape) > 1 else 1
        rows, text = math.prod(shape) // max(columns, 1), (item.text or "").strip()
        if item.get("Format", "XML") == "XML":
            return Table(rows, columns, None, text)
        if item.get("Format") == "HDF":
            name, _, place = text.rpartition(":")
            return Table(rows, columns, self._beside(name), place)
        letter = item.get("NumberType", item.get("DataType", "Float"))[0].lower().replace("c", "i")
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        raw = order + letter + item.get("Precision", "4"), int(item.get("Seek", 0))
        return Table(rows, columns, self._beside(text), "", raw)

    def _beside(self, name: str) -> Path:
        """Some writers record the path from where they ran, and files get moved."""
        folder = self.path.parent
        for file in (folder / name, folder / name.replace("\\", "/").rpartition("/")[2]):
            if file.is_file():
                return file
        raise MeshFileError(f"its data are in {folder / name}, which is missing. Copy both files.")
