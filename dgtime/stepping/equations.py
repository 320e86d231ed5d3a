"""One interval's equations, ready to be solved for U on the free unknowns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgtime.errors import StepFailure
from dgtime.solvers.newton import Newton
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver
from dgtime.spatial.vectors import largest
from dgtime.temporal.legendre import Array


@dataclass(frozen=True)
class Equations:
    """system(U) = rhs + reaction(U + lift), where `lift` is what is known of the solution.

    That is its boundary values and, in a wave, its last value.
    """

    system: CoupledSystem
    rhs: Array
    lift: Array
    reaction: Any  # a Reaction that has begun the interval, or None
    guess: Array

    def solve(
        self, linear: LinearSolver, goal: Goal, options: Mapping[str, Any], statistics: Statistics
    ) -> Array:
        system, rhs, reaction = self.system, self.rhs, self.reaction
        if reaction and not reaction.linear:
            newton = Newton(system, rhs, self.lift, reaction, linear, goal)
            return newton.solve(self.guess, options, statistics)
        if reaction:
            system = replace(system, reaction=reaction.jacobian(self.lift))
            rhs = rhs + reaction.moments(self.lift)
            rhs[:, system.fixed] = 0
        size = largest(system.operators.comm, rhs)
        if size == np.inf:
            raise StepFailure("the solution blows up: it overflows")
        if size == 0:
            return np.zeros(rhs.shape)
        # The solvers square their numbers, so bring them near 1. A power of two loses no digit.
        unit = size / (np.abs(system.blocks).max() or 1)
        if 1e-30 < unit < 1e30:
            return linear.solve(system, rhs, self.guess, goal)
        unit = math.ldexp(1.0, math.frexp(unit)[1])
        goal = Goal(goal.tolerance, min(goal.scale, 1e100 * unit) / unit)
        return unit * linear.solve(system, rhs / unit, None, goal)
