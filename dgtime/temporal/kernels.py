"""Memory kernels. A new kind of memory is a new class with the three methods of `Kernel`."""

from dataclasses import dataclass
from functools import cache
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

    def weights(self, rates: Array, spacing: float) -> Array:
        """w such that D's kernel is Σ w λ² e^(−λt), for rates λ with this spacing in log λ."""

    def moments_of_one(self, interval: Interval) -> Array:
        """∫ P_l D 1 dt over an interval after the first, for the 1 that is zero before t = 0."""


@dataclass(frozen=True)
class PowerKernel:
    """The Riemann–Liouville derivative of an order in [0, 1]: 0 is the identity, 1 is ∂t."""

    order: float

    def own_block(self, length: float, degree: int) -> Array:
        return length ** (1 - self.order) * _unit_block(self.order, degree)

    def weights(self, rates: Array, spacing: float) -> Array:
        """The trapezoid rule in log λ for t^(−1−γ)/Γ(−γ) = −(sin πγ/π) ∫ λ^γ e^(−λt) dλ.

        The end weights also stand for all the rates beyond them, whose terms are geometric series.
        """
        order = self.order
        weights = -np.sin(np.pi * min(order, 1 - order)) / np.pi * spacing * rates ** (order - 1)
        weights[0] /= -np.expm1(-(1 + order) * spacing)
        weights[-1] /= -np.expm1(-(1 - order) * spacing)
        return weights

    def moments_of_one(self, interval: Interval) -> Array:
        powers = moments(lambda times: times[:, None] ** -self.order, interval)
        return powers[:, 0] * special.rgamma(1 - self.order)


@cache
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
    trial = special.poch(k + 1 - order, order) * special.eval_jacobi(k, order, -order, x[:, None])
    products = legendre_values(degree, points)[:, :, None] * trial[:, None, :]
    signs = (-1.0) ** (k[:, None] + k)
    remainder = products - signs * special.rgamma(1 - order)
    return signs * special.rgamma(2 - order) + np.tensordot(weights / points, remainder, 1)
