"""solution.png: u at a few times, as curves in 1D, maps in 2D, and maps of a slice in 3D."""

import math
from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
from dolfinx import fem
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from dgtime.output.figures import figure
from dgtime.output.sampling import Sample, sample
from dgtime.parallel import together

MOST_ELONGATED = 6  # a longer domain is stretched across
FAINTEST_PANEL = 0.15  # of the whole range, for the panels to share one colour scale


def draw_solution(path: Path, snapshots: Mapping[float, fem.Function]) -> None:
    """Collective; rank 0 draws."""
    functions = list(snapshots.values())
    pieces = sample(functions)
    with together(functions[0].function_space.mesh.comm):
        if pieces is not None:
            draw = _draw_profiles if len(pieces.axes) == 1 else _draw_maps
            draw(path, pieces, [f"t = {t:.4g}" for t in snapshots])


def _draw_profiles(path: Path, pieces: Sample, labels: list[str]) -> None:
    x = pieces.points[..., 0]
    from_left = x.mean(axis=1).argsort()
    order = from_left[:, None], x[from_left].argsort(axis=1)
    x, values = x[order].ravel(), pieces.values[order].reshape(x.size, -1)
    # Lift the pen where the mesh has a gap.
    gaps = 2 + 2 * np.flatnonzero(x[2::2] - x[1:-1:2] > 1e-9 * np.ptp(x))
    x, values = np.insert(x, gaps, np.nan), np.insert(values, gaps, np.nan, axis=0)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(labels)))
    with figure(path, 7, 4) as drawing:
        axes = drawing.add_subplot(xlabel=pieces.axes, ylabel="u")
        for profile, label, colour in zip(values.T, labels, colours, strict=True):
            axes.plot(x, profile, label=label, color=colour)
        axes.grid()
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _draw_maps(path: Path, pieces: Sample, labels: list[str]) -> None:
    x, y = pieces.points.reshape(-1, 2).T
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    values = pieces.values.reshape(len(x), -1)
    ratio = np.ptp(y) / np.ptp(x)
    to_scale = 1 / MOST_ELONGATED <= ratio <= MOST_ELONGATED
    columns = min(len(labels), 2 if ratio < 0.45 or len(labels) == 4 else 3)
    rows = math.ceil(len(labels) / columns)
    height = float(np.clip(3 * ratio, 1.3, 3.6))
    width = float(np.clip(height / ratio, 1.2, 4.8))
    shared = _one_scale_serves(values)
    size = columns * (width + (0.7 if shared else 1.6)) + shared, rows * (height + 0.8) + 0.2
    with figure(path, *size) as drawing:
        for index, label in enumerate(labels):
            axes = drawing.add_subplot(rows, columns, index + 1, title=label)
            axes.set(xlabel=pieces.axes[0], ylabel=pieces.axes[1])
            axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
            axes.set_aspect("equal" if to_scale else "auto")
            scale = _scale(values if shared else values[:, index])
            colours = axes.tripcolor(triangles, values[:, index], shading="gouraud", norm=scale)
            if not shared:
                bar = drawing.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
                bar.set_label("u", rotation=0)
        if shared:
            bar = drawing.colorbar(colours, ax=drawing.axes, shrink=0.8, aspect=15 * rows)
            bar.set_label("u", rotation=0)
        if pieces.plane:
            drawing.suptitle(f"The slice {pieces.plane}")


def _one_scale_serves(values: np.ndarray) -> bool:
    """Whether most of the panels that are not flat would still show their shape."""
    ranges = np.ptp(values, axis=0)
    shaped = ranges > 1e-8 * abs(values).max(axis=0)
    faint = ranges[shaped] < FAINTEST_PANEL * np.ptp(values)
    return 2 * faint.sum() < max(len(faint), 1)


def _scale(values: np.ndarray) -> Normalize:
    low, high = values.min(), values.max()
    flat = high - low <= 1e-8 * max(abs(low), abs(high))
    margin = (0.1 * abs(high) or 1) if flat else 0
    return Normalize(low - margin, high + margin)
