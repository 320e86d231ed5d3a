"""Convolution quadrature on uniform steps, with the full history: backward Euler and BDF4.

BDF4 has the starting corrections of Jin, Li and Zhou, without which it is of first order, because
u is not smooth at t = 0.
"""

import math
import time

import numpy as np
from numpy.polynomial import Polynomial

BLOCK = 48  # steps whose older history is summed in one matrix product
# By order: what the first steps add, in multiples of τ F'(0).
SLOPE_CORRECTIONS = {1: (), 4: (1 / 6, -1 / 12, 0)}


class OutOfTime(Exception):
    """The deadline passed before the last step."""


def bdf_symbol(order):
    """The coefficients of δ(ξ) = Σ_{j ≤ order} (1 − ξ)^j / j."""
    return sum(Polynomial([1, -1]) ** j / j for j in range(1, order + 1)).coef.tolist()


def value_corrections(order):
    """What the first steps add, in multiples of the data at t = 0.

    They make Σ_n (1 + a_n) ξ^n agree with 1/δ(ξ) near ξ = 1, as a series in z = 1 − ξ.
    """
    if order == 1:
        return np.empty(0)
    scaled = Polynomial(1 / np.arange(1, order + 1)) * Polynomial([1, -1])  # ξ δ / z
    return Polynomial(power_series(scaled.coef, -1, order)[1:])(Polynomial([1, -1])).coef


def power_series(symbol, exponent, count):
    """The first Taylor coefficients of δ^exponent, from δ·(δ^e)' = e·δ'·δ^e."""
    series = [symbol[0] ** exponent]
    for n in range(1, count):
        terms = range(1, min(n, len(symbol) - 1) + 1)
        total = sum(((exponent + 1) * j - n) * symbol[j] * series[n - j] for j in terms)
        series.append(total / (n * symbol[0]))
    return np.array(series)


def starting_loads(system, order, step):
    """The corrections to F at the first steps."""
    if not (system.has_source and order > 1):
        return []
    spacing = 1e-5
    values = [system.load(k * spacing) for k in range(3)]
    slope = (-3 * values[0] + 4 * values[1] - values[2]) / (2 * spacing)
    pairs = zip(value_corrections(order), SLOPE_CORRECTIONS[order], strict=True)
    return [a * values[0] + b * step * slope for a, b in pairs]


def convolution_quadrature(system, factors, order, end, steps, deadline=math.inf):
    """u(end), with one factorisation. With W = U − u0 and a_n the corrections, step n solves

        M Σ_j δ_j W_{n−j} / τ + K Σ_{j<n} ω_j (W_{n−j} + (1 + a_{n−j}) u0) = F_n + its correction,

    where Σ_j ω_j ξ^j = Σ (δ(ξ)/τ)^γ over the equation's orders γ.
    """
    step = end / steps
    symbol = bdf_symbol(order)
    weights = sum(power_series(symbol, gamma, steps) * step**-gamma for gamma in system.orders)
    rates = np.array(symbol) / step
    solve = factors.factorise(weights[0] / rates[0])
    extra_loads = starting_loads(system, order, step)
    multiples = np.ones(steps + order)
    multiples[: order - 1] += value_corrections(order)

    history = np.empty((steps, len(system.initial)))  # row n − 1 holds W_n + (1 + a_n) u0
    recent = np.zeros((order, len(system.initial)))  # W_n, in row (n − 1) mod order
    for first in range(0, steps, BLOCK):
        if time.perf_counter() > deadline:
            raise OutOfTime
        rows = np.arange(first, min(first + BLOCK, steps))
        older = weights[rows[:, None] - np.arange(first)] @ history[:first]
        for row in rows:
            start = multiples[row] * system.initial
            memory = older[row - first] + weights[0] * start
            memory += weights[row - np.arange(first, row)] @ history[first:row]
            lags = (row - 1 - np.arange(order)) % order + 1
            right = -(system.stiffness @ memory) - system.mass @ (rates[lags] @ recent)
            if system.has_source:
                right += system.load((row + 1) * step)
            if row < len(extra_loads):
                right += extra_loads[row]
            recent[row % order] = solve(right / rates[0])
            history[row] = recent[row % order] + start
    return system.initial + recent[(steps - 1) % order]
