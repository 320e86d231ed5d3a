"""Laplace inversion on a contour: u(t) = (1/2πi) ∫ e^(zt) (z M + Σ z^order K)⁻¹ M u0 dz.

A contour is its nodes z in the upper half-plane and their weights h·z'/π, from the midpoint rule.
Each node costs one complex factorisation. The method has no use for a source without a transform.
"""

import numpy as np
from scipy.optimize import minimize_scalar


def talbot(t, nodes):
    """The cotangent contour tuned for one time. Each node divides the error by 3.89², or 15."""
    angles = (np.arange(nodes) + 0.5) * np.pi / nodes
    cotangents = 1 / np.tan(0.6407 * angles)
    shape = 0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles
    slope = 0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j
    return 2 * nodes / t * shape, 2 / t * slope


def hyperbola(times, nodes):
    """Weideman and Trefethen's z = μ (1 + sin(ix − angle)), tuned for a range of times."""
    ratio = max(times) / min(times)

    def extent(angle):
        opening = 4 * angle - np.pi
        return np.arccosh(((np.pi - 2 * angle) * ratio + opening) / (opening * np.sin(angle)))

    # The error falls like exp(−nodes·π (π − 2·angle) / extent).
    angle = minimize_scalar(
        lambda angle: (2 * angle - np.pi) / extent(angle), bounds=(np.pi / 4, np.pi / 2)
    ).x
    spacing = extent(angle) / nodes
    scale = np.pi * (4 * angle - np.pi) / (spacing * max(times))
    phases = 1j * (np.arange(nodes) + 0.5) * spacing - angle
    return scale * (1 + np.sin(phases)), spacing / np.pi * 1j * scale * np.cos(phases)


def invert(system, factors, contour, times):
    """u at each of the times, from one contour."""
    right = system.mass @ system.initial
    values = np.zeros((len(times), len(right)))
    for z, weight in zip(*contour, strict=True):
        transform = factors.factorise(sum(z**order for order in system.orders) / z)(right) / z
        values += np.outer(weight * np.exp(z * np.array(times)), transform).imag
    return values
