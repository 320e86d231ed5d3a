"""Facets that a file gives as an element and the number of one of its sides."""

from collections.abc import Iterator

import numpy as np

from dgtime.meshes.contents import Block
from dgtime.meshes.elements import Element, straight_element

# Each word is a side, and its digits are the element's vertices round that side.
_FLAT = {"point": "", "interval": "0 1", "triangle": "01 12 20", "quadrilateral": "01 12 23 30"}
EXODUS_SIDES = _FLAT | {
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 043 0321",
}
ABAQUS_SIDES = _FLAT | {
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "prism": "012 345 0143 1254 2035",
    "pyramid": "0123 041 142 243 340",
}


def sides_of(
    element: Element, nodes: np.ndarray, sides: np.ndarray, numbering: dict[str, str]
) -> Iterator[Block]:
    """For each row of `nodes`, the side with that number, from 0."""
    for number, side in enumerate(numbering[element.shape].split()):
        facets = nodes[sides == number][:, [int(digit) for digit in side]]
        yield straight_element(element.dimension - 1, len(side)), facets
