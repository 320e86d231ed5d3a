"""Data in x and t whose digits cancel near t = 0, as those of (1 − exp(−x·t))/t do.

Compiled code has no more digits to give, so there a polynomial stands in for it.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import ufl.classes as nodes

from dgtime.loads.cancellation import LADDER, USUAL_TIMES, with_error
from dgtime.loads.time_functions import TimeFunctions
from dgtime.temporal.legendre import Array, gauss_rule, interpolation_matrix, legendre_values
from dgtime.temporal.quadrature import Integrand, Rule

POINTS_PROBED = (0.382, 0.873)  # along the diagonal of the mesh's box
FEW_DIGITS = 1e-8  # the relative error up to which compiled data can check their interpolant
CONTINUATION_POINTS = 14
CONVERGED = 1e-10  # an interpolant's last coefficients, relative to its largest


def cancelling_parts(
    time: nodes.Constant, parts: Collection[Any], box: tuple[Array, Array], end: float
) -> dict[Any, float]:
    """The quotients that lose their digits near t = 0, each with the time from which some are left.

    They are tried at two points in the mesh's box.
    """
    found: dict[Any, float] = {}
    quotients = [part for part in parts if _divides_by_time(part, parts)]
    times = end * np.sort(LADDER)[::-1]
    for share in POINTS_PROBED if quotients else ():
        functions = TimeFunctions(time, (box[0] + share * (box[1] - box[0])).tolist())
        for part in filter(functions.function, quotients):
            with np.errstate(all="ignore"):
                value, error = with_error(part, functions, 0.0, times)
            sizes = np.maximum(abs(value), abs(value[: len(USUAL_TIMES)]).max())
            if (lost := error > FEW_DIGITS * sizes).any():
                found[part] = max(found.get(part, 0), times[max(int(lost.argmax()) - 1, 0)])
    return found


def _divides_by_time(part: Any, with_time: Collection[Any]) -> bool:
    if isinstance(part, nodes.Division):
        return part.ufl_operands[1] in with_time
    return isinstance(part, nodes.Product) and any(
        isinstance(operand, nodes.Power)
        and isinstance(operand.ufl_operands[1], nodes.RealValue)
        and float(operand.ufl_operands[1]) < 0
        for operand in part.ufl_operands
    )


def continued(
    function: Integrand, rule: Rule, trusted: float, smooth_until: float
) -> Integrand | None:
    """The function, with its interpolant at Gauss points in its place over a first stretch.

    Those points keep away from 0. The interpolant must converge, and agree with the function from
    the `trusted` time on, or the result is None.
    """
    points = gauss_rule(CONTINUATION_POINTS)[0]

    def fitted(length: float) -> tuple[float, float, Array]:
        series = interpolation_matrix(len(points)) @ function(0.0, length * points)
        sizes = rule.norms(series)
        return np.nan_to_num(sizes[-2:].max() / sizes.max(), nan=1.0), length, series

    with np.errstate(all="ignore"):
        lengths = [smooth_until / 3**k for k in range(30) if smooth_until / 3**k > 100 * trusted]
        tail, length, series = min(map(fitted, lengths or [smooth_until]), key=lambda fit: fit[0])
        times = np.geomspace(min(trusted, length / 2), length / 2, CONTINUATION_POINTS)
        strays = function(0.0, times) - legendre_values(len(series) - 1, times / length) @ series
    if (
        tail > CONVERGED
        or not rule.norms(strays).max() <= 100 * FEW_DIGITS * rule.norms(series).max()
    ):
        return None

    def mended(origin: float, offsets: Array) -> Array:
        early = origin + offsets < length
        values = np.empty((len(offsets), series.shape[1]))
        if early.any():
            values[early] = (
                legendre_values(len(series) - 1, (origin + offsets[early]) / length) @ series
            )
        if not early.all():
            values[~early] = function(origin, offsets[~early])
        return values

    return mended
