"""The kinds of cell that a mesh file may have, and the error for a file that will not do."""

from dataclasses import dataclass

DAMAGED = "it is truncated or damaged. Copy or export it again."
ONE_SHAPE = (
    "Use only lines, only triangles, only quadrilaterals, only tetrahedra or only hexahedra."
)


class MeshFileError(ValueError):
    """What is wrong with a mesh file, as a clause that can follow "but"."""


@dataclass(frozen=True)
class Element:
    shape: str
    dimension: int
    vertices: int
    degree: int
    nodes: int


# By Gmsh's number for the type.
ELEMENTS = {15: Element("point", 0, 1, 0, 1)} | {
    number: Element(shape, dimension, counts[0], degree, count)
    for shape, dimension, numbers, counts in [
        ("interval", 1, (1, 8, 26), (2, 3, 4)),
        ("triangle", 2, (2, 9, 21), (3, 6, 10)),
        ("quadrilateral", 2, (3, 10, 36), (4, 9, 16)),
        ("tetrahedron", 3, (4, 11, 29), (4, 10, 20)),
        ("hexahedron", 3, (5, 12), (8, 27)),
    ]
    for degree, number, count in zip((1, 2, 3), numbers, counts, strict=False)
}
