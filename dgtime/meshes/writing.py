"""A refined mesh as a Gmsh file, with its named groups."""

import numpy as np

from dgtime import compat
from dgtime.expressions.expression import SPACE
from dgtime.meshes.elements import ELEMENTS, SIMPLICES
from dgtime.meshes.simplices import Simplices


def gmsh_text(mesh: Simplices) -> str:
    """Format 2.2, which most programs read. An element stands once for each of its groups."""
    points, cells, boundaries = mesh.nodes()
    regions = {name: np.isin(mesh.roots, members) for name, members in mesh.regions.items()}
    groups = [(mesh.dimension - 1, name, facets) for name, facets in boundaries.items()]
    groups += [(mesh.dimension, name, cells[inside]) for name, inside in regions.items()]
    names = [f'{dimension} {tag} "{name}"' for tag, (dimension, name, _) in enumerate(groups, 1)]
    unnamed = cells[~np.any(list(regions.values()), axis=0)]
    elements = [
        line
        for tag, (dimension, _, nodes) in [
            *enumerate(groups, 1),
            (0, (mesh.dimension, "", unnamed)),
        ]
        for line in _elements(dimension, nodes, tag)
    ]
    placed = np.zeros((len(points), 3))
    placed[:, [SPACE.index(axis) for axis in mesh.axes]] = points
    nodes = [" ".join(map(repr, point)) for point in placed.tolist()]
    return "".join(
        [
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n",
            _section("PhysicalNames", names),
            _section("Nodes", _numbered(nodes)),
            _section("Elements", _numbered(elements)),
        ]
    )


def _elements(dimension: int, nodes: np.ndarray, tag: int) -> list[str]:
    shape, count = SIMPLICES[dimension], nodes.shape[1]
    kind = next(n for n, each in ELEMENTS.items() if (each.shape, each.nodes) == (shape, count))
    order = compat.gmsh_node_order(shape, count).argsort() if dimension else [0]
    rows = (nodes[:, order] + 1).tolist()
    return [f"{kind} 2 {tag} {tag or 1} {' '.join(map(str, row))}" for row in rows]


def _numbered(lines: list[str]) -> list[str]:
    return [f"{number} {line}" for number, line in enumerate(lines, 1)]


def _section(name: str, lines: list[str]) -> str:
    return "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
