"""Cells of several kinds as cells of one, which is all that DOLFINx takes.

A cell is split by joining its lowest-numbered vertex to the pieces of the faces that do not hold
it, and each face likewise. Two cells then cut a common face in the same way (Dompierre, Labbé,
Vallet and Camarero, "How to subdivide pyramids, prisms and hexahedra into tetrahedra", 1999).
All nodes and vertices here are in Basix's order.
"""

from collections.abc import Iterator, Mapping

import basix
import numpy as np

from dgtime.meshes.elements import SIMPLICES, Element, MeshFileError, complete_element
from dgtime.meshes.reference import interpolation, node_positions
from dgtime.wording import show_point

# Some cells of a block, and the local vertices of one piece of each.
Piece = tuple[np.ndarray, list[int]]


def common_element(elements: list[Element]) -> Element:
    first = elements[0]
    alike = all(element.shape == first.shape for element in elements)
    whole = alike and complete_element(first.shape, 1).native
    shape = first.shape if whole else SIMPLICES[first.dimension]
    return complete_element(shape, max(element.degree for element in elements))


def convert(
    blocks: Mapping[Element, np.ndarray], points: np.ndarray, target: Element
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks as cells of the target, and the points with those that these cells add."""
    linear = interpolation(complete_element(target.shape, 1), node_positions(target))
    vertices, places = [], []
    for element, nodes in blocks.items():
        corners = nodes[:, : element.vertices]
        parts = [(np.arange(len(nodes)), list(range(element.vertices)))]
        if element.shape != target.shape:
            parts = list(pieces(element, corners, points, whole_cells=True))
            _check_unfolded(element, corners, points, parts)
        for cells, local in parts:
            vertices.append(corners[cells][:, local])
            within = linear[target.vertices :] @ node_positions(element)[local]
            places.append(interpolation(element, within) @ points[nodes[cells]])
    return _with_shared_nodes(np.vstack(vertices), np.vstack(places), points, linear, target)


def pieces(
    element: Element, vertices: np.ndarray, points: np.ndarray, whole_cells: bool
) -> Iterator[Piece]:
    """The simplices that make up each of these cells, or facets."""
    topology = basix.topology(basix.CellType[element.shape])
    priority = vertices
    if whole_cells and element.shape == "quadrilateral":
        # Its diagonal concerns no neighbour, so it may cut the widest angle.
        priority = np.lexsort((vertices, _cosines(points[vertices]))).argsort(axis=1)

    def split(cells: np.ndarray, face: list[int], dimension: int) -> Iterator[Piece]:
        if len(face) == dimension + 1:
            yield cells, face
            return
        apexes = np.array(face)[priority[cells][:, face].argmin(axis=1)]
        for apex in np.unique(apexes).tolist():
            for side in topology[dimension - 1]:
                if set(side) <= set(face) - {apex}:
                    for chosen, base in split(cells[apexes == apex], side, dimension - 1):
                        yield chosen, [apex, *base]

    return split(np.arange(len(vertices)), list(range(element.vertices)), element.dimension)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each distinct row, and each row's position among those."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    position = np.empty(len(rows), dtype=np.int64)
    position[order] = new.cumsum() - 1
    return order[new], position


def _cosines(corners: np.ndarray) -> np.ndarray:
    """Of the angles of quadrilaterals; below −1 where the angle is above 180°."""
    ahead, behind = corners[:, [1, 3, 0, 2]] - corners, corners[:, [2, 0, 3, 1]] - corners
    lengths = np.linalg.norm(ahead, axis=2) * np.linalg.norm(behind, axis=2)
    normals = np.cross(ahead, behind)
    reflex = (normals * normals.sum(axis=1, keepdims=True)).sum(axis=2) < 0
    return np.where(reflex, -2, ((ahead * behind).sum(axis=2) / lengths.clip(1e-300)).round(6))


def _check_unfolded(
    element: Element, vertices: np.ndarray, points: np.ndarray, parts: list[Piece]
) -> None:
    """The tetrahedra of a cell must all turn the same way, or they overlap."""
    if element.dimension < 3:
        return
    turns = np.zeros(len(vertices))
    for cells, local in parts:
        real, ideal = points[vertices[cells][:, local]], node_positions(element)[local]
        volumes = np.linalg.det(real[:, 1:] - real[:, :1]) * np.linalg.det(ideal[1:] - ideal[0])
        turns[cells] += np.sign(volumes)
    count = sum(len(cells) for cells, _ in parts) // len(vertices)
    for cell in np.flatnonzero(abs(turns) < count)[:1]:
        raise MeshFileError(
            f"the {element.shape} at {show_point(points[vertices[cell]].mean(axis=0))} is too"
            " warped or flat to be split into tetrahedra. Refine it, or mesh with tetrahedra."
        )


def _with_shared_nodes(
    vertices: np.ndarray,
    places: np.ndarray,
    points: np.ndarray,
    linear: np.ndarray,
    target: Element,
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the other nodes. Two are one if they are the same mean of the same vertices."""
    whole = target.degree**target.dimension
    weights = np.rint(whole * linear[target.vertices :]).astype(np.int64)
    numbers = np.empty(places.shape[:2], dtype=np.int64)
    involved = np.count_nonzero(weights, axis=1)
    for count in np.unique(involved):
        (alike,) = (involved == count).nonzero()
        which = weights[alike].nonzero()
        keys = np.sort((vertices[:, which[1]] * whole + weights[alike][which]).reshape(-1, count))
        first, position = distinct_rows(keys)
        numbers[:, alike] = len(points) + position.reshape(-1, len(alike))
        points = np.vstack([points, places[:, alike].reshape(-1, 3)[first]])
    return np.hstack([vertices, numbers]), points
