"""The kinds of cell that a mesh file may have, and the error for a file that will not do."""

from dataclasses import dataclass

DAMAGED = "it is truncated or damaged. Copy or export it again."
KNOWN_CELLS = (
    "Export lines, triangles, quadrilaterals, tetrahedra, hexahedra, prisms or pyramids,"
    " of order 1 or 2."
)
# By dimension.
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


class MeshFileError(ValueError):
    """What is wrong with a mesh file, as a clause that can follow "but"."""

    key = "file"  # of the table [mesh]

    def about(self, key: str) -> "MeshFileError":
        self.key = key
        return self


@dataclass(frozen=True)
class Element:
    """A serendipity element has nodes on its vertices and edges only."""

    shape: str
    dimension: int
    vertices: int
    degree: int
    nodes: int
    serendipity: bool = False

    @property
    def native(self) -> bool:
        """Whether DOLFINx takes a mesh of these cells as it is."""
        return not self.serendipity and self.shape not in ("prism", "pyramid")


# Each shape's dimension, then the nodes of each of Gmsh's types, by rising degree: the complete
# elements from degree 1, and the serendipity elements from degree 2.
_SHAPES: dict[str, tuple[int, dict[int, int], dict[int, int]]] = {
    "interval": (1, {1: 2, 8: 3, 26: 4, 27: 5}, {}),
    "triangle": (2, {2: 3, 9: 6, 21: 10, 23: 15}, {}),
    "quadrilateral": (2, {3: 4, 10: 9, 36: 16, 37: 25}, {16: 8, 39: 12}),
    "tetrahedron": (3, {4: 4, 11: 10, 29: 20, 30: 35}, {}),
    "hexahedron": (3, {5: 8, 12: 27, 92: 64, 93: 125}, {17: 20, 99: 32}),
    "prism": (3, {6: 6, 13: 18, 90: 40}, {18: 15}),
    "pyramid": (3, {7: 5, 14: 14, 118: 30}, {19: 13}),
}
# By Gmsh's number for the type.
ELEMENTS = {15: Element("point", 0, 1, 0, 1)} | {
    number: Element(shape, dimension, min(complete.values()), degree, nodes, lowest == 2)
    for shape, (dimension, complete, serendipity) in _SHAPES.items()
    for lowest, family in enumerate((complete, serendipity), 1)
    for degree, (number, nodes) in enumerate(family.items(), lowest)
}


def element_with(nodes: int, shape: str, called: str = "") -> Element:
    """The element of that shape with so many nodes. The file has it `called` so."""
    for element in ELEMENTS.values():
        if (element.shape, element.nodes) == (shape, nodes):
            return element
    raise MeshFileError(
        f"it has cells of the type {called or shape} with {nodes} nodes. {KNOWN_CELLS}"
    )


def complete_element(shape: str, degree: int) -> Element:
    return next(e for e in ELEMENTS.values() if (e.shape, e.degree) == (shape, degree))


def straight_element(dimension: int, vertices: int) -> Element:
    return next(e for e in ELEMENTS.values() if (e.dimension, e.nodes) == (dimension, vertices))
