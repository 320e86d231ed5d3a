"""Corrected BDF convolution quadrature for M Σ c ∂t^γ u + A u = F(u), with Caputo derivatives.

The first steps have the corrections of Jin, Li and Zhou. F is extrapolated from the steps before,
so that one factorisation serves them all.
"""

import numpy as np
from scipy.special import comb

from benchmarks.rivals.convolution import BLOCK, bdf_symbol, power_series, value_corrections


def caputo_bdf(system, factors, order, times, steps):
    """u at the times, which must be among the nodes of `steps` equal steps to the last.

    With W = U − u0 and G(U) = F(U) − F(u0), step n solves

        M Σ_j ω_j W_{n−j} + A W_n = (1 + a_n) (F(u0) − A u0) + G extrapolated to t_n.
    """
    step, symbol = times[-1] / steps, bdf_symbol(order)
    weights = sum(c * power_series(symbol, g, steps) * step**-g for c, g in system.storage)
    solve = factors.factorise(1 / weights[0])
    first_load = system.source(system.initial)
    start = first_load - system.stiffness @ system.initial
    multiples = np.ones(steps + order)
    multiples[: order - 1] += value_corrections(order)
    lags = np.arange(1, order + 1)
    extrapolation = -((-1.0) ** lags) * comb(order, lags)

    history = np.empty((steps, len(start)))  # row n − 1 holds W_n
    changes = np.zeros((order, len(start)))  # G(U_n), in row (n − 1) mod order
    for first in range(0, steps, BLOCK):
        rows = np.arange(first, min(first + BLOCK, steps))
        older = weights[rows[:, None] - np.arange(first)] @ history[:first]
        for row in rows.tolist():
            memory = older[row - first] + weights[row - first : 0 : -1] @ history[first:row]
            right = multiples[row] * start - system.mass @ memory
            if system.reacts:
                right += extrapolation[(row - 1 - np.arange(order)) % order] @ changes
            history[row] = solve(right / weights[0])
            if system.reacts:
                changes[row % order] = system.source(system.initial + history[row]) - first_load
    return [system.initial + history[round(t / step) - 1] for t in times]
