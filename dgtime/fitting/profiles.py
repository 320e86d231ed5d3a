"""Refits with parameters held: profile likelihoods, and the test against a classical model.

Both set a rise in the sum of squares against the residuals' variance, as for independent noise,
and then allow for correlation by the factor that widened the linearised interval.
"""

from collections.abc import Mapping

import numpy as np
import scipy.special

from dgtime.errors import InputError, SolveError
from dgtime.fitting.correlation import quantile
from dgtime.fitting.misfit import Point
from dgtime.fitting.results import Comparison, Profile, akaike
from dgtime.fitting.search import Search
from dgtime.fitting.uncertainty import Uncertainty

STRIDE = 0.3  # of the way to the interval's end
LONGEST_STRIDE = 1.0  # in z, at first: a factor of e
MOST_STRIDES = 14
BETTER = 0.25  # of a residual's variance: a lower sum than this is another minimum


class BetterPoint(Exception):
    """A refit has found a lower sum of squares than the search."""

    def __init__(self, point: Point) -> None:
        self.point = point


def profile(search: Search, best: Point, errors: Uncertainty, index: int, strict: bool) -> Profile:
    """The least sum of squares as one parameter moves out to each end of its interval."""
    ranges = search.misfit.ranges
    rise = errors.variance * (quantile(errors.freedom) * errors.widening[index]) ** 2
    free = np.arange(len(best.z)) != index
    points, ends = [best], []
    for side, bound in zip((-1, 1), (bound[index] for bound in ranges.box), strict=True):
        end = (ranges.lower if side < 0 else ranges.upper)[index]
        stride = min(STRIDE * errors.half_widths[index], LONGEST_STRIDE)
        # The root of the rise is linear in the parameter, wherever the model is.
        last, height, trend = best, 0.0, np.zeros(len(best.z))
        for _ in range(MOST_STRIDES):
            if (room := side * (bound - last.z[index])) <= 0:
                break
            stride = min(stride, room)
            z = np.clip(last.z + trend * stride, *ranges.box)
            z[index] = last.z[index] + side * stride
            try:
                point = search.refit(z, free)
            except SolveError:
                stride /= 2
                continue
            if strict:
                _insist_on_minimum(search, best, point)
            points.append(point)
            reached = np.sqrt(max(point.sum_of_squares - best.sum_of_squares, 0) / rise)
            if reached - height > 3 * STRIDE:
                stride /= 3  # too steep to interpolate
                continue
            if reached >= 1:
                share = (1 - height) / (reached - height)
                end = ranges.values(last.z + share * (point.z - last.z))[index]
                break
            trend = (point.z - last.z) / stride
            stride *= np.clip(STRIDE / max(reached - height, 1e-9), 0.5, 2)
            last, height = point, reached
        ends.append(float(end))
    points.sort(key=lambda point: point.z[index])
    return Profile(
        values=np.array([ranges.values(point.z)[index] for point in points]),
        sums_of_squares=np.array([point.sum_of_squares for point in points]),
        threshold=best.sum_of_squares + rise,
        interval=(ends[0], ends[1]),
    )


def compare(
    search: Search, best: Point, errors: Uncertainty, held: Mapping[str, float], strict: bool
) -> tuple[Comparison, Point]:
    """Refit with these values held, and test by F whether the data reject them."""
    misfit, ranges = search.misfit, search.misfit.ranges
    free = np.array([name not in held for name in ranges.names])
    values = np.array([held.get(name, value) for name, value in ranges.named(best.z).items()])
    z = np.clip(ranges.to_search(values), *ranges.box)
    inside = bool(np.all((ranges.lower <= values) & (values <= ranges.upper)))
    misfit.fixed = dict(held)  # they may lie outside the bounds
    try:
        point = search.refit(z, free)
    except SolveError as error:
        raise SolveError(f"the classical model cannot be fitted: {error}") from None
    finally:
        misfit.fixed = {}
    if strict and inside:
        _insist_on_minimum(search, best, point)
    rise = max(point.sum_of_squares - best.sum_of_squares, 0)
    variance = max(errors.variance * errors.widening[~free].max() ** 2, search.variance(best))
    chance = scipy.special.fdtrc(len(held), max(errors.freedom, 1), rise / len(held) / variance)
    count = len(point.residuals)
    comparison = Comparison(
        held=dict(held),
        values=ranges.named(point.z) | dict(held),
        sum_of_squares=point.sum_of_squares,
        aic=akaike(point.sum_of_squares, count, int(free.sum())),
        p_value=float(chance),
    )
    return comparison, point


def check_held(held: Mapping[str, float], names: list[str], subject: str) -> None:
    for name in (name for name in held if name not in names):
        raise InputError(
            f"{subject} holds {name}, which the fit does not vary. It varies {', '.join(names)}."
        )


def _insist_on_minimum(search: Search, best: Point, point: Point) -> None:
    if point.sum_of_squares < best.sum_of_squares - BETTER * search.variance(best):
        raise BetterPoint(point)
