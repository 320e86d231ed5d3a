"""The warnings of a fit: what a user must know before quoting its numbers."""

from collections.abc import Iterator, Sequence

import numpy as np

from dgtime.fitting.correlation import quantile
from dgtime.fitting.misfit import Misfit
from dgtime.fitting.search import ANY_MISFIT, Descent, Search, spread
from dgtime.fitting.table import Curve
from dgtime.fitting.uncertainty import Uncertainty
from dgtime.temporal.legendre import Array
from dgtime.wording import listing

# Shares of a curve's usual σ. Below the first, a weight is suspect. At the second, the fit passes
# through the point, and a still smaller σ would only drown the other points in round-off.
SUSPECT_SIGMA, LEAST_SIGMA = 1 / 30, 1 / 100
CHANCE_OF_WHITE = 0.01
SOLVER_SHARE = 1 / 3  # of the residuals: beyond it, a tenth of the sum of squares may be the mesh's
OUTLIER = 10  # robust standard deviations


def usable_sigma(curve: Curve) -> tuple[Array, list[str]]:
    """The σ by which the fit divides, and a warning if one point's weight rules it."""
    if curve.sigma is None:
        return np.ones(len(curve.times)), []
    # A σ that is small because its value is small is as the user meant it.
    with np.errstate(divide="ignore"):
        shares = curve.sigma / abs(curve.values)
    usual = np.full(len(shares), np.median(curve.sigma))
    if np.isfinite(share := np.median(shares)):
        usual = np.where(curve.values != 0, np.minimum(usual, share * abs(curve.values)), usual)
    ruling = np.flatnonzero(curve.sigma < SUSPECT_SIGMA * usual)
    if not len(ruling):
        return curve.sigma, []
    worst = ruling[np.argmin((curve.sigma / usual)[ruling])]
    sigma = np.maximum(curve.sigma, LEAST_SIGMA * usual)
    raised = f" It counts as {sigma[worst]:.2g}." if sigma[worst] > curve.sigma[worst] else ""
    others = f", as do {len(ruling) - 1} more" if len(ruling) > 1 else ""
    return sigma, [
        f"{curve.place(worst)}: sigma is {curve.sigma[worst]:.2g} where about {usual[worst]:.2g} "
        f"is usual, so this point's weight rules the fit{others}.{raised} "
        "Mend it, or use one number for sigma."
    ]


def about_parameters(misfit: Misfit, end: Descent, errors: Uncertainty) -> Iterator[str]:
    ranges = misfit.ranges
    if not errors.freedom:
        yield "there are only as many points as parameters, so the fit has no uncertainties."
        return
    for j, (name, value) in enumerate(ranges.named(end.point.z).items()):
        if errors.at_bound[j]:
            side = "lower" if value == ranges.lower[j] else "upper"
            yield (
                f"{name} is at its {side} bound, {value:g}, so it has no standard error. "
                "Widen the bound if the model allows it."
            )
        if misfit.stairs[j]:
            yield (
                f"{name} moves a jump in space, which a run sees only at points within each cell. "
                "So it is known to a part of a cell at best, whatever its interval. Smooth the "
                "jump over a few cells, with tanh, to do better."
            )
        if errors.determined[j]:
            continue
        if partners := [ranges.names[k] for k in errors.partners[j]]:
            cause = f"a change in {listing(partners)} makes up for it. Hold one of them fixed"
        elif end.jacobian[:, j].any():
            cause = "they allow nearly any value within its bounds. Hold it fixed"
        else:
            cause = "it does not change the fitted curve here. Try another start"
        yield f"the data cannot determine {name}: {cause}, or add data that depend on it otherwise."


def about_residuals(
    search: Search, end: Descent, errors: Uncertainty, curves: Sequence[Curve], lag_one: float
) -> Iterator[str]:
    residuals, misfit = end.point.residuals, search.misfit
    if errors.noise is None or is_exact(search, end):
        return
    if errors.noise.chance_of_white < CHANCE_OF_WHITE:
        yield (
            f"the residuals are correlated (lag-1 autocorrelation {lag_one:.2f}), so the standard "
            f"errors are too small. The intervals allow for it, and are up to "
            f"{errors.widening.max():.1f} times wider. The model may miss something."
        )
    if end.point.sum_of_squares > ANY_MISFIT * spread(misfit) > 0:
        yield (
            "the model fits the data little better than a constant does. Check the columns, the "
            "units and the bounds."
        )
    first = 0
    for curve in curves:
        own, first = abs(residuals[first : first + len(curve.times)]), first + len(curve.times)
        worst = int(own.argmax())
        alone = own[worst] ** 2 > end.point.sum_of_squares / 2
        if alone and own[worst] > OUTLIER * 1.48 * np.median(own) and len(own) > OUTLIER:
            yield (
                f"{curve.place(worst)}: the value {curve.values[worst]:g} gives most of the sum "
                "of squares. If it is a slip or a code for a gap, empty its cell."
            )


def about_other_minima(search: Search, end: Descent, errors: Uncertainty) -> Iterator[str]:
    if errors.noise is None:
        return
    ranges, (low, high) = search.misfit.ranges, errors.interval
    rise = errors.variance * quantile(errors.freedom) ** 2
    for other in search.ends:
        values = ranges.values(other.point.z)
        outside = np.flatnonzero((values < low) | (values > high))
        near = abs(other.point.z - end.point.z).max() < 0.1
        if (
            len(outside)
            and not near
            and other.point.sum_of_squares < end.point.sum_of_squares + rise
        ):
            where = ", ".join(f"{ranges.names[j]} = {values[j]:.4g}" for j in outside)
            yield (
                f"another start ended at {where}, which fits about as well. The intervals leave "
                "that out: narrow the bounds to the one that makes sense."
            )
            return


def about_solver(search: Search, end: Descent, share: float) -> Iterator[str]:
    """`share` is the solver's error over the residuals."""
    if np.isinf(share):
        yield (
            "the solver's error at the best values cannot be estimated, so the fit may be fitting "
            "it. Refine the mesh, and see whether the values move."
        )
    elif share > SOLVER_SHARE:
        yield (
            f"the solver's error is {share:.2g} times the residuals, so the values are partly "
            "those of the mesh and the time steps. Refine the mesh, or tighten time.tolerance."
        )


def is_exact(search: Search, end: Descent) -> bool:
    """Whether the residuals are no more than the error of the time steps."""
    return bool(np.linalg.norm(end.point.residuals) <= 3 * search.tolerance * search.misfit.size)
