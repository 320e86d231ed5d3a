"""fit.png and profiles.png."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dgtime.fitting.results import Fit, FittedCurve
from dgtime.fitting.study import spans_decades
from dgtime.output.figures import figure

PANELS_ACROSS, MOST_PANELS = 3, 12
MOST_LEGEND_ENTRIES = 12
LEGEND_LINE = 0.3  # inches
LONGEST_LABEL = 60
MANY_POINTS = 300


def draw_fit(path: Path, fit: Fit) -> None:
    """The data, the fit with its band, and the residuals. Curves of one quantity share a panel."""
    groups = _groups(fit.curves)
    across, down = _sheet(len(groups))
    legend = LEGEND_LINE * min(max(map(len, groups)) - 1, MOST_LEGEND_ENTRIES)
    with figure(path, 1.6 + 4.8 * across, (4.6 + legend) * down) as drawing:
        grid = drawing.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
        for number, curves in enumerate(groups):
            line, column = divmod(number, across)
            upper = drawing.add_subplot(grid[2 * line, column])
            lower = drawing.add_subplot(grid[2 * line + 1, column], sharex=upper)
            _draw_group(upper, lower, curves, fit)


def draw_profiles(path: Path, fit: Fit) -> None:
    across, down = _sheet(len(fit.profiles))
    with figure(path, 0.4 + 3.4 * across, 3 * down) as drawing:
        for number, (name, profile) in enumerate(fit.profiles.items(), 1):
            axes = drawing.add_subplot(down, across, number)
            values, least = profile.values, fit.sum_of_squares
            axes.plot(values, profile.sums_of_squares, marker="o", ms=3)
            axes.axhline(profile.threshold, color="grey", linestyle="--", linewidth=1)
            axes.axvspan(*np.clip(profile.interval, values[0], values[-1]), alpha=0.12)
            rise = profile.threshold - least
            axes.set(ylabel="sum of squares", ylim=(least - rise / 10, least + 2 * rise))
            axes.set_xscale("log" if values[-1] > 30 * values[0] > 0 else "linear")
            axes.locator_params(axis="y", nbins=5)
            axes.set_xlabel(_label(name), parse_math=False)


def _sheet(panels: int) -> tuple[int, int]:
    across = min(panels, max(PANELS_ACROSS, math.isqrt(panels)))
    return across, math.ceil(panels / across)


def _groups(curves: list[FittedCurve]) -> list[list[FittedCurve]]:
    groups: list[list[FittedCurve]] = []
    for curve in curves:
        alike = (
            group
            for group in groups
            if curve.column == group[0].column or curve.formula == group[0].formula
        )
        if (group := next(alike, groups[-1] if len(groups) == MOST_PANELS else None)) is None:
            groups.append([curve])
        else:
            group.append(curve)
    return groups


def _draw_group(upper: Axes, lower: Axes, curves: list[FittedCurve], fit: Fit) -> None:
    logarithmic = all(spans_decades(curve.times) for curve in curves)
    entries: list[tuple[Any, str]] = []
    for number, curve in enumerate(curves):
        colour = f"C{number % 10}"
        shown = curve.times > (0 if logarithmic else -1)
        dots: dict[str, Any] = {
            "color": colour,
            "marker": "o",
            "ls": "",
            "ms": 1 if len(shown) > MANY_POINTS else 3,
        }
        sigma = None if curve.sigma is None or len(shown) > MANY_POINTS else curve.sigma[shown]
        points = upper.errorbar(curve.times[shown], curve.measured[shown], sigma, lw=0.6, **dots)
        lower.plot(curve.times[shown], curve.residuals[shown], **dots)
        entries.append((points, _curve_name(curve, curves)))
        t, y = curve.smooth_times, curve.smooth
        if any(np.array_equal(y, other.smooth) for other in curves[:number]):
            continue  # replicates share one fit
        colour = colour if len(curves) > 1 else "C1"
        (line,) = upper.plot(t, y, color=colour, linewidth=1.3)
        band = upper.fill_between(t, y - curve.band, y + curve.band, color=colour, alpha=0.3, lw=0)
        if curve.classical is not None:
            (dashed,) = upper.plot(t, curve.classical, color="grey", linestyle="--", linewidth=1)
    legend_entries = [*entries[:MOST_LEGEND_ENTRIES], ((band, line), "fit, with its 95% band")]
    if fit.classical is not None and curves[0].classical is not None:
        legend_entries.append((dashed, f"best fit with {fit.classical.name}"))
    # Matplotlib would drop a label that begins with _, and typeset one that holds $.
    handles, labels = zip(*legend_entries, strict=True)
    # Several curves leave no corner free.
    above: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1)} if len(curves) > 1 else {}
    legend = upper.legend(handles, ["name"] * len(labels), **above)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_label(label), parse_math=False)
    legend.set_in_layout(bool(above))
    first = curves[0]
    named = len({curve.column for curve in curves}) == 1 and not first.column.startswith("column ")
    upper.set_ylabel(_label(first.column if named else first.formula), parse_math=False)
    time = "t" if first.time_column.startswith("column ") else first.time_column
    lower.set_xlabel(_label(time), parse_math=False)
    lower.set_ylabel("residual" if first.sigma is None else "residual / σ")
    lower.axhline(0, color="grey", linewidth=0.8)
    upper.set_xscale("log" if logarithmic else "linear")
    upper.tick_params(labelbottom=False)
    upper.grid()
    lower.grid()


def _curve_name(curve: FittedCurve, curves: list[FittedCurve]) -> str:
    """As little as tells it from the others in its panel."""
    from_its_file = sum(other.source == curve.source for other in curves)
    if from_its_file == 1:
        return curve.source
    return curve.column if from_its_file == len(curves) else f"{curve.column}, {curve.source}"


def _label(name: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"
