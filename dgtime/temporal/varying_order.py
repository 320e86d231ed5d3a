"""An order a(t): at each time t, the derivative of that order over the whole past.

On an interval it is the power of the order at the start, whose singular moments are known, plus a
difference that is bounded. Own block, memory and initial value take that difference with one
quadrature rule, so what they cancel in each other cancels exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from dgtime.errors import InputError
from dgtime.temporal.grid import Interval
from dgtime.temporal.kernels import PowerKernel, power_weights, scaled_derivatives
from dgtime.temporal.legendre import Array, gauss_rule, interpolation_matrix, legendre_values

# Panels in log((t − start)/length). They widen where little of the integral is left.
PANEL_EDGES = (-60.0, -32.0, -19.0, -11.0, -6.0, -3.0, -1.5, -0.6, 0.0)
SPARE_POINTS = 14  # beyond the degree, in each panel
RESOLVED = 1e-13  # what a panel's polynomial may miss of the order, times the panel's share
MAX_PANELS = 400
SURVEY_POINTS = 2001
MARGIN = 1e-15  # an order that touches 0 or 1 is kept this far inside


@dataclass(frozen=True, eq=False)
class VaryingOrder:
    """`function` maps t to the order. It may take arrays, or only numbers."""

    function: Callable[[Any], Any]
    name: str = "order"
    may_reach_one: bool = False

    def __call__(self, times: Array) -> Array:
        with np.errstate(all="ignore"):
            orders = self._evaluate(times)
        below_one = orders <= 1 + MARGIN if self.may_reach_one else orders < 1
        if not (valid := (orders >= -MARGIN) & below_one).all():
            first = np.argmin(valid)
            raise InputError.about(
                self.name,
                f"is {orders[first]:.6g} at t = {times[first]:.6g}, but an order that depends on t "
                "must stay between 0 and 1.",
            )
        return np.clip(orders, MARGIN, 1 - MARGIN)

    def check(self, end: float) -> None:
        """Refuse before the first step an order that leaves its range later."""
        self(np.linspace(0, end, SURVEY_POINTS).clip(min=1e-100 * end))

    def on(self, interval: Interval, shortest: float) -> "VaryingKernel":
        return VaryingKernel(self, interval)

    def _evaluate(self, times: Array) -> Array:
        failures = (TypeError, ValueError, ArithmeticError, AttributeError)
        try:
            return np.broadcast_to(np.asarray(self.function(times), dtype=float), times.shape)
        except failures:
            pass
        try:
            return np.array([float(self.function(time)) for time in times.tolist()])
        except failures as error:
            raise InputError.about(
                self.name,
                f"failed when called with a time ({error}). It must map t to a number. "
                "Give a function of s as dgtime.Symbol(function).",
            ) from error


class VaryingKernel:
    """The kernel on one interval, and on no other."""

    def __init__(self, order: VaryingOrder, interval: Interval) -> None:
        self._length = interval.length
        self._points, weights, orders = _rule(order, interval)
        self._frozen = PowerKernel(float(orders[0]))
        self._orders = orders[:, None]
        self._tests = legendre_values(interval.degree, self._points).T * (weights * self._length)

    def own_block(self, length: float, degree: int) -> Array:
        lags = length * self._points[:, None]
        now, frozen = (
            lags**-order * scaled_derivatives(order, degree, self._points)
            for order in (self._orders, self._frozen.order)
        )
        return self._frozen.own_block(length, degree) + self._tests @ (now - frozen)

    def span(self, duration: float, shortest: float, e_folds: float) -> tuple[float, float]:
        return self._frozen.span(duration, shortest, e_folds)

    def recall(self, rates: Array, spacing: float, tests: Array) -> Array:
        frozen = power_weights(self._frozen.order, rates, spacing)
        change = power_weights(self._orders, rates, spacing) - frozen
        with np.errstate(over="ignore"):
            decays = np.exp(-np.outer(self._length * self._points, rates))
        return tests * frozen + self._tests @ (change * decays) * rates

    def moments_of_one(self, interval: Interval) -> Array:
        times = interval.start + interval.length * self._points
        now, frozen = (
            times**-order * special.rgamma(1 - order)
            for order in (self._orders[:, 0], self._frozen.order)
        )
        return self._frozen.moments_of_one(interval) + self._tests @ (now - frozen)


def _rule(order: VaryingOrder, interval: Interval) -> tuple[Array, Array, Array]:
    """Rising points of the unit interval, their weights, and the orders there.

    Panels are halved until the order is a polynomial on each, which isolates a jump or a kink.
    """
    count = interval.degree + SPARE_POINTS
    nodes, weights = gauss_rule(count)
    # The ends are sampled too, or a jump between an end and the nearest node would be missed.
    to_ends = legendre_values(count - 1, [0, 1]) @ interpolation_matrix(count)
    inside = np.nextafter(interval.start, np.inf), np.nextafter(interval.end, 0)
    panels = np.array(list(pairwise(PANEL_EDGES)))
    done: list[Array] = []
    while len(panels):
        widths = np.diff(panels)
        points = np.exp(panels[:, :1] + widths * np.r_[nodes, 0, 1])
        times = np.clip(interval.origin + (interval.offset + interval.length * points), *inside)
        orders = order(times.ravel()).reshape(points.shape)
        missed = abs(orders[:, :count] @ to_ends.T - orders[:, count:]).max(axis=1)
        rough = missed * (points[:, -1] - points[:, -2]) > RESOLVED
        if len(done) + len(panels) > MAX_PANELS:
            rough[:] = False
        rows = points[:, :count], widths * weights * points[:, :count], orders[:, :count]
        done += list(np.stack(rows, axis=1)[~rough])
        low, high = panels[rough].T
        panels = np.c_[np.r_[low, (low + high) / 2], np.r_[(low + high) / 2, high]]
    points, weights, orders = np.hstack(sorted(done, key=lambda panel: panel[0, 0]))
    return points, weights, orders
