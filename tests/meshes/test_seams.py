"""Blocks that touch without sharing nodes are found, and nothing else is."""

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from meshes.support import measure, read, read_with_warnings, written


def block(lower, upper, divisions):
    axes = np.linspace(lower, upper, divisions + 1).T
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(lower))
    index = np.arange(len(points)).reshape([divisions + 1] * len(lower))
    corners = [
        (0, 0, 0),
        (1, 0, 0),
        (1, 1, 0),
        (0, 1, 0),
        (0, 0, 1),
        (1, 0, 1),
        (1, 1, 1),
        (0, 1, 1),
    ]
    cells = [
        index[tuple(slice(shift, shift + divisions) for shift in corner[: len(lower)])].ravel()
        for corner in corners[: 2 ** len(lower)]
    ]
    return points, np.transpose(cells)


def side_by_side(folder, first, second):
    points = np.vstack([first[0], second[0]])
    cells = np.vstack([first[1], second[1] + len(first[0])])
    kind = {2: "line", 3: "triangle", 4: "quad", 8: "hexahedron"}[cells.shape[1]]
    mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), [(kind, cells)])
    return written(folder / "blocks.vtu", mesh.write)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("divisions", [2, 3], ids=["matching", "unlike"])
@pytest.mark.parametrize(
    ("dimension", "place"),
    [(1, r"at \(1\)"), (2, r"\(1, 0\) and \(1, 1\)"), (3, r"\(1, 0, 0\) and \(1, 1, 1\)")],
)
def test_two_blocks_have_a_seam(shared_path, dimension, place, divisions):
    left = block([0] * dimension, [1] * dimension, 2)
    right = block([1 + 1e-9, 0, 0][:dimension], [2, 1, 1][:dimension], divisions)
    with pytest.warns(UserWarning, match=place):
        read_with_warnings(side_by_side(shared_path, left, right))


@pytest.mark.parallel([1, 3])
def test_three_sheets_may_meet_in_a_line(shared_path):
    flat, cells = block([0, 0], [1, 1], 3)
    sheets = [np.column_stack([flat[:, :1] * way, flat[:, 1]]) for way in ([1, 0], [0, 1], [-1, 0])]
    points, numbers = np.unique(np.vstack(sheets) + 0.0, axis=0, return_inverse=True)
    quads = numbers.ravel()[np.vstack([cells + n * len(flat) for n in range(3)])]
    domain = read(written(shared_path / "sheets.vtu", meshio.Mesh(points, [("quad", quads)]).write))
    assert measure(domain, domain.exterior, 1) == pytest.approx(9)


def test_a_seam_needs_no_common_node(tmp_path):
    path = side_by_side(tmp_path, block([0, 0], [1, 1], 2), block([1, 0.13], [2, 0.71], 3))
    with pytest.warns(UserWarning, match=r"seam between \(1, "):
        read_with_warnings(path)


@pytest.mark.parallel([1, 2])
def test_thin_plates_with_a_thin_gap_have_none(shared_path):
    plates = block([0, 0, 0], [1, 1, 1e-6], 1), block([0, 0, 1.1e-6], [1, 1, 2e-6], 2)
    assert read(side_by_side(shared_path, *plates)).axes == ("x", "y", "z")


def test_ragged_bodies_with_slivers_have_none(tmp_path):
    points = np.random.default_rng(0).random((2, 300, 2)) + np.array([[[0, 0]], [[1.01, 0]]])
    bodies = [(cloud, Delaunay(cloud).simplices) for cloud in points]
    assert read(side_by_side(tmp_path, *bodies)).axes == ("x", "y")
