"""What a fit gives, as objects, as a table to read and as the contents of fit.json."""

import math
from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from dgtime.temporal.legendre import Array

STRONG_CORRELATION = 0.9
SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Estimate:
    """`standard_error` is the classical one. `interval` is for 95%, and allows for correlation."""

    value: float
    standard_error: float | None
    interval: tuple[float, float]
    at_bound: bool
    determined: bool


@dataclass(frozen=True)
class Profile:
    """The least sum of squares at each value of one parameter. The interval is where it is low."""

    values: Array
    sums_of_squares: Array
    threshold: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Comparison:
    """The best fit with some parameters held, and how often noise would make it this much worse."""

    held: dict[str, float]
    values: dict[str, float]
    sum_of_squares: float
    aic: float
    p_value: float

    @property
    def rejected(self) -> bool:
        return self.p_value < SIGNIFICANCE

    @property
    def name(self) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.held.items())


@dataclass(frozen=True)
class FittedCurve:
    """One compared column. `residuals` are (measured − fitted) / σ, in the order of `times`."""

    source: str
    column: str
    time_column: str
    formula: str
    times: Array
    measured: Array
    sigma: Array | None
    fitted: Array
    residuals: Array
    smooth_times: Array
    smooth: Array
    band: Array  # the half-width of the smooth curve's 95% interval
    classical: Array | None  # at the smooth times


@dataclass(frozen=True, repr=False)
class Fit:
    """Print it for a table. It is the same on all ranks."""

    status: str
    message: str | None
    parameters: dict[str, Estimate]
    points: int
    sum_of_squares: float
    correlations: Array  # in the order of the parameters
    autocorrelation: float
    widening: float  # the most by which correlated residuals have widened an interval
    solver_error: float | None  # relative to the residuals, both as root mean squares
    runs: int
    curves: list[FittedCurve]
    profiles: dict[str, Profile] = field(default_factory=dict)
    classical: Comparison | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def values(self) -> dict[str, float]:
        """The best values, as `Model.run` takes them."""
        return {name: estimate.value for name, estimate in self.parameters.items()}

    @property
    def aic(self) -> float:
        return akaike(self.sum_of_squares, self.points, len(self.parameters))

    def __repr__(self) -> str:
        kind = "95% profile interval" if self.profiles else "95% interval"
        rows = [("parameter", "value", "standard error", kind, "")]
        rows += [(name, *_cells(estimate)) for name, estimate in self.parameters.items()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, "", *_remarks(self)])


def akaike(sum_of_squares: float, points: int, parameters: int) -> float:
    """The AIC for normal noise of unknown variance, without its constant."""
    return points * math.log(max(sum_of_squares / points, 1e-300)) + 2 * parameters


def as_json(fit: Fit) -> dict[str, Any]:
    names = list(fit.parameters)
    content: dict[str, Any] = {
        "status": fit.status,
        "message": fit.message,
        "points": fit.points,
        "sum_of_squares": fit.sum_of_squares,
        "parameters": {name: asdict(estimate) for name, estimate in fit.parameters.items()},
        "intervals": "profile" if fit.profiles else "linearised",
        "aic": fit.aic,
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, fit.correlations.tolist(), strict=True)
        },
        "autocorrelation": fit.autocorrelation,
        "solver_error": fit.solver_error,
        "runs": fit.runs,
        "warnings": fit.warnings,
    }
    if fit.classical is not None:
        content["classical"] = asdict(fit.classical) | {"rejected": fit.classical.rejected}
    return content


def _cells(estimate: Estimate) -> tuple[str, str, str, str]:
    """The value has the digits that its interval can tell apart, and one more."""
    value, (low, high) = estimate.value, estimate.interval
    share = (high - low) / abs(value) if value else 1
    digits = int(np.clip(3 - np.log10(np.clip(share, 1e-9, 1)), 3, 10))
    notes = ["at its bound"] * estimate.at_bound + ["not determined"] * (not estimate.determined)
    return (
        f"{value:.{digits + 1}g}",
        "-" if estimate.standard_error is None else f"{estimate.standard_error:.2g}",
        f"{low:.{digits}g} to {high:.{digits}g}",
        ", ".join(notes),
    )


def _remarks(fit: Fit) -> list[str]:
    weighted = any(curve.sigma is not None for curve in fit.curves)
    lines = [
        f"{fit.points:,} points, {'weighted ' * weighted}sum of squares {fit.sum_of_squares:.4g}, "
        f"AIC {fit.aic:.1f}"
    ]
    strong = [
        f"{a} and {b} {fit.correlations[i, j]:+.3f}"
        for (i, a), (j, b) in combinations(enumerate(fit.parameters), 2)
        if abs(fit.correlations[i, j]) >= STRONG_CORRELATION
    ]
    if strong:
        lines.append(f"Strong correlations: {', '.join(strong)}")
    if fit.solver_error is None:
        lines.append("The solver's error was not estimated. Set output.errors = true to have it.")
    elif math.isfinite(fit.solver_error):
        lines.append(f"The solver's error is {fit.solver_error:.1g} of the residuals.")
    if (other := fit.classical) is not None:
        chance = "p < 0.001" if other.p_value < 0.001 else f"p = {other.p_value:.2g}"
        lines.append(
            f"With {other.name}: sum of squares {other.sum_of_squares:.4g}, AIC {other.aic:.1f}. "
            f"The data {'reject' if other.rejected else 'do not reject'} it ({chance})."
        )
    return lines
