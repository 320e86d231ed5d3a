"""What the pictures are drawn from."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from matplotlib.image import imread

from dgtime.output.curves import logarithmic_from
from dgtime.output.sampling import sample
from dgtime.output.snapshots import draw_solution
from output.meshes import SHAPES, bent_mesh, function_on, polynomial, unit_mesh


def size_and_points(pieces):
    """The pieces' whole length or area, and their corners in space."""
    edges = pieces.points[:, 1:] - pieces.points[:, :1]
    points = np.zeros((3, *pieces.points.shape[:2]))
    points[: len(pieces.axes)] = np.moveaxis(pieces.points, -1, 0)
    points[2] = 0.5 if pieces.plane else 0
    return abs(np.linalg.det(edges)).sum() / len(pieces.axes), points


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_pieces_cover_the_domain_once_and_carry_u(shape, ranks):
    cells = 3 if ranks == 1 else 2  # the slice goes through cells, or between them
    pieces = sample([function_on(unit_mesh(shape, cells), 3, lambda x: polynomial(x, 3))])
    assert (pieces is None) == (MPI.COMM_WORLD.rank > 0)
    if pieces is not None:
        solid = shape.endswith("hedron")
        assert pieces.plane == ("z = 0.5" if solid else None)
        size, points = size_and_points(pieces)
        assert size == pytest.approx(1, abs=1e-12)
        # A slice interpolates linearly along the edges of the small tetrahedra.
        allowance = 5e-3 if solid else 1e-12
        np.testing.assert_allclose(pieces.values[..., 0], polynomial(points, 3), atol=allowance)


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_pieces_follow_curved_cells(shape):
    pieces = sample([function_on(bent_mesh(shape), 1, lambda x: x[1] - x[0] ** 2)])
    size, (x, y, _) = size_and_points(pieces)
    assert size == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(pieces.values[..., 0], y - x**2, atol=1e-3)


def test_slice_finds_a_body_that_avoids_its_middle():
    cube = unit_mesh("hexahedron", 3)
    outer = mesh.locate_entities(cube, 3, lambda x: x[2] < 0.4)
    outer = np.union1d(outer, mesh.locate_entities(cube, 3, lambda x: x[2] > 0.6))
    slabs = mesh.create_submesh(cube, 3, outer)[0]
    pieces = sample([function_on(slabs, 1, lambda x: x[2])])
    assert size_and_points(pieces)[0] == pytest.approx(1)


def test_map_shows_u_where_it_is(tmp_path):
    u = function_on(unit_mesh("quadrilateral"), 2, lambda x: x[0] * x[1])
    draw_solution(tmp_path / "u.png", {1.0: u})
    red, green, blue, _ = np.moveaxis(imread(tmp_path / "u.png"), -1, 0)
    within_map = np.arange(red.shape[1]) < 0.75 * red.shape[1]
    high = np.argwhere((red > 0.5) & (green > 0.8) & (blue < 0.3) & within_map).mean(axis=0)
    low = np.argwhere((green < 0.1) & (blue > 0.3) & within_map).mean(axis=0)
    assert high[0] < low[0]
    assert high[1] > low[1]


GEOMETRIC = np.geomspace(1e-40, 100, 400)


@pytest.mark.parametrize(
    ("times", "curve", "chosen", "expected"),
    [
        (np.linspace(0, 1, 1001), np.sqrt, False, None),
        (np.array([0, 0.5, 1, 4]), np.sqrt, True, None),
        (np.array([0, 1e-12, 1e-3, 1]), np.sqrt, True, 1e-12),
        (GEOMETRIC, lambda t: t / (t + 0.1), False, 1e-3),
        (GEOMETRIC, lambda t: t**0.05, False, 1e-6),
        (np.linspace(0, 10, 2000) ** 2, np.sin, False, None),
        (GEOMETRIC, np.ones_like, False, None),
    ],
    ids=["even", "narrow", "chosen", "still_at_first", "singular", "oscillating", "constant"],
)
def test_time_axis_shows_where_the_curves_move(times, curve, chosen, expected):
    start = logarithmic_from(times, curve(times)[:, None], chosen)
    assert start == (expected and pytest.approx(expected, rel=0.3, abs=0))
