"""Shift-and-invert Lanczos, for a problem with no source and one pair of symmetric matrices.

The Krylov space of (M + σK)⁻¹M from u0 costs one factorisation, and one solve for each vector.
Each of its Ritz modes then decays by a scalar Laplace inversion.
"""

import numpy as np
from scipy.linalg import eigh

from benchmarks.rivals.contour import talbot

NODES = 11  # which invert to 1e-13


def lanczos(system, factors, shift, solves, times):
    """u at the times. Galerkin's method on K itself lets the last vector count too."""
    solve = factors.factorise(shift)
    basis, images = np.empty((2, solves + 1, len(system.initial)))  # M-orthonormal, and times M
    vector, start = system.initial, None
    for k in range(solves + 1):
        for _ in range(2):
            vector = vector - (images[:k] @ vector) @ basis[:k]
        image = system.mass @ vector
        norm = np.sqrt(vector @ image)
        basis[k], images[k], start = vector / norm, image / norm, start or norm
        if k < solves:
            vector = solve(images[k])
    rates, modes = eigh(basis @ (system.stiffness @ basis.T))
    amplitudes = np.array([decay(system.orders, rates, t) for t in times]) * start * modes[0]
    return amplitudes @ modes.T @ basis


def decay(orders, rates, t):
    """The solutions of y' + rate · Σ D^order y = 0 with y(0) = 1."""
    nodes, weights = talbot(t, NODES)
    transforms = 1 / (nodes + rates[:, None] * sum(nodes**order for order in orders))
    return (transforms @ (weights * np.exp(nodes * t))).imag
