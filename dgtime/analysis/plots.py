"""Log-log plots of errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dgtime.analysis.convergence import Convergence, format_order, format_resolution


def plot_errors(axes: Axes, study: Convergence, norm: str, label: str) -> Any:
    """Draws one norm, with its last observed order in the legend, and returns the line."""
    errors = np.array(study.errors[norm])
    (line,) = axes.plot(
        study.resolutions,
        np.where(errors > 0, errors, np.nan),
        marker=".",
        label=f"{label}, order {format_order(study.orders[norm][-1])}",
    )
    return line


def finish_axes(axes: Axes, resolutions: Sequence[float], label: str, title: str) -> None:
    """Logarithmic axes with a tick at each resolution."""
    if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_ylim(1e-17, 1)  # every error is 0, which a logarithmic axis cannot place
    axes.set(xscale="log", yscale="log", xlabel=label, ylabel="error")
    axes.set_title(title, parse_math=False)
    axes.set_xticks(resolutions, [format_resolution(resolution) for resolution in resolutions])
    axes.set_xticks([], minor=True)
    axes.grid()
