"""observables.png: the observables against time."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from dgtime.output.figures import figure
from dgtime.output.observables import Observables

MOST_PANELS_OF_INTEGRALS = 4
MOST_LEGEND_ENTRIES = 12
MOST_MARKERS = 60
LONGEST_LABEL = 40
MOST_DECADES = 8
UNSEEN_CHANGE = 0.01


def draw_observables(path: Path, observables: Observables, rows: np.ndarray, chosen: bool) -> None:
    """Draw rows of (t, values). `chosen` says that the user gave the times, so all are shown."""
    panels = _panels(observables)
    columns = 2 if len(panels) == 4 else min(max(len(panels), 1), 3)
    lines = max(1, math.ceil(len(panels) / columns))
    start = logarithmic_from(rows[:, 0], rows[:, 1:], chosen)
    shown = rows[rows[:, 0] >= (start or 0)]
    with figure(path, 2 + 3.8 * columns, 0.6 + 3.4 * lines) as drawing:
        if not panels:
            hint = "The case has no observables.\nAdd probes, integrals or released to [output]."
            drawing.text(0.5, 0.5, hint, ha="center", va="center")
        for number, (quantity, names) in enumerate(panels, 1):
            axes = drawing.add_subplot(lines, columns, number)
            values = shown[:, [1 + observables.names.index(name) for name in names]]
            _draw_panel(axes, shown[:, 0], values, names)
            axes.set(xlabel="t", ylabel=quantity, xscale="log" if start else "linear")


def logarithmic_from(times: np.ndarray, values: np.ndarray, chosen: bool) -> float | None:
    """The first time of a logarithmic axis, or None where a linear one shows more."""
    values, times = values[times > 0], times[times > 0]
    if len(times) < 3 or times[-1] < 100 * times[0]:
        return None
    if np.diff(times).max() < 10 * times[0]:
        return None  # many even steps span decades too
    if chosen:
        return float(times[0])
    # The share of its whole path that each moving curve has covered by each time.
    covered = abs(np.diff(values, axis=0, prepend=values[:1])).cumsum(axis=0)
    moving = covered[-1] > _round_off(values)
    progress = (covered[:, moving] / covered[-1, moving]).max(axis=1, initial=0)
    still = times[progress <= UNSEEN_CHANGE][-1]
    start = times[times >= max(still, times[-1] / 10**MOST_DECADES)][0]
    early = np.interp(times[-1] / 10, times, progress)
    return float(start) if early > 0.25 and times[-1] >= 100 * start else None


def _panels(observables: Observables) -> list[tuple[str, list[str]]]:
    """Probes share a unit, and so do released amounts. Each integral has its own."""
    integrals = observables.integrals
    apart = len(integrals) <= MOST_PANELS_OF_INTEGRALS
    panels = [
        ("u", observables.probes),
        *(("integral", names) for names in ([[n] for n in integrals] if apart else [integrals])),
        ("amount released", observables.outlets),
    ]
    return [(quantity, names) for quantity, names in panels if names]


def _draw_panel(axes: Axes, times: np.ndarray, values: np.ndarray, names: list[str]) -> None:
    curves = axes.plot(times, values, marker="o" if len(times) <= MOST_MARKERS else "", ms=3)
    axes.grid()
    if values.size and np.ptp(values) < _round_off(values).max():
        # A conserved quantity should look constant, not like its magnified round-off.
        axes.set_ylim(*sorted([0.9 * values.mean(), 1.1 * values.mean()]))
    # Matplotlib would drop a label that begins with _, and typeset one that holds $.
    listed = curves[:MOST_LEGEND_ENTRIES]
    legend = axes.legend(listed, ["name"] * len(listed), loc="best")
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=_label(name), parse_math=False, in_layout=False)
    legend.set_in_layout(False)


def _round_off(values: np.ndarray) -> np.ndarray:
    return 1e-8 * abs(values).max(axis=0)


def _label(name: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"
