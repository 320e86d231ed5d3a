"""Whether the equation's own solution stays nonnegative, as the maximum principle gives it."""

import numpy as np

from dgtime.loads.clock import Clock
from dgtime.problem import Problem
from dgtime.spatial.projection import interpolated_initial
from dgtime.spatial.vectors import largest
from dgtime.stepping.linearisation import Linearisation, survey_times
from dgtime.stepping.scheme import Scheme
from dgtime.temporal.legendre import Array

ROUNDING = 1e-12  # of the largest value


def nonnegative_species(
    problem: Problem, scheme: Scheme, clock: Clock, linearisation: Linearisation
) -> list[bool]:
    """For each species: whether u0, the boundary values and the supply where it is 0 are ≥ 0."""
    comm, fixed = scheme.operators.comm, scheme.boundary.fixed
    if any(term.leading_order > 1 for term in problem.terms):  # a wave swings past 0
        return [False] * len(linearisation.species)

    def nonnegative(values: Array) -> bool:
        return largest(comm, np.minimum(values, 0)) <= ROUNDING * largest(comm, values)

    def supplied(owned: np.ndarray, time: float) -> bool:
        others, walls = np.abs(initial), np.zeros(len(initial))
        others[owned], walls[fixed] = 0, scheme.boundary.values.value(0.0, time)
        load = scheme.load.value(0.0, time) + linearisation.load(time, others)
        return nonnegative(walls[owned]) and nonnegative(linearisation.patches.density(load)[owned])

    initial = np.nan_to_num(interpolated_initial(problem))
    return [
        nonnegative(initial[owned]) and all(supplied(owned, time) for time in survey_times(clock))
        for owned in linearisation.species
    ]
