"""XDMF meshes and their tags, as DOLFINx or meshio writes them. Each rank reads its own rows.

DOLFINx's reader keeps a planar mesh in 3D, may abort on a damaged file, and in the wheel
cannot inflate the compressed data that meshio writes by default.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from dgtime.meshes.elements import DAMAGED, ELEMENTS, ONE_SHAPE, Element, MeshFileError
from dgtime.parallel import together

# By the first word of a TopologyType.
SHAPES = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}


@dataclass(frozen=True)
class Table:
    """A DataItem: numbers in an HDF5 file, or in the XML itself."""

    rows: int
    columns: int
    file: Path | None
    text: str  # the numbers, or their place in the file

    def share(self, comm: MPI.Comm) -> np.ndarray:
        start, stop = (self.rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        with together(comm), _damage(self.file):
            if self.file is None:
                values = np.array(self.text.split(), dtype=float).reshape(self.rows, -1)[start:stop]
            else:
                # Only these meshes should pay for loading a second HDF5 library.
                import h5py

                with h5py.File(self.file, "r", locking=False) as file:
                    values = file[self.text][start:stop]
            return values.reshape(stop - start, self.columns)


@dataclass(frozen=True)
class Grid:
    element: Element
    nodes: Table
    points: Table | None
    tags: Table | None

    @property
    def files(self) -> list[Path]:
        return [
            table.file for table in (self.nodes, self.points, self.tags) if table and table.file
        ]

    def groups(self, comm: MPI.Comm) -> dict[str, np.ndarray]:
        """This rank's share of each tag's entities. XDMF has no names, only numbers."""
        if self.tags is None:
            return {}
        nodes, tags = self.nodes.share(comm), self.tags.share(comm)[:, 0]
        # Cell data that are not whole numbers are a field, and tag nothing.
        if comm.allreduce(bool((tags % 1).any()), op=MPI.LOR):
            return {}
        numbers = np.unique(np.concatenate(comm.allgather(np.unique(tags))))
        return {str(int(number)): nodes[tags == number] for number in numbers}


def read_grids(path: Path) -> list[Grid]:
    """The grids of a file, without their numbers; those of the highest dimension come first."""
    with _damage(path):
        nodes = ElementTree.parse(path).getroot().findall("Domain/Grid[Topology]")
        grids = [_grid(node, path.parent) for node in nodes]
    if not grids:
        raise MeshFileError("it has no Grid with a Topology. Export it with DOLFINx or meshio.")
    return sorted(grids, key=lambda grid: (-grid.element.dimension, grid.points is None))


@contextmanager
def _damage(path: Path | None) -> Iterator[None]:
    try:
        yield
    except MeshFileError:
        raise
    except (ElementTree.ParseError, OSError, ValueError, LookupError):
        raise MeshFileError(DAMAGED.replace("it", path.name if path else "it", 1)) from None


def _grid(node: ElementTree.Element, folder: Path) -> Grid:
    topology = node.findall("Topology")[0]
    nodes = _table(topology, folder)
    kind = topology.get("TopologyType", topology.get("Type", "none"))
    word = kind.lower().partition("_")[0]
    shape = SHAPES.get(word, word)
    elements = [e for e in ELEMENTS.values() if (e.shape, e.nodes) == (shape, nodes.columns)]
    if not elements:
        raise MeshFileError(
            f"it has cells of the type {kind}. {ONE_SHAPE}"
            " Tagged facets may have a file of their own, mesh.facets."
        )
    geometries = [_table(geometry, folder) for geometry in node.findall("Geometry[DataItem]")]
    attributes = [
        _table(attribute, folder)
        for attribute in node.findall("Attribute[@Center='Cell']")
        if attribute.get("Name") != "gmsh:geometrical"
    ]
    tags = [table for table in attributes if (table.rows, table.columns) == (nodes.rows, 1)]
    return Grid(elements[0], nodes, next(iter(geometries), None), next(iter(tags), None))


def _table(node: ElementTree.Element, folder: Path) -> Table:
    item = node.findall("DataItem")[0]
    rows, columns, *_ = map(int, [*item.attrib["Dimensions"].split(), "1"])
    text = (item.text or "").strip()
    if item.get("Format", "XML") == "XML":
        return Table(rows, columns, None, text)
    if item.get("Format") != "HDF":
        raise MeshFileError("its numbers are in raw binary files. Export it with HDF5.")
    name, _, place = text.rpartition(":")
    if not (folder / name).is_file():
        raise MeshFileError(f"its data are in {folder / name}, which is missing. Copy both files.")
    return Table(rows, columns, folder / name, place)
