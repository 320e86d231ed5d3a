"""Times one method to one target error.

For every method the clock runs from the function space and u0 to the values at the output times,
so it covers assembly, factorisation and stepping. Forms are already compiled, and the search for a
rival's cheapest plan is free.
"""

import gc
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import dgtime
from benchmarks.model import Setting
from benchmarks.reference import reference
from benchmarks.report import say
from benchmarks.rivals.convolution import OutOfTime
from benchmarks.rivals.factors import Banded, Catalogue, SuperLU

MOST_REFINEMENTS = 8
TRIES = 2  # for every method in a race, of which the fastest counts


@dataclass(frozen=True)
class Entry:
    """One timed run. Without an error it was stopped early, and `seconds` is a lower bound."""

    method: str
    target: float
    seconds: float
    error: float | None
    details: dict

    @property
    def valid(self):
        return self.error is None or self.error <= self.target

    def __str__(self):
        if self.error is None:
            return f"{self.method} stopped after {self.seconds:.3g} s"
        return f"{self.method} {self.seconds:.3g} s (error {self.error:.1e})"


def best_time(function, prepare=tuple, tries=TRIES):
    """The least seconds that `function(*prepare())` takes in so many runs, and its result."""
    seconds = []
    for _ in range(tries):
        arguments = prepare()
        gc.collect()
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


@cache
def _catalogue(setting, complex_shifts):
    return Catalogue(setting.model().system(), complex_shifts)


class Race:
    """A problem with its reference solution, on which each method gets the same `tries`."""

    def __init__(self, setting, tries=TRIES):
        say(f"Preparing {setting}")
        self.setting, self.times, self.tries = setting, setting.times, tries
        self.model = setting.model()
        self.system = self.model.system()
        values, self.uncertainty = reference(self.system, self.times)
        self._exact = dict(zip(self.times, values, strict=True))
        self._coarse = self if setting.coarse() == setting else Race(setting.coarse())

    def error(self, times, values):
        """The largest L2 error at these output times, relative to ‖u0‖."""
        return max(map(self.system.error, values, (self._exact[t] for t in times)))

    def entry(self, method, target, seconds, error, **details):
        details["reference_uncertainty"] = self.uncertainty
        entry = Entry(method, target, seconds, error, details)
        say(f"  to {target:.0e}: {entry}")
        return entry

    def time_dgtime(self, tolerance):
        def solve(model):
            schedule = dgtime.Adaptive(self.times[-1], tolerance)
            solution = dgtime.solve(model.problem(), schedule, save_at=self.times)
            return [solution(t).x.array[model.interior] for t in self.times], solution.statistics

        solve(replace(self.setting, cells=8).model())  # compiles the forms
        seconds, (values, statistics) = best_time(lambda: solve(self.model), tries=self.tries)
        error = self.error(self.times, values)
        return self.entry("dgtime", tolerance, seconds, error, statistics=vars(statistics))

    def time_rival(self, rival, target, patience=math.inf):
        """Run the plan found on the coarse mesh, and enlarge any part of it that misses here."""
        plan = self._coarse.tune(rival, target)
        same_pattern = self.setting if self.system.banded else Setting(self.setting.cells)
        catalogue = _catalogue(same_pattern, rival.complex_shifts)
        name, create_factors = catalogue.fastest(rival.factorisations(plan), rival.solves(plan))

        def solve():
            deadline = time.perf_counter() + patience
            system = self.model.system()
            factors = create_factors(system)
            return [rival.solve(system, factors, *part, deadline) for part in plan.items()]

        for _ in range(MOST_REFINEMENTS):
            details = {"plan": list(plan.items()), "factorisation": name}
            try:
                seconds, values = best_time(solve, tries=1)
            except OutOfTime:
                return self.entry(rival.name, target, patience, None, **details)
            errors = dict(zip(plan, map(self.error, plan, values), strict=True))
            missed = {times: error for times, error in errors.items() if error > target}
            if not missed:
                with suppress(OutOfTime):
                    for _ in range(self.tries - 1):
                        seconds = min(seconds, best_time(solve, tries=1)[0])
                break
            for times, error in missed.items():
                plan[times] = rival.refine(times, plan[times], error / target)
        return self.entry(rival.name, target, seconds, max(errors.values()), **details)

    def tune(self, rival, target):
        factors = Banded(self.system) if self.system.banded else SuperLU(self.system, "nd")

        def error(times, count):
            return self.error(times, rival.solve(self.system, factors, times, count))

        return rival.tune(error, self.times, target)
