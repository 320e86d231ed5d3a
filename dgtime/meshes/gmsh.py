"""Gmsh's formats 1, 2, 4.0 and 4.1, text and binary, read with NumPy alone.

Gmsh's own library needs X11 and GL. meshio keeps one group of an element that has several,
cannot read a file where only some elements have one, and accepts some files cut short.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dgtime.meshes.contents import FileMesh, Labels, Remarks, assemble
from dgtime.meshes.elements import DAMAGED, ELEMENTS, KNOWN_CELLS, Element, MeshFileError
from dgtime.meshes.gmsh_sections import File, Numbers
from dgtime.text import UNDECODED, decode

# Elements of one type: their nodes' labels, and the numbers of the groups that they are in.
Block = tuple[Element, np.ndarray, list[int]]
Parsed = tuple[np.ndarray, np.ndarray, list[Block]]  # the nodes' labels and points come first


class Entity(NamedTuple):
    """A point, curve, surface or volume of the geometry, or a partition's share of one."""

    groups: list[int]
    partitions: list[int]


def read_gmsh(data: bytes, name: str = "FILE.msh") -> FileMesh:
    """The mesh in the bytes of the file of that name."""
    file = _open(data, name)
    try:
        labels, points, blocks = _read_entities(file) if file.version >= 4 else _read_lists(file)
        names = _group_names(file)
        periodic = (file.section("Periodic") or b"").strip(b"0\0 \r\n")
    except MeshFileError:
        raise
    except (ValueError, IndexError, TypeError, OverflowError, DeprecationWarning):
        raise MeshFileError(DAMAGED) from None
    nodes = Labels(labels)
    blocks = [(element, nodes.indices(rows), numbers) for element, rows, numbers in blocks]
    groups = [
        (names.get((element.dimension, number)) or str(number), element, rows)
        for element, rows, numbers in blocks
        for number in numbers
        if number
    ]
    cells = [(element, rows) for element, rows, _ in blocks]
    return assemble(points, cells, groups, remarks=Remarks(periodic=bool(periodic)))


def _open(data: bytes, name: str) -> File:
    if 0 in data[:4] or b"\n" not in data:
        data = decode(data).encode(errors="surrogateescape")
    header = re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+(\d+)\r?\n?", data)
    if not header:
        if re.search(rb"\$NOD\s", data):
            return File(data, 1)
        if b"$MeshFormat".startswith(data[:11]):
            raise MeshFileError(DAMAGED)
        if data.lstrip().startswith(b"("):
            raise MeshFileError(
                "it is in ANSYS's format, which meshio takes .msh to mean. Write it with"
                f' file_format="gmsh22", or convert it: meshio convert -i ansys {name} mesh.vtu'
            )
        raise MeshFileError("it is not a Gmsh mesh: it has no $MeshFormat.")
    version = float(header[1])
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise MeshFileError(
            f"it has Gmsh's format {version:g}. Convert it:"
            f" gmsh {name} -save -format msh41 -o converted.msh"
        )
    byte_order = "" if header[2] == b"0" else "<" if data.startswith(b"\1", header.end()) else ">"
    return File(data, version, byte_order, header[3].decode())


def _element(number: int) -> Element:
    if number not in ELEMENTS:
        raise MeshFileError(f"it has elements of Gmsh's type {number}. {KNOWN_CELLS}")
    return ELEMENTS[number]


def _read_entities(file: File) -> Parsed:
    """Format 4 lists the nodes and the elements of each entity."""
    entities = _entities(file, "Entities") | _entities(file, "PartitionedEntities")
    present, old = set(), file.version == 4

    def heads(numbers: Numbers) -> Iterator[tuple[int, int, int, int]]:
        for _ in range(numbers.take("size", 2 if old else 4)[0]):
            first, second, kind = numbers.take("int", 3).tolist()
            dimension, entity = (second, first) if old else (first, second)
            present.add((dimension, entity))
            yield dimension, entity, kind, numbers.one("size")
        numbers.finish()

    numbers = Numbers(file, file.required("Nodes"))
    nodes = [(np.empty(0, int), np.empty((0, 3)))]
    for dimension, _, parametric, count in heads(numbers):
        width = 3 + dimension * parametric
        if old:
            nodes.append(numbers.nodes(count, width))
        else:
            labels = numbers.take("size", count)
            nodes.append((labels, numbers.take("float", count * width).reshape(-1, width)[:, :3]))

    numbers = Numbers(file, file.required("Elements"))
    blocks: list[Block] = []
    for dimension, entity, number, count in heads(numbers):
        element = _element(number)
        rows = numbers.take("int" if old else "size", count * (1 + element.nodes))
        groups = entities.get((dimension, entity), Entity([], [])).groups
        blocks.append((element, rows.reshape(count, 1 + element.nodes)[:, 1:], groups))
    _check_whole(entities, present, max((block[0].dimension for block in blocks), default=0))
    return np.concatenate([n[0] for n in nodes]), np.vstack([n[1] for n in nodes]), blocks


def _entities(file: File, section: str) -> dict[tuple[int, int], Entity]:
    """By dimension and number."""
    if (body := file.section(section)) is None:
        return {}
    numbers, entities = Numbers(file, body), {}
    if partitioned := section == "PartitionedEntities":
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))  # the ghosts
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            number, parent_dimension, partitions = numbers.one("int"), dimension, []
            if partitioned:
                parent_dimension = numbers.take("int", 2)[0]
                partitions = numbers.take("int", numbers.one("size")).tolist()
            numbers.take("float", 6 if dimension or file.version == 4 else 3)
            # A sign gives the entity's orientation in the group.
            groups = abs(numbers.take("int", numbers.one("size"))).tolist()
            if dimension:
                numbers.take("int", numbers.one("size"))
            # A cut between two partitions may carry the groups of what it cuts.
            cut = parent_dimension != dimension
            entities[dimension, number] = Entity([] if cut else groups, partitions)
    return entities


def _check_whole(
    entities: dict[tuple[int, int], Entity], present: set[tuple[int, int]], dimension: int
) -> None:
    bodies = {key: entity for key, entity in entities.items() if key[0] == dimension}
    saved = [entity for entity in bodies.values() if entity.groups] or bodies.values()
    expected = {partition for entity in saved for partition in entity.partitions}
    found = {partition for key in present & set(bodies) for partition in bodies[key].partitions}
    if expected - found:
        raise MeshFileError(
            f"it holds only {len(found)} of {len(expected)} partitions. Save them in one file,"
            " with Mesh.PartitionSplitMeshFiles = 0."
        )


def _read_lists(file: File) -> Parsed:
    """Formats 1 and 2 have one list of nodes and one of elements."""
    if (parametric := file.section("ParametricNodes")) is not None:
        count, _, body = parametric.lstrip().partition(b"\n")
        labels, points = _parametric_nodes(Numbers(file, body), int(count))
    else:
        section = file.required("NOD" if file.version < 2 else "Nodes")
        count, _, body = section.lstrip().partition(b"\n")
        numbers = Numbers(file, body)
        labels, points = numbers.nodes(int(count))
        numbers.finish()

    section = file.required("ELM" if file.version < 2 else "Elements")
    count, _, body = section.lstrip().partition(b"\n")
    blocks: list[Block] = []
    for element, rows, groups in _element_runs(Numbers(file, body), int(count), file.version):
        blocks += [(element, rows[groups == tag], [int(tag)]) for tag in np.unique(groups)]
    return labels, points, blocks


def _parametric_nodes(numbers: Numbers, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node is followed by its entity, and by its place on it if that is a curve or surface."""
    labels, points = [], []
    for _ in range(count):
        labels.append(numbers.one("int"))
        points.append(numbers.take("float", 3))
        numbers.take("float", numbers.take("int", 2)[0] % 3)
    numbers.finish()
    return np.array(labels), np.reshape(points, (-1, 3))


def _element_runs(
    numbers: Numbers, left: int, version: float
) -> Iterator[tuple[Element, np.ndarray, np.ndarray]]:
    """Elements have a header each, or one for a few. Those with equal ones are read at once."""
    window = 2**10
    while left > 0:
        head = numbers.peek("int", 3).tolist()
        if numbers.binary:  # type, count, number of tags; then each one's label, tags and nodes
            (number, count, tags), start, compared, group = head, 3, slice(0, 3), 1
            element = _element(number)
            row = 1 + tags + element.nodes
        else:  # label, type, number of tags, tags, nodes; format 1 has two tags and no such number
            count, start, element = 1, 0, _element(head[1])
            tags, compared, group = (
                (head[2], slice(1, 3), 3) if version >= 2 else (2, slice(1, 2), 2)
            )
            row = 3 + tags + element.nodes
        if count < 1 or tags < 0:
            raise MeshFileError(DAMAGED)
        width = start + count * row
        ahead = numbers.peek("int", max(width, window))
        ahead = ahead[: len(ahead) // width * width].reshape(-1, width)
        alike = np.logical_and.accumulate((ahead[:, compared] == ahead[0, compared]).all(axis=1))
        records = numbers.take("int", int(alike.sum()) * width).reshape(-1, width)
        rows = records[:, start:].reshape(-1, row)
        left, window = left - len(rows), 4 * records.size
        yield element, rows[:, -element.nodes :], abs(rows[:, group]) * (tags > 0)
    numbers.finish()


def _group_names(file: File) -> dict[tuple[int, int], str]:
    body = file.section("PhysicalNames") or b""
    text = body.decode(errors="surrogateescape")
    if UNDECODED.search(text):
        text = body.decode("cp1252", errors="replace")
    found = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', text, re.MULTILINE)
    return {(int(dimension), int(number)): name for dimension, number, name in found}
