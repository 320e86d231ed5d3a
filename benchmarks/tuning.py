"""Each rival's cheapest plan for a target error, found by trial against the reference.

A plan maps a group of output times to the number of steps or nodes that serves it.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

from benchmarks.rivals.contour import hyperbola, invert, talbot
from benchmarks.rivals.convolution import convolution_quadrature

LONGEST_TRIAL = 512  # steps


def fewest_steps(error, target, order):
    """The least n with error(n) ≤ target. Past the longest trial, the order predicts it."""
    enough = 4
    while (reached := error(enough)) > target:
        if enough >= LONGEST_TRIAL:
            return more_steps(enough, 1.01 * reached / target, order)
        enough *= 2
    return bisect_left(range(enough), True, lo=enough // 2, key=lambda n: error(n) <= target)


def more_steps(steps, excess, order):
    """The steps that divide the error by `excess`."""
    return math.ceil(steps * excess ** (1 / order))


@dataclass(frozen=True)
class Convolution:
    """Convolution quadrature, restarted for each output time."""

    name: str
    order: int
    complex_shifts = False

    def solve(self, system, factors, times, count, deadline=math.inf):
        return [convolution_quadrature(system, factors, self.order, *times, count, deadline)]

    def tune(self, error, times, target):
        return {
            (t,): fewest_steps(lambda n, t=t: error((t,), n), target, self.order) for t in times
        }

    def refine(self, count, excess):
        return more_steps(count, excess, self.order)

    def factorisations(self, plan):
        return len(plan)


class Contour:
    """One contour for each time, or one for all, whichever takes fewer nodes."""

    name = "contour"
    complex_shifts = True

    def solve(self, system, factors, times, count, deadline=math.inf):
        contour = talbot(*times, count) if len(times) == 1 else hyperbola(times, count)
        return invert(system, factors, contour, times)

    def tune(self, error, times, target):
        # The error oscillates as it falls, so bisection could miss the cheapest count.
        separate = {(t,): next(n for n in range(1, 16) if error((t,), n) <= target) for t in times}
        for count in range(1, self.factorisations(separate)):
            if error(times, count) <= target:
                return {times: count}
        return separate

    def refine(self, count, excess):
        return count + 1

    def factorisations(self, plan):
        return sum(plan.values())


BACKWARD_EULER = Convolution("backward Euler", 1)
BDF4 = Convolution("corrected BDF4", 4)
CONTOUR = Contour()
