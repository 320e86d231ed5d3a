"""Each rival's cheapest plan for a target error, found by trial against the reference.

A plan maps a group of output times to the number of steps, nodes or solves that serves it, with
any other setting of the method.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from benchmarks.rivals.caputo import caputo_bdf
from benchmarks.rivals.contour import hyperbola, invert, talbot
from benchmarks.rivals.convolution import convolution_quadrature
from benchmarks.rivals.lanczos import lanczos

LONGEST_TRIAL = 512  # steps
SHIFTS = np.logspace(-3.5, 0.5, 9).tolist()


def fewest_steps(error, target, order, unit=1):
    """The least n with error(n) ≤ target. Past the longest trial, the order predicts it.

    A trial takes n times `unit` steps.
    """
    enough = 4
    while (reached := error(enough)) > target:
        if enough * unit >= LONGEST_TRIAL:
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

    def refine(self, times, count, excess):
        return more_steps(count, excess, self.order)

    def factorisations(self, plan):
        return len(plan)

    def solves(self, plan):
        return sum(plan.values())


@dataclass(frozen=True)
class CaputoConvolution(Convolution):
    """Restarted for each output time, or in one run through them all, whichever takes fewer steps.

    `rate` is the order of convergence, which a reaction lowers.
    """

    rate: float

    def solve(self, system, factors, times, count, deadline=math.inf):
        return caputo_bdf(system, factors, self.order, times, count)

    def tune(self, error, times, target):
        def search(group):
            unit = _nodes_needed(group)
            return unit * fewest_steps(lambda n: error(group, unit * n), target, self.rate, unit)

        plans = [{(t,): search((t,)) for t in times}]
        if _nodes_needed(times) * 4 < self.solves(plans[0]) and times[-1] <= 20 * times[0]:
            plans.append({times: search(times)})
        return min(plans, key=self.solves)

    def refine(self, times, count, excess):
        unit = _nodes_needed(times)
        return unit * more_steps(count / unit, excess, self.rate)


def _nodes_needed(times):
    """The fewest equal steps whose nodes include the times."""
    shares = (Fraction(t / times[-1]).limit_denominator(10_000) for t in times)
    return math.lcm(*(share.denominator for share in shares))


class Lanczos:
    """One Krylov space for all the times, with the shift that needs the fewest solves."""

    name = "Lanczos"
    complex_shifts = False

    def solve(self, system, factors, times, setting, deadline=math.inf):
        return lanczos(system, factors, setting[1], setting[0], times)

    def tune(self, error, times, target):
        for solves in range(1, 80):
            reached, shift = min((error(times, (solves, shift)), shift) for shift in SHIFTS)
            if reached <= target:
                return {times: (solves, shift)}
        raise RuntimeError(f"Lanczos does not reach {target:.0e}.")

    def refine(self, times, setting, excess):
        return setting[0] + 1, setting[1]

    def factorisations(self, plan):
        return 1

    def solves(self, plan):
        return sum(solves for solves, _ in plan.values())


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

    def refine(self, times, count, excess):
        return count + 1

    def factorisations(self, plan):
        return sum(plan.values())

    solves = factorisations


BACKWARD_EULER = Convolution("backward Euler", 1)
BDF4 = Convolution("corrected BDF4", 4)
CONTOUR = Contour()
LANCZOS = Lanczos()
