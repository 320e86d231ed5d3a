"""A step's local error, from the decay of its Legendre coefficients.

Where u is analytic inside a Bernstein ellipse, whose semi-axes sum to ρ, they fall like ρ^(−k).
The first one that the step lacks is the size of its truncation error.
"""

import math
from dataclasses import dataclass

import numpy as np

from dgtime.temporal.legendre import Array

SLOWEST_DECAY, FASTEST_DECAY = 1.1, 1e3  # the range of ρ that is believed
FASTEST_EXTRAPOLATION = 8.0  # the first missing coefficient is at least the last one over this
LEAST_RATIO_PAST_A_ZERO = 2.0  # assumed from the last but one, if the last vanishes by chance
STAGNATION = 0.6  # a last coefficient this near the three before it shows no convergence
NOISE = 1e-17  # coefficients this far below the largest are all rounding
TINY = 1e-300
# Radau's error polynomial P_(m+1) − P_m peaks at the step's start, at twice its coefficient.
PEAK = 2.0
LEAST_END_SHARE = 0.1  # superconvergence is asymptotic, so it is trusted for one digit only
PEAKED = 3.0  # a coefficient that varies more than this within a step has a pulse there


@dataclass(frozen=True)
class Unsteadiness:
    """What keeps a step's error from fading."""

    variation: float = 0.0  # of the equation's coefficients over the step, relative to their mean
    missed: float = 0.0  # what a pulse in t, which the reaction's points miss, would change in u
    aliased: float = 0.0  # the same for a sharp bend in u, but only an upper bound

    def weighted(self, most: float) -> "Unsteadiness":
        return Unsteadiness(self.variation, self.missed * most, self.aliased * most)


@dataclass(frozen=True)
class Evidence:
    """What a step shows of its error."""

    norms: Array  # of its Legendre coefficients
    jump: float  # the norm of U's jump at its start
    end_share: float  # the part of the first missing coefficient that errs at its end
    hidden: float  # above 1 if the data vary more than their own last coefficients show
    unsteady: Unsteadiness = Unsteadiness()

    def error(self, *, singular: bool, inside: bool) -> float:
        """The error at the step's end, or anywhere `inside` it. After a jump, u is `singular`."""
        last = float(self.norms[-2:].max())
        if singular:
            return last
        missing = decay(self.norms)[0]
        # An early switch shows only in the jump.
        error = max(PEAK * missing, self.jump) if inside else missing * self.end_share
        if self.norms[-1] > STAGNATION * self.norms[-4:-1].max():
            error = max(error, PEAK * last)
        return max(error, last * self.hidden) if self.hidden > 1 else error

    def lasting_error(self, *, singular: bool) -> float:
        """The error that stays, however far off the next output is.

        An error fades because it is orthogonal to constants. Times a coefficient, it is not.
        """
        error, unsteady = self.error(singular=singular, inside=True), self.unsteady
        if unsteady.variation > PEAKED:  # at the step's very start, it shows only in the jump
            error = max(error, self.jump)
        return max(min(max(unsteady.variation * error, unsteady.aliased), error), unsteady.missed)


def decay(norms: Array) -> tuple[float, float]:
    """The size of the first missing coefficient, and the ratio ρ by which the sizes fall.

    One coefficient may vanish by chance or by symmetry, so the last two both count.
    """
    if not norms.any():
        return 0.0, FASTEST_DECAY
    degree = len(norms) - 1
    sizes = np.maximum(norms, max(NOISE * norms.max(), TINY))
    head = sizes[1:3].max()
    earlier_ratio = max(head / sizes[-2], 1) ** (1 / (degree - 2))
    last = max(sizes[-1], sizes[-2] / max(earlier_ratio, LEAST_RATIO_PAST_A_ZERO))
    ratio = min(max((head / last) ** (1 / (degree - 1)), SLOWEST_DECAY), FASTEST_DECAY)
    local_ratio = max(math.sqrt(sizes[-3:-1].max() / last), 1)
    return float(last / min(ratio, local_ratio, FASTEST_EXTRAPOLATION)), float(ratio)


def end_share(blocks: Array) -> float:
    """How much of P_(m+1) errs at the end of a step of degree m, from blocks of degree m + 1.

    It is 0 for ∂t, whose nodal values superconverge, and 1 for order 0. The worst form counts.
    """
    shares = [
        abs(1 - np.linalg.lstsq(block[:-1, :-1], block[:-1, -1], rcond=None)[0].sum())
        for block in blocks
        if block.any()
    ]
    return float(max([*shares, LEAST_END_SHARE]))


def singularity_distance(ratio: float, length: float) -> float:
    """How far before a step of this length a singularity lies, if it explains ρ = ratio."""
    return length * ((ratio + 1 / ratio) / 2 - 1) / 2


def log_ratios(distance: float, lengths: Array) -> Array:
    """log ρ for steps of these lengths: the inverse of `singularity_distance`."""
    return np.arccosh(1 + 2 * np.minimum(distance / lengths, FASTEST_DECAY**2))
