"""Memory kernels: what the scheme asks of a time operator, and the answers for a pure power."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import special

from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, derivative_block, legendre_values, squared_norms
from dgtime.temporal.quadrature import moments


class Kernel(Protocol):
    """A time operator D, by what it does on one interval and how it remembers earlier ones."""

    def own_block(self, length: float, degree: int) -> Array:
        """B[l, k] = ∫ P_l D P_k dt over an interval, for P_k that is zero before it."""

    def span(self, duration: float, shortest: float, e_folds: float) -> tuple[float, float]:
        """The slowest and fastest decay rates that it needs, for lags between these two times."""

    def recall(self, rates: Array, spacing: float, tests: Array) -> Array:
        """R such that ∫ P_l D(the past) dt = Σ_q R[l, q] Y(λ_q), with Y the moving averages.

        The rates λ have this spacing in log λ, and tests[l, q] is λ_q ∫ P_l e^(−λ_q t) dt.
        So R = tests · w for a kernel Σ w λ² e^(−λt).
        """

    def moments_of_one(self, interval: Interval) -> Array:
        """∫ P_l D 1 dt over an interval after the first, for the 1 that is zero before t = 0."""


@dataclass(frozen=True)
class PowerKernel:
    """The Riemann–Liouville derivative of an order in (−1, 1]: 0 is the identity, 1 is ∂t."""

    order: float

    def own_block(self, length: float, degree: int) -> Array:
        return length ** (1 - self.order) * _unit_block(self.order, degree)

    def span(self, duration: float, shortest: float, e_folds: float) -> tuple[float, float]:
        """Lumping the rates below λ errs by (λt)^(2 + γ), and those above it by 1/(λτ)."""
        slowest = math.exp(-e_folds / (2 + min(self.order, 0))) / duration
        return slowest, math.exp(e_folds + 3) / shortest

    def recall(self, rates: Array, spacing: float, tests: Array) -> Array:
        return tests * power_weights(self.order, rates, spacing)

    def moments_of_one(self, interval: Interval) -> Array:
        powers = moments(lambda times: times[:, None] ** -self.order, interval)
        return powers[:, 0] * special.rgamma(1 - self.order)


def power_weights(order: float | Array, rates: Array, spacing: float) -> Array:
    """The trapezoid rule in log λ for t^(−1−γ)/Γ(−γ) = −(sin πγ/π) ∫ λ^γ e^(−λt) dλ.

    The end weights also stand for all the rates beyond them, whose terms are geometric series.
    A column of orders gives a row of weights for each.
    """
    size = np.abs(order)
    sine = np.copysign(np.sin(np.pi * np.minimum(size, 1 - size)), order)
    weights = -sine / np.pi * spacing * rates ** (order - 1)
    weights[..., :1] /= -np.expm1(-(1 + order) * spacing)
    weights[..., -1:] /= -np.expm1(-(1 - order) * spacing)
    return weights


def scaled_derivatives(order: float | Array, degree: int, points: Array) -> Array:
    """V[q, k] = t^order D^order P_k at the q-th point of the unit interval: a Jacobi polynomial."""
    k, x = np.arange(degree + 1), 2 * points[:, None] - 1
    return special.poch(k + 1 - order, order) * special.eval_jacobi(k, order, -order, x)


@lru_cache(maxsize=1024)  # a fit, or an order that varies, asks for ever new orders
def _unit_block(order: float, degree: int) -> Array:
    """B[l, k] = ∫ P_l D^order P_k over the unit interval.

    D^order P_k is t^(−order) times a Jacobi polynomial, so Gauss–Jacobi is exact. Only the value
    at t = 0 meets the weight t^(−order); splitting it off keeps the digits as the order nears 1.
    """
    if order == 0:
        return np.diag(squared_norms(degree))
    if order == 1:
        return derivative_block(degree)
    k = np.arange(degree + 1)
    x, weights = special.roots_jacobi(degree + 1, 0, 1 - order)
    points, weights = (x + 1) / 2, weights / 2 ** (2 - order)
    trial = scaled_derivatives(order, degree, points)
    products = legendre_values(degree, points)[:, :, None] * trial[:, None, :]
    signs = (-1.0) ** (k[:, None] + k)
    remainder = products - signs * special.rgamma(1 - order)
    return signs * special.rgamma(2 - order) + np.tensordot(weights / points, remainder, 1)
