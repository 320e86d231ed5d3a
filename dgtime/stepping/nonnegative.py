"""Whether the equation's own solution stays nonnegative, as the maximum principle gives it."""

import numpy as np

from dgtime.loads.clock import Clock
from dgtime.problem import Problem
from dgtime.spatial.initial import initial_at_nodes
from dgtime.spatial.vectors import largest
from dgtime.stepping.linearisation import Linearisation, survey_times
from dgtime.stepping.scheme import Scheme
from dgtime.temporal.legendre import Array

ROUNDING = 1e-12  # of the largest value
NEGATIVE_LOBE = 0.2  # likewise: basis functions change sign, and so does a narrow source's load


def nonnegative_species(
    problem: Problem, scheme: Scheme, clock: Clock, linearisation: Linearisation
) -> list[bool]:
    """For each species: whether u0, the boundary values and the supply where it is 0 are ≥ 0."""
    comm, fixed = scheme.operators.comm, scheme.boundary.fixed
    if any(term.leading_order > 1 for term in problem.terms):  # a wave swings past 0
        return [False] * len(linearisation.species)

    def nonnegative(values: Array, slack: float = ROUNDING) -> bool:
        return largest(comm, np.minimum(values, 0)) <= slack * largest(comm, values)

    def supplied(index: int, time: float) -> bool:
        owned, others, walls = linearisation.species[index], np.abs(initial), np.zeros(len(initial))
        others[owned], walls[fixed] = 0, scheme.boundary.values.value(0.0, time)
        load = linearisation.patches.smoothed(scheme.load.value(0.0, time))
        return (
            nonnegative(walls[owned])
            and nonnegative(load[owned], NEGATIVE_LOBE)
            and (
                not linearisation.has_source
                or nonnegative(linearisation.source(time, others)[:, index])
            )
        )

    initial = np.nan_to_num(initial_at_nodes(problem))
    return [
        nonnegative(initial[owned]) and all(supplied(index, time) for time in survey_times(clock))
        for index, owned in enumerate(linearisation.species)
    ]
