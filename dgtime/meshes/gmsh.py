"""Gmsh's formats 2.2 and 4.1, text and binary, read with NumPy alone.

Gmsh's own library needs X11 and GL. meshio keeps one group of an element that has several,
cannot read a file where only some elements have one, and accepts some files cut short.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dgtime.meshes.elements import DAMAGED, ELEMENTS, ONE_SHAPE, Element, MeshFileError
from dgtime.text import UNDECODED, decode

# Elements of one type: their nodes, and the number of one group that they are in, or 0.
Block = tuple[Element, np.ndarray, int]


@dataclass(frozen=True)
class GmshMesh:
    """Nodes are in Gmsh's order. A region lists cells; a boundary lists its facets' nodes."""

    element: Element
    points: np.ndarray
    cells: np.ndarray
    regions: dict[str, np.ndarray]
    boundaries: dict[str, np.ndarray]


def read_gmsh(data: bytes) -> GmshMesh:
    """The cells of the highest dimension, and the groups of cells and of facets."""
    if 0 in data[:4]:
        data = decode(data).encode(errors="surrogateescape")
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)\r?\n?", data)
    if not header:
        cut = b"$MeshFormat".startswith(data[:11])
        raise MeshFileError(DAMAGED if cut else "it is not a Gmsh mesh: it has no $MeshFormat.")
    version = header[1].decode()
    if version != "4.1" and not version.startswith("2"):
        raise MeshFileError(f"it has Gmsh's format {version}. Export it as 4.1 or 2.2.")
    if b"$PartitionedEntities" in data:
        raise MeshFileError("it is partitioned. Export it whole: dgtime partitions it.")
    byte_order = "" if header[2] == b"0" else "<" if data.startswith(b"\1", header.end()) else ">"
    file = _File(data, byte_order, header[3].decode())
    try:
        tags, points, blocks = _read_version_4(file) if version == "4.1" else _read_version_2(file)
        return _assemble(tags, points, blocks, _group_names(file))
    except MeshFileError:
        raise
    except (ValueError, IndexError, TypeError, OverflowError, DeprecationWarning):
        raise MeshFileError(DAMAGED) from None


@dataclass(frozen=True)
class _File:
    data: bytes
    byte_order: str  # empty for text
    size_bytes: str

    def section(self, name: str) -> bytes | None:
        start = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), self.data)
        if not start:
            return None
        return self.data[start.end() : self.data.index(f"$End{name}".encode(), start.end())]


class _Numbers:
    """The numbers of a section in turn, from text or binary alike."""

    def __init__(self, file: _File, body: bytes) -> None:
        self.binary = bool(file.byte_order)
        kinds = {"int": "i4", "size": f"i{file.size_bytes}", "float": "f8"}
        self.types = {kind: np.dtype(file.byte_order + code) for kind, code in kinds.items()}
        self.unread = np.frombuffer(body, np.uint8) if self.binary else np.fromstring(body, sep=" ")

    def peek(self, kind: str, most: int) -> np.ndarray:
        width = self.types[kind].itemsize if self.binary else 1
        raw = self.unread[: min(most, len(self.unread) // width) * width]
        values = raw.view(self.types[kind]) if self.binary else raw
        with np.errstate(invalid="ignore"):
            return values.astype(float if kind == "float" else np.int64)

    def take(self, kind: str, count: int) -> np.ndarray:
        values = self.peek(kind, count)
        if len(values) != count:
            raise MeshFileError(DAMAGED)
        self.unread = self.unread[count * (self.types[kind].itemsize if self.binary else 1) :]
        return values

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        if len(self.unread.tobytes().strip() if self.binary else self.unread):
            raise MeshFileError(DAMAGED)


def _required(file: _File, name: str) -> bytes:
    if (body := file.section(name)) is None:
        raise MeshFileError(f"it has no ${name}: {DAMAGED}")
    return body


def _element(number: int) -> Element:
    if number in ELEMENTS:
        return ELEMENTS[number]
    if number in (6, 7, 13, 14, 18, 19):
        raise MeshFileError(f"it has prisms or pyramids. {ONE_SHAPE}")
    raise MeshFileError(
        f"it has elements of Gmsh's type {number}. Export complete elements"
        " (Mesh.SecondOrderIncomplete = 0) of order at most 3, or 2 for hexahedra."
    )


def _read_version_4(file: _File) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    groups = _entity_groups(file)
    numbers = _Numbers(file, _required(file, "Nodes"))
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 3 + dimension * parametric
        tags.append(numbers.take("size", count))
        points.append(numbers.take("float", count * width).reshape(count, width)[:, :3])
    numbers.finish()

    numbers = _Numbers(file, _required(file, "Elements"))
    blocks: list[Block] = []
    for _ in range(numbers.take("size", 4)[0]):
        dimension, entity, number = numbers.take("int", 3).tolist()
        element, count = _element(number), numbers.one("size")
        rows = numbers.take("size", count * (1 + element.nodes)).reshape(count, 1 + element.nodes)
        blocks += [(element, rows[:, 1:], tag) for tag in groups.get((dimension, entity)) or [0]]
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points), blocks


def _entity_groups(file: _File) -> dict[tuple[int, int], list[int]]:
    """The groups of each geometric entity, by its dimension and number."""
    if (body := file.section("Entities")) is None:
        return {}
    numbers, groups = _Numbers(file, body), {}
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            entity = numbers.one("int")
            numbers.take("float", 6 if dimension else 3)
            # A sign gives the entity's orientation in the group.
            groups[dimension, entity] = abs(numbers.take("int", numbers.one("size"))).tolist()
            if dimension:
                numbers.take("int", numbers.one("size"))
    return groups


def _read_version_2(file: _File) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    count, _, body = _required(file, "Nodes").partition(b"\n")
    if file.byte_order:
        record = np.dtype([("tag", file.byte_order + "i4"), ("point", file.byte_order + "f8", 3)])
        nodes = np.frombuffer(body, record, int(count))
        tags, points = nodes["tag"], nodes["point"]
    else:
        table = np.fromstring(body, sep=" ").reshape(int(count), 4)
        tags, points = table[:, 0], table[:, 1:]

    count, _, body = _required(file, "Elements").partition(b"\n")
    blocks: list[Block] = []
    for element, rows, groups in _element_runs(_Numbers(file, body), int(count)):
        blocks += [(element, rows[groups == tag], int(tag)) for tag in np.unique(groups)]
    return tags.astype(np.int64), points.astype(float), blocks


def _element_runs(numbers: _Numbers, left: int) -> Iterator[tuple[Element, np.ndarray, np.ndarray]]:
    """Format 2 has a header for each element or few. Those with equal ones are read at once."""
    while left > 0:
        head = numbers.peek("int", 3).tolist()
        number, count, tag_count = head if numbers.binary else (head[1], 1, head[2])
        element = _element(number)
        if count < 1 or tag_count < 0:
            raise MeshFileError(DAMAGED)
        # Binary: type, count, tags, then each element's number. Text: number, type, tags.
        row = int(numbers.binary) + tag_count + element.nodes
        width, compared = 3 + count * row, slice(0 if numbers.binary else 1, 3)
        ahead = numbers.peek("int", max(width, 2**15))
        ahead = ahead[: len(ahead) // width * width].reshape(-1, width)
        alike = np.logical_and.accumulate((ahead[:, compared] == ahead[0, compared]).all(axis=1))
        records = numbers.take("int", int(alike.sum()) * width).reshape(-1, width)
        rows = records[:, 3:].reshape(-1, row)[:, int(numbers.binary) :]
        left -= len(rows)
        yield element, rows[:, tag_count:], abs(rows[:, 0]) * (tag_count > 0)
    numbers.finish()


def _group_names(file: _File) -> dict[tuple[int, int], str]:
    body = file.section("PhysicalNames") or b""
    text = body.decode(errors="surrogateescape")
    if UNDECODED.search(text):
        text = body.decode("cp1252", errors="replace")
    found = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', text, re.MULTILINE)
    return {(int(dimension), int(number)): name for dimension, number, name in found}


def _assemble(
    tags: np.ndarray, points: np.ndarray, blocks: list[Block], names: dict[tuple[int, int], str]
) -> GmshMesh:
    blocks = [block for block in blocks if len(block[1])]
    dimension = max((element.dimension for element, _, _ in blocks), default=0)
    if dimension == 0:
        raise MeshFileError("it has no cells. Mesh the geometry before saving it.")
    cell_blocks = [block for block in blocks if block[0].dimension == dimension]
    element, *others = dict.fromkeys(element for element, _, _ in cell_blocks)
    if others:
        raise MeshFileError(
            f"it mixes {element.shape} cells of order {element.degree} with {others[0].shape}"
            f" cells of order {others[0].degree}. {ONE_SHAPE}"
        )

    # A cell in several groups is listed once for each. Nodes of no cell are dropped.
    listed = np.concatenate([rows for _, rows, _ in cell_blocks])
    corners = np.sort(listed[:, : element.vertices], axis=1)
    _, first, cell_of = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    used, cells = np.unique(listed[first], return_inverse=True)
    _, _, position = np.intersect1d(used, tags, return_indices=True)
    if len(position) != len(used) or not np.isfinite(points[position]).all():
        raise MeshFileError(DAMAGED)

    groups: list[dict[str, list[np.ndarray]]] = [defaultdict(list), defaultdict(list)]
    start = 0
    for kind, rows, number in blocks:
        if kind.dimension == dimension:
            members = cell_of.ravel()[start : start + len(rows)]
            start += len(rows)
        elif kind.dimension == dimension - 1:
            members = rows
        else:
            continue
        if number:
            name = names.get((kind.dimension, number)) or str(number)
            groups[dimension - kind.dimension][name].append(members)
    regions, facets = ({name: np.concatenate(rows) for name, rows in g.items()} for g in groups)
    boundaries = {
        name: np.searchsorted(used, rows[np.isin(rows, used).all(axis=1)])
        for name, rows in facets.items()
    }
    return GmshMesh(element, points[position], cells.reshape(len(first), -1), regions, boundaries)
