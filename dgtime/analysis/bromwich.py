"""Laplace inversion along a vertical line, for transforms that only the right half-plane defines.

A contour round the negative axis would miss a wave's poles, and cross the cuts of a formula such as
sqrt(s (s + 1)). On the line, the trapezoid rule runs past the last pole that matters, and is then
faded out so smoothly that the rest of the integral does not count.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import erfc

from dgtime.errors import InputError
from dgtime.temporal.legendre import Array
from dgtime.temporal.symbols import Complex

# All in units of 1/t.
ABSCISSA = 3.0  # round-off grows by e^3
SPACING = 0.4  # the rule's aliases are e^(−2π · 3/0.4) times later values
FADE = 12.0  # fading out by erfc over this width errs by e^(−12²/4)
FORGOTTEN = 50.0  # a pole this far to the left adds nothing
NEAR = 0.3  # a pole is found if it is within this share of its frequency from the line
LEAST_BAND = 200.0  # any pole that is not found, and rings, lies below this
MAX_BAND = 1e6
SEARCH = np.exp(np.arange(0, 30, 0.05))


def line(band: float, shift: float = 0.0) -> tuple[Complex, Complex]:
    """Points z and weights w such that t f(t) = Re Σ w F(z/t), if F is smooth above band/t."""
    heights = np.arange(SPACING / 2, band + 12 * FADE, SPACING)
    window = erfc((heights - band) / FADE - 6) / 2
    points = ABSCISSA + shift + 1j * heights
    return points, SPACING / np.pi * np.exp(points) * window


def band_of(denominator: Callable[[Complex], Complex], t: float) -> float:
    """t times the highest frequency at which 1/denominator has a pole that still rings at t.

    `denominator` maps s to a row for each mode. A Newton step from the line shows a pole near it.
    """
    z = ABSCISSA + 1j * SEARCH
    values, nearby = denominator(z / t), denominator(z * (1 + 1e-6) / t)
    with np.errstate(all="ignore"):
        steps = values / (nearby - values) * (1e-6 * z)
    near, doubt = abs(steps) < NEAR * SEARCH, 2 * abs(steps) ** 2 / SEARCH
    rates = (z - steps).real
    # The step's own error must not pass for growth at a high frequency.
    grows = near & (rates - doubt - 1e-5 * SEARCH > 0.2)
    if grows.any() or (denominator(SEARCH / t + 0j).real <= 0).any():
        raise InputError(f"this mode grows exponentially, and cannot be inverted at t = {t:g}.")
    ringing: Array = SEARCH[(near & (rates + doubt > -FORGOTTEN)).any(axis=0)]
    band = max(1.1 * ringing.max(initial=0), LEAST_BAND)
    if band > MAX_BAND:
        raise InputError(
            f"t is {t:g}, by when a mode has swung {band / 7:.0e} times. The limit is about 1e5."
        )
    return band
