"""Medit's text format. meshio refuses curved cells, and the other sections that Mmg writes."""

import re
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dgtime.meshes.contents import FileMesh, assemble
from dgtime.meshes.elements import DAMAGED, MeshFileError, element_with
from dgtime.meshes.tags import Tagged, groups_from_tags
from dgtime.text import decode

TAGS = "medit:ref"  # as meshio calls them
SHAPES = {
    "edges": "interval",
    "triangles": "triangle",
    "quadrilaterals": "quadrilateral",
    "tetrahedra": "tetrahedron",
    "prisms": "prism",
    "pentahedra": "prism",
    "pyramids": "pyramid",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}


def read_medit(data: bytes, chosen: Sequence[str]) -> FileMesh:
    """Each element has a reference, which is the number of its group."""
    if data.startswith(b"MFEM"):
        raise MeshFileError("it is MFEM's, not Medit's. Save it with MFEM's Mesh::PrintVTK.")
    text = re.sub(r'#.*|"[^"]*"', "", decode(data))
    words = re.split(r"(?<!\S)([A-Za-z]\w+)", text)
    sections = [(name.lower(), body) for name, body in zip(words[1::2], words[2::2], strict=True)]
    named = dict(sections)
    if "vertices" not in named:
        raise MeshFileError("it has no Vertices, so it is not a mesh in Medit's format.")
    try:
        dimension, vertices = int(named["dimension"]), _rows(named["vertices"], float)
        if vertices.shape[1] != dimension + 1:
            raise MeshFileError(DAMAGED)
        blocks = []
        for name, body in sections:
            # Curved cells have names such as TrianglesP2.
            if (shape := SHAPES.get(re.sub(r"[pq]\d$", "", name))) and body.split() != ["0"]:
                rows = _rows(body, np.int64)
                element = element_with(rows.shape[1] - 1, shape)
                blocks.append(Tagged(TAGS, element, rows[:, :-1] - 1, rows[:, -1]))
    except (ValueError, LookupError, OverflowError):
        raise MeshFileError(DAMAGED) from None
    highest = max((block.element.dimension for block in blocks), default=0)
    groups, remarks = groups_from_tags(blocks, highest, chosen, MPI.COMM_SELF)
    cells = [(block.element, block.nodes) for block in blocks]
    return assemble(vertices[:, :dimension], cells, groups, remarks=remarks)


def _rows(body: str, kind: type) -> np.ndarray:
    """A section is a count, then that many rows."""
    count, *numbers = body.split()
    return np.array(numbers, dtype=kind).reshape(int(count), -1)
