"""An element on Basix's reference cell: where its nodes lie, and how it interpolates them."""

import itertools
from functools import cache

import basix
import numpy as np

from dgtime.meshes.elements import Element, complete_element

CELLS_TO_FIND_ORDER = 1000
# Files list the vertices of a quadrilateral face round it, and Basix lists them row by row.
VERTEX_ORDER = {
    "quadrilateral": [0, 1, 3, 2],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
    "pyramid": [0, 1, 3, 2, 4],
}


@cache
def node_positions(element: Element) -> np.ndarray:
    """In Basix's order: the vertices, then the nodes of the edges, the faces and the inside."""
    cell = basix.CellType[element.shape]
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, element.degree, variant).points
    return np.array(points[: element.nodes])


def interpolation(element: Element, points: np.ndarray) -> np.ndarray:
    """(points, nodes): the element's shape functions at these points of the reference cell."""
    at_nodes = _monomials(element, node_positions(element))
    weights = np.linalg.solve(at_nodes.T, _monomials(element, points).T).T
    # Whole weights are exact, so that a node which the file has keeps its very coordinates.
    return np.where(abs(weights - weights.round()) < 1e-9, weights.round(), weights)


def vertices_in_order(element: Element, nodes: np.ndarray) -> np.ndarray:
    return nodes[:, VERTEX_ORDER.get(element.shape, slice(element.vertices))]


def nodes_in_order(element: Element, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A file's cells with their nodes in Basix's order.

    All formats list the vertices first. They differ in the order of the other nodes, and some
    converters do not mend it. So that order is the one which brings the nodes nearest to their
    places in straight cells, in the sum of squares over many cells.
    """
    vertices, count = vertices_in_order(element, nodes), element.vertices
    if element.nodes == count:
        return vertices
    from scipy.optimize import linear_sum_assignment  # slow to load, and for curved cells only

    sample = slice(None, None, len(nodes) // CELLS_TO_FIND_ORDER + 1)
    origins = points[vertices[sample, :1]]
    weights = interpolation(complete_element(element.shape, 1), node_positions(element)[count:])
    straight = weights @ (points[vertices[sample]] - origins)
    agreement = np.einsum("cix,cjx->ij", straight, points[nodes[sample, count:]] - origins)
    order = linear_sum_assignment(agreement, maximize=True)[1]
    return np.hstack([vertices, nodes[:, count + order]])


def _monomials(element: Element, points: np.ndarray) -> np.ndarray:
    powers = itertools.product(range(element.degree + 1), repeat=element.dimension)
    kept = np.array([power for power in powers if _belongs(element, *power)])
    values = (points[:, None] ** kept).prod(axis=2)
    if element.shape == "pyramid":
        # Rational, so as to be polynomials on the triangular faces. At the apex they tend to 0.
        values /= np.maximum(1 - points[:, 2:], 1e-30) ** kept[:, :2].min(axis=1)
    return values


def _belongs(element: Element, i: int, j: int = 0, k: int = 0) -> bool:
    """Whether x^i y^j z^k is among the element's shape functions."""
    degree, complete = element.degree, not element.serendipity
    if element.shape in ("quadrilateral", "hexahedron"):
        return complete or sum(power for power in (i, j, k) if power > 1) <= degree
    if element.shape == "prism":
        return i + j <= degree and (complete or i + j + k <= degree + 1)
    if element.shape == "pyramid":
        return max(i, j) + k <= degree and (complete or min(i, j) < degree)
    return i + j + k <= degree
