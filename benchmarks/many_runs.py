"""One model, many runs: what a later run costs, and what many output times cost."""

from pathlib import Path
from statistics import median
from time import process_time

import numpy as np

from benchmarks.report import Row, say
from dgtime import Model
from dgtime.spatial.jit import _LOADED as LOADED_FORMS

CASE = Path(__file__).with_suffix(".toml")
# Orders and coefficients on both sides of the case's own, 0.5 and 1.
SWEEP = [(0.7, 2), (0.3, 0.5), (0.6, 0.1), (0.9, 10), (0.2, 3), (0.4, 0.3), (0.8, 0.7)]
ROUNDS = 3


def timed(model, parameters, count):
    started = process_time()
    results = model.run(parameters, np.geomspace(1e-3, 1, count))
    return process_time() - started, results


def part(options):
    """Later runs of a Model against its first, and 1,000 output times against 10."""

    def new_model():
        return Model(CASE, {"mesh.cells": options.size(128, 12)})

    timed(new_model(), {}, 10)  # so that no first run compiles
    firsts = [[timed(new_model(), {}, count)[0] for count in (10, 1000)] for _ in range(ROUNDS)]
    few, many = np.min(firsts, axis=0).tolist()

    model = new_model()
    timed(model, {}, 10)
    before = len(LOADED_FORMS)
    runs = [timed(model, {"gamma": gamma, "kappa": kappa}, 10) for gamma, kappa in SWEEP]
    compiles, later = len(LOADED_FORMS) - before, [seconds for seconds, _ in runs]
    say(f"  first run {few:.3g} s, then {', '.join(f'{seconds:.3g}' for seconds in later)} s")
    last = runs[-1][1]
    afresh = timed(new_model(), last.parameters, 10)[1]
    agree = all(np.allclose(last[name], afresh[name], rtol=0, atol=1e-6) for name in last)

    size = f"{model.unknowns:,} unknowns"
    yield Row(
        f"a later run with another order and coefficient, over the first, {size}",
        median(later) / few,
        f"median of {len(later)}: {median(later):.3g} s against {few:.3g} s; "
        f"the slowest took {max(later):.3g} s",
        at_most=0.1,
        valid=agree,
        data=later,
    )
    yield Row("forms compiled in those later runs", compiles, size, at_most=0, unit="forms")
    yield Row(
        "1,000 output times with probes, an integral and a released amount, over 10",
        many / few,
        f"{many:.3g} s against {few:.3g} s, {size}",
        at_most=2,
    )
