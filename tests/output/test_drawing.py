"""Pixels, ticks and charts, against what they should show."""

import matplotlib
import numpy as np
import pytest
from dolfinx import mesh
from PIL import Image
from scipy.spatial import Delaunay

from dgtime.output import raster
from dgtime.output.canvas import Scale, colours
from dgtime.output.charts import HEIGHT, MARGIN, WIDTH, Chart, Curve, draw_charts
from dgtime.output.sampling import sample
from dgtime.output.snapshots import draw_solution
from dgtime.output.views import view_of
from output.meshes import cube_surface, function_on, polynomial, species_on, unit_mesh


@pytest.mark.parametrize("at_once", [50, 10**6])
def test_raster_of_a_linear_function_is_exact_and_has_no_holes(monkeypatch, at_once):
    monkeypatch.setattr(raster, "CANDIDATES_AT_ONCE", at_once)
    inner = np.random.default_rng(0).integers(0, 20, (40, 2)) * [1.5, 1]
    points = np.vstack([inner, [[0, 0], [29, 0], [0, 19], [29, 19]]])
    corners = points[Delaunay(points).simplices]
    image = raster.rasterise(corners, 32, 20).image(corners @ [2, -3])
    rows, columns = np.indices((20, 30))
    np.testing.assert_allclose(image[:, :30], 2 * columns - 3 * rows, atol=1e-10)
    assert np.isnan(image[:, 30:]).all()


def test_a_closed_surface_shows_its_near_side_and_then_its_far_side():
    pieces = sample([function_on(cube_surface(), 1, lambda x: x[0])])
    view = view_of(pieces)
    assert view.heading == "Seen from the direction (2, -3, 2), and from behind"
    x, y, z = (view.raster.image(pieces.points[..., a].ravel()[view.sources]) for a in range(3))
    front, back = np.array_split(np.stack([x, 1 - y, z]), 2, axis=2)
    assert np.isfinite(front).mean() > 0.5 and np.isfinite(back).mean() > 0.5
    assert np.nanmin(front.max(axis=0)) == pytest.approx(1)
    assert np.nanmax(back.min(axis=0)) == pytest.approx(0, abs=1e-12)


def test_a_curve_in_the_plane_is_drawn_where_it_lies():
    square = unit_mesh("triangle")
    square.topology.create_connectivity(1, 2)
    rim = mesh.create_submesh(square, 1, mesh.exterior_facet_indices(square.topology))[0]
    pieces = sample([function_on(rim, 1, lambda x: x[1])], "xz")
    view = view_of(pieces)
    column = view.raster.image(pieces.values.ravel()[view.sources])[:, view.raster.shape[1] // 2]
    assert pieces.axes == "xz"
    assert list(dict.fromkeys(column[np.isfinite(column)].round(9))) == [1, 0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degrees", [(2, 2), (1, 3)], ids=["blocked", "mixed"])
@pytest.mark.parametrize("shape", ["interval", "triangle"])
def test_each_species_is_sampled_and_has_its_panels(shared_path, shape, degrees):
    u = species_on(unit_mesh(shape), degrees)
    pieces = sample([u, u])
    draw_solution(shared_path / "two.png", {0.0: u, 1.0: u}, ["a", "b"])
    if pieces is not None:
        x = [*np.moveaxis(pieces.points, -1, 0), 0, 0]
        for column, index in enumerate([0, 0, 1, 1]):
            expected = index + polynomial(x, degrees[index])
            np.testing.assert_allclose(pieces.values[..., column], expected, atol=1e-12)
        width, height = Image.open(shared_path / "two.png").size
        assert width > 2 * WIDTH if shape == "interval" else height > 2 * HEIGHT


def test_colours_are_viridis():
    shares = np.linspace(0, 1, 100)
    expected = matplotlib.colormaps["viridis"](shares, bytes=True)[:, :3]
    assert abs(colours(shares).astype(int) - expected).max() <= 10


def test_each_tick_is_labelled_with_its_value_at_any_scale():
    random = np.random.default_rng(1)
    for _ in range(300):
        middle = random.choice([-1, 1]) * 10 ** random.uniform(-200, 200)
        scale = Scale.around(middle * (1 + 10 ** random.uniform(-12, 3) * random.uniform(-1, 1, 2)))
        ticks = scale.ticks(6)
        assert 2 <= len(ticks) <= 8
        read = [float(label.replace("−", "-")) for label in ticks.values()]
        np.testing.assert_allclose(scale.share(read), scale.share(list(ticks)), atol=1e-6)
    assert Scale(2e-3, 20, True).ticks(6) == {0.01: "10⁻²", 0.1: "10⁻¹", 1: "10⁰", 10: "10¹"}


def test_a_power_law_in_t_is_drawn_where_it_belongs(tmp_path):
    t = np.geomspace(1e-3, 10, 200)
    curve = Curve("", t, np.log(t) ** 3, colour="#ff0000")
    draw_charts(tmp_path / "chart.png", [Chart("t", "u", [curve], logarithmic=True)], 1)
    pixels = np.array(Image.open(tmp_path / "chart.png").convert("RGB"))
    rows, columns = (pixels == [255, 0, 0]).all(axis=2).nonzero()
    on_chart = columns - columns.min() < WIDTH / (1 + 2 * MARGIN) + 2  # the legend is beyond
    rows, columns = rows[on_chart], columns[on_chart]
    logarithms = np.interp(columns, [columns.min(), columns.max()], np.log(t[[0, -1]]))
    heights = np.interp(rows, [rows.min(), rows.max()], curve.y[[-1, 0]])
    np.testing.assert_allclose(heights, logarithms**3, atol=0.02 * np.ptp(curve.y))


@pytest.mark.parametrize("values", [[], [0], [np.nan, np.inf], [1e308, -1e308, 1], [5e-324, 0]])
def test_values_past_drawing_still_give_a_chart(tmp_path, values):
    y = np.array(values, dtype=float)
    curve = Curve("_a $x^$\n" * 20, np.arange(len(y)), y, np.full(len(y), np.inf))
    draw_charts(tmp_path / "chart.png", [Chart("t", "u", [curve] * 20, True, True)], 1)
    assert Image.open(tmp_path / "chart.png").width > WIDTH
