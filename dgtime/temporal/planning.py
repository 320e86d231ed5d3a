"""The length and degree of the next step: those that advance log t most for their cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dgtime.temporal.estimate import log_ratios
from dgtime.temporal.legendre import Array

LOWEST_DEGREE = 3  # the fewest coefficients that show a rate of decay
HIGHEST_DEGREE = 12  # beyond it, round-off and the cost of the coupling outweigh a longer step
EXTRA_DEGREES_TO_LAND = 2
STEP_OVERHEAD = 3  # what a step costs beyond its unknowns, in unknowns
CANDIDATES = 0.9 ** np.arange(100)  # the lengths that are compared, as parts of the longest
EVENED_STEPS = 4  # this many steps before a stop are made equal in log t, so none is a sliver
STRETCH = 0.1  # by this part of a step they may be lengthened, to save one


@dataclass(frozen=True)
class ErrorModel:
    """A step of degree m errs by excess(length) · ρ^(−m−1) times what is allowed.

    ρ is that of a singularity at the distance `reach` before the step.
    """

    reach: float
    excess: Callable[[Array], Array]

    def degrees(self, lengths: Array) -> Array:
        """The lowest degree that is accurate enough, at each length."""
        digits = np.log(np.maximum(self.excess(lengths), 1))
        return np.maximum(np.ceil(digits / log_ratios(self.reach, lengths) - 1), LOWEST_DEGREE)

    def degree(self, length: float) -> int:
        needed = self.degrees(np.array([length]))[0]
        return int(min(needed, HIGHEST_DEGREE + EXTRA_DEGREES_TO_LAND))


def cheapest_length(model: ErrorModel, elapsed: float, longest: float) -> float:
    lengths = longest * CANDIDATES
    degrees = model.degrees(lengths)
    progress = np.log1p(lengths / max(model.reach, elapsed))
    worth, feasible = progress / (degrees + 1 + STEP_OVERHEAD), degrees <= HIGHEST_DEGREE
    return float(lengths[np.where(feasible, worth, 0).argmax() if feasible.any() else -1])


def evened(length: float, origin_distance: float, remaining: float, longest: float) -> float:
    """The length, adjusted so that a few geometric steps land on a stop that is near."""
    unit = max(origin_distance, length / EVENED_STEPS)
    span = math.log1p(remaining / unit)
    count = math.ceil(span / math.log1p(length / unit) - STRETCH)
    if count <= 1 and remaining <= longest:
        return remaining
    if count <= EVENED_STEPS:
        return min(unit * math.expm1(span / max(count, 2)), longest)
    return length
