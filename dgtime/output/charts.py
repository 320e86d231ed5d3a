"""Charts of curves, with their legends and error bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from dgtime.output.canvas import ACROSS, GAP, LINE, UP, Panel, Scale, save_sheet

WIDTH, HEIGHT = 460, 330
FINE = 3  # Pillow's lines are jagged, so they are drawn this much larger and then reduced
MARGIN = 0.04
MOST_LEGEND_ENTRIES = 12
# Tableau's ten colours, which Matplotlib uses too.
COLOURS = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #7f7f7f #bcbd22 #17becf"
BAND_OPACITY, GRID_COLOUR = "40", "#e4e4e4"


@dataclass(frozen=True)
class Curve:
    """The pen is lifted where a value is not finite. A band shows y ± `error`."""

    label: str
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray | None = None
    colour: str | None = None  # as #rrggbb


@dataclass(frozen=True)
class Chart:
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    logarithmic: bool = False  # of the horizontal axis
    markers: bool = False


def draw_charts(path: Path, charts: Sequence[Chart], columns: int, note: str = "") -> None:
    """A PNG with the charts in that many columns, below the note. Not collective."""
    save_sheet(path, [_panel(chart) for chart in charts], columns, note)


def _panel(chart: Chart) -> Panel:
    curves = chart.curves
    across = Scale.around(np.concatenate([c.x for c in curves]), MARGIN, chart.logarithmic)
    with np.errstate(invalid="ignore"):  # a value and its error may both be infinite
        bands = [c.y + side * c.error for c in curves if c.error is not None for side in (1, -1)]
    up = Scale.around(np.concatenate([*(c.y for c in curves), *bands]), MARGIN)
    colours = [c.colour or usual for c, usual in zip(curves, cycle(COLOURS.split()))]
    picture = Image.new("RGB", (FINE * WIDTH, FINE * HEIGHT), "white")
    pen = ImageDraw.Draw(picture, "RGBA")

    def pixels(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        shares = np.column_stack([across.share(x), 1 - up.share(y)])
        return np.where(np.isfinite(shares), shares.clip(-1, 2) * picture.size, np.nan).round()

    for x in across.share(list(across.ticks(WIDTH // ACROSS))) * picture.width:
        pen.line([x, 0, x, picture.height], GRID_COLOUR, FINE)
    for y in (1 - up.share(list(up.ticks(HEIGHT // UP)))) * picture.height:
        pen.line([0, y, picture.width, y], GRID_COLOUR, FINE)
    for curve, colour in zip(curves, colours, strict=True):
        if curve.error is not None:
            error = np.minimum(curve.error, 2 * (up.high - up.low))  # inf fills the height
            edges = [pixels(curve.x, curve.y + side * error) for side in (1, -1)]
            for run in _runs(np.hstack(edges)):
                outline = np.vstack([run[:, :2], run[::-1, 2:]])
                pen.polygon(outline.ravel().tolist(), colour + BAND_OPACITY)
                if len(run) == 1:  # a single time has a bar
                    pen.line(run[0].tolist(), colour + BAND_OPACITY, 12 * FINE)
        for run in _runs(pixels(curve.x, curve.y)):
            pen.line(run.ravel().tolist(), colour, 2 * FINE)
            for centre in run if chart.markers or len(run) == 1 else ():
                pen.ellipse([*(centre - 3 * FINE), *(centre + 3 * FINE)], colour)

    panel = Panel(picture.reduce(FINE))
    panel.add_axes(across, up, chart.x_label, chart.y_label)
    _add_legend(panel, [curve.label for curve in curves], colours)
    return panel


def _runs(rows: np.ndarray) -> list[np.ndarray]:
    """The stretches between rows with a NaN, without rows that repeat the one before."""
    rows = rows[np.diff(rows, axis=0, prepend=np.nan).any(axis=1)]
    stretches = np.split(rows, np.flatnonzero(np.isnan(rows).any(axis=1)))
    return [run for run in (stretches[0], *(s[1:] for s in stretches[1:])) if len(run)]


def _add_legend(panel: Panel, labels: list[str], colours: list[str]) -> None:
    left = panel.width + GAP
    for row, (label, colour) in enumerate(zip(labels[:MOST_LEGEND_ENTRIES], colours, strict=False)):
        y = (row + 0.5) * LINE
        panel.line((left, y), (left + LINE, y), colour=colour, width=3)
        panel.write(left + LINE + GAP / 2, y, label, "lm")
    if (more := len(labels) - MOST_LEGEND_ENTRIES) > 0:
        panel.write(left, (MOST_LEGEND_ENTRIES + 0.5) * LINE, f"and {more:,} more", "lm")
