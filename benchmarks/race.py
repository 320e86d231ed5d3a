"""Times one method to one target error.

For every method the clock runs from the function space and u0 to the values at the output times,
so it covers assembly, factorisation and stepping. Forms are already compiled, and the search for a
rival's cheapest plan is free.
"""

import gc
import math
import time
from dataclasses import dataclass, replace
from functools import cache

import dgtime
from benchmarks.model import Model, System
from benchmarks.reference import reference
from benchmarks.report import say
from benchmarks.rivals.convolution import OutOfTime
from benchmarks.rivals.factors import Catalogue, SuperLU

TUNING_CELLS = 32  # the error from time stepping hardly depends on the mesh
REPEATS = 3
REPEAT_WITHIN_SECONDS = 5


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


def best_time(function, prepare=tuple):
    """The least seconds that `function(*prepare())` takes in a few runs, and its result."""
    seconds = []
    while len(seconds) < REPEATS and sum(seconds) < REPEAT_WITHIN_SECONDS:
        arguments = prepare()
        gc.collect()
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


class Race:
    """A problem with its reference solution, on which each method can be timed."""

    def __init__(self, setting):
        say(f"Preparing {setting}")
        self.times = setting.times
        self.model = Model(setting)
        self.system = System(self.model)
        values, self.uncertainty = reference(self.system, self.times)
        self._exact = dict(zip(self.times, values, strict=True))
        self._catalogue = cache(lambda complex_shifts: Catalogue(self.system, complex_shifts))
        coarse = setting.cells <= TUNING_CELLS
        self._coarse = self if coarse else Race(replace(setting, cells=TUNING_CELLS))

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

        solve(Model(replace(self.model.setting, cells=8)))  # compiles the forms
        seconds, (values, statistics) = best_time(lambda: solve(self.model))
        error = self.error(self.times, values)
        return self.entry("dgtime", tolerance, seconds, error, statistics=vars(statistics))

    def time_rival(self, rival, target, patience=math.inf):
        """Run the plan found on the coarse mesh, and enlarge any part of it that misses here."""
        plan = self._coarse.tune(rival, target)
        catalogue = self._catalogue(rival.complex_shifts)
        name, create_factors = catalogue.fastest(rival.factorisations(plan), sum(plan.values()))

        def solve():
            deadline = time.perf_counter() + patience
            system = System(self.model)
            factors = create_factors(system)
            return [rival.solve(system, factors, *part, deadline) for part in plan.items()]

        for _ in range(5):
            details = {"plan": list(plan.items()), "factorisation": name}
            try:
                seconds, values = best_time(solve)
            except OutOfTime:
                return self.entry(rival.name, target, patience, None, **details)
            errors = dict(zip(plan, map(self.error, plan, values), strict=True))
            missed = {times: error for times, error in errors.items() if error > target}
            if not missed:
                break
            for times, error in missed.items():
                plan[times] = rival.refine(plan[times], error / target)
        return self.entry(rival.name, target, seconds, max(errors.values()), **details)

    def tune(self, rival, target):
        factors = SuperLU(self.system, "nd")

        def error(times, count):
            return self.error(times, rival.solve(self.system, factors, times, count))

        return rival.tune(error, self.times, target)
