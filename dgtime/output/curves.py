"""observables.png: the observables against time."""

from pathlib import Path

import numpy as np

from dgtime.observables import Observables
from dgtime.output.charts import Chart, Curve, draw_charts

MOST_PANELS_OF_INTEGRALS = 4
MOST_MARKERS = 60
MOST_DECADES = 8
UNSEEN_CHANGE = 0.01
HINT = "The case has no observables.\nAdd probes, integrals or released to [output]."


def draw_observables(
    path: Path,
    observables: Observables,
    rows: np.ndarray,
    chosen: bool,
    errors: np.ndarray | None = None,
) -> None:
    """Draw rows of (t, values). `chosen` says that the user gave the times, so all are shown."""
    start = logarithmic_from(rows[:, 0], rows[:, 1:], chosen)
    shown = rows[:, 0] >= (start or 0)

    def curve(name: str) -> Curve:
        column = observables.names.index(name)
        band = None if errors is None else errors[shown, column]
        return Curve(name, rows[shown, 0], rows[shown, 1 + column], band)

    charts = [
        Chart("t", quantity, list(map(curve, names)), bool(start), int(shown.sum()) <= MOST_MARKERS)
        for quantity, names in _panels(observables)
    ]
    columns = 2 if len(charts) == 4 else min(max(len(charts), 1), 3)
    draw_charts(path, charts, columns, "" if charts else HINT)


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


def _round_off(values: np.ndarray) -> np.ndarray:
    return 1e-8 * abs(values).max(axis=0)
