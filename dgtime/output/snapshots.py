"""solution.png: u at a few times, as curves in 1D, maps in 2D, and maps of a slice in 3D."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem
from PIL import Image

from dgtime.output.canvas import FLAT, Panel, Scale, colours, save_sheet
from dgtime.output.charts import Chart, Curve, draw_charts
from dgtime.output.sampling import Sample, sample
from dgtime.output.views import view_of
from dgtime.parallel import together

FAINTEST_PANEL = 0.15  # of the whole range, for the panels to share one colour scale
WIDEST_ROW = 1300  # pixels of maps


def draw_solution(
    path: Path,
    snapshots: Mapping[float, fem.Function],
    names: Sequence[str] = ("u",),
    axes: Sequence[str] = "xyz",
) -> None:
    """`names` are those of the species, and `axes` of the coordinates. Collective; rank 0 draws."""
    functions = list(snapshots.values())
    pieces = sample(functions, axes)
    with together(functions[0].function_space.mesh.comm):
        if pieces is not None:
            draw = _draw_profiles if len(pieces.axes) == 1 else _draw_maps
            draw(path, pieces, names, [f"t = {t:.4g}" for t in snapshots])


def _draw_profiles(path: Path, pieces: Sample, names: Sequence[str], times: list[str]) -> None:
    x = pieces.points[..., 0]
    from_left = x.mean(axis=1).argsort()
    order = from_left[:, None], x[from_left].argsort(axis=1)
    x, values = x[order].ravel(), pieces.values[order].reshape(x.size, -1)
    # Lift the pen where the mesh has a gap.
    gaps = 2 + 2 * np.flatnonzero(x[2::2] - x[1:-1:2] > 1e-9 * np.ptp(x))
    x, values = np.insert(x, gaps, np.nan), np.insert(values, gaps, np.nan, axis=0)
    shades = ["#" + bytes(shade).hex() for shade in colours(np.linspace(0, 0.9, len(times)))]
    charts = []
    for name, profiles in zip(names, values.T.reshape(len(names), len(times), -1), strict=True):
        curves = [Curve(t, x, y, None, c) for t, y, c in zip(times, profiles, shades, strict=True)]
        charts.append(Chart(pieces.axes, name, curves))
    draw_charts(path, charts, min(len(charts), 2))


def _draw_maps(path: Path, pieces: Sample, names: Sequence[str], times: list[str]) -> None:
    view = view_of(pieces)
    columns = len(times)  # a row for each species
    if len(names) == 1:
        columns = min(columns, 2 if columns == 4 else 3, max(1, WIDEST_ROW // view.raster.shape[1]))
    everything = np.moveaxis(pieces.values, -1, 0).reshape(len(names), len(times), -1)
    panels = []
    for name, values in zip(names, everything, strict=True):
        shared = Scale.around(values) if _one_scale_serves(values) else None
        for index, time in enumerate(times):
            scale = shared or Scale.around(values[index])
            pixels = colours(view.raster.image(scale.share(values[index])[view.sources]))
            if view.light is not None:
                pixels = (pixels * view.light[..., None]).astype(np.uint8)
            panel = Panel(Image.fromarray(pixels), time if len(names) == 1 else f"{name}, {time}")
            if view.scales:
                panel.add_axes(*view.scales, *pieces.axes)
            if not shared or (index + 1) % columns == 0:
                panel.add_colour_bar(scale, name)
            panels.append(panel)
    save_sheet(path, panels, columns, view.heading)


def _one_scale_serves(values: np.ndarray) -> bool:
    """Whether most of the panels that are not flat would still show their shape."""
    ranges = np.ptp(values, axis=1)
    shaped = ranges > FLAT * abs(values).max(axis=1)
    faint = ranges[shaped] < FAINTEST_PANEL * np.ptp(values)
    return 2 * faint.sum() < max(len(faint), 1)
