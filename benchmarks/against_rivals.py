"""The parts that race dgtime against other methods."""

from dataclasses import asdict, replace
from functools import partial

import dgtime
from benchmarks.model import PAPER_ORDERS, Setting
from benchmarks.race import Race, best_time
from benchmarks.report import PLOT, Row, plot_work_precision, say
from benchmarks.rivals.contour import invert, talbot
from benchmarks.rivals.factors import SuperLU
from benchmarks.scaling import fastest, release
from benchmarks.transport import LOGISTIC_ORDER, Column, Logistic
from benchmarks.tuning import (
    BACKWARD_EULER,
    BDF4,
    CONTOUR,
    LANCZOS,
    CaputoConvolution,
    fewest_steps,
    more_steps,
)

ORDER_PAIRS = (PAPER_ORDERS, (0.05, 0.3), (0.5, 0.95))
MANY_TRIES = 7  # where every method is quick


def compare(measure, ratio, entries, **target):
    return Row(
        measure,
        ratio,
        "; ".join(map(str, entries)),
        valid=all(entry.valid for entry in entries),
        lower_bound=any(entry.error is None for entry in entries),
        data=[asdict(entry) for entry in entries],
        **target,
    )


def main_race(options):
    """Time to 1e-8 against BDF4 and the contour, for three pairs of orders."""
    for alpha, beta in ORDER_PAIRS:
        race = Race(Setting(options.size(128, 12), orders=(alpha, beta)))
        ours = race.time_dgtime(1e-8)
        rivals = [race.time_rival(rival, 1e-8) for rival in (BDF4, CONTOUR)]
        ratio = ours.seconds / min(entry.seconds for entry in rivals)
        measure = f"time to 1e-8 over the faster rival's, orders {alpha} and {beta}"
        yield compare(measure, ratio, [ours, *rivals], at_most=1)


def against_lanczos(options):
    """Time to 1e-8 against shift-and-invert Lanczos, which needs a problem with no source."""
    race = Race(Setting(options.size(128, 12)), MANY_TRIES)
    ours, rival = race.time_dgtime(1e-8), race.time_rival(LANCZOS, 1e-8)
    yield compare(
        "time to 1e-8 over Lanczos's", ours.seconds / rival.seconds, [ours, rival], at_most=1
    )


def reaction(options):
    """Time to 1e-6 against corrected BDF3 with an extrapolated source, for logistic growth."""
    race, target = Race(Logistic(options.size(64, 8))), options.size(1e-6, 1e-4)
    ours = race.time_dgtime(target)
    rival = race.time_rival(CaputoConvolution("corrected BDF3", 3, 1 + 2 * LOGISTIC_ORDER), target)
    label = "time to 1e-6 over corrected BDF3's, with a logistic source"
    yield compare(label, ours.seconds / rival.seconds, [ours, rival], at_most=0.7)


def column(options):
    """Time to 1e-7 on a 1D column with drift, against banded BDF and against release 0.1."""
    setting = Column(options.size(120, 20))
    race = Race(setting, MANY_TRIES)
    ours = race.time_dgtime(1e-7)
    rivals = [
        race.time_rival(CaputoConvolution(f"corrected BDF{k}", k, k), 1e-7) for k in (4, 5, 6)
    ]
    ratio = ours.seconds / min(rival.seconds for rival in rivals)
    label = "time to 1e-7 over the fastest banded BDF's, on a column with drift"
    yield compare(label, ratio, [ours, *rivals], at_most=1)
    with release() as folder:
        if folder:
            request = {"kind": "column", "cells": setting.cells, "tolerance": 1e-7}
            old, new = fastest(request | {"folder": folder}, request)
            basis = f"{old['seconds']:.3g} s against {new['seconds']:.3g} s"
            speed_up = old["seconds"] / new["seconds"]
            yield Row("the same: speed-up over release 0.1", speed_up, basis, at_least=10)


def moving_source(options):
    """Time to 1e-8 against BDF4, with a source that crosses the square."""
    race = Race(Setting(options.size(128, 12), moving_source=True))
    ours, rival = race.time_dgtime(1e-8), race.time_rival(BDF4, 1e-8)
    measure = "time to 1e-8 over corrected BDF4's, with a moving source"
    yield compare(measure, ours.seconds / rival.seconds, [ours, rival], at_most=0.5)


def first_order(options):
    """Time to 1e-6 against backward Euler."""
    race = Race(Setting(options.size(64, 12)), tries=1)
    ours = race.time_dgtime(1e-6)
    rival = race.time_rival(BACKWARD_EULER, 1e-6, patience=options.size(150, 5) * ours.seconds)
    measure = "speed-up to 1e-6 over the first-order scheme"
    yield compare(measure, rival.seconds / ours.seconds, [ours, rival], at_least=100)


def pycaputo(options):
    """Time to 1e-8 at t = 1 against pycaputo, in 1D, with the matrices already assembled."""
    race = Race(Setting(32, dimension=1, times=(1.0,)), tries=3)
    target = options.size(1e-8, 1e-6)

    def start():
        return [dgtime.steps(race.model.problem(), dgtime.Adaptive(1.0, target), save_at=[1.0])]

    def finish(run):
        *_, last = run
        return last(1.0).x.array[race.model.interior], run.statistics

    seconds, (values, statistics) = best_time(finish, start, race.tries)
    error = race.error(race.times, [values])
    ours = race.entry("dgtime", target, seconds, error, statistics=vars(statistics))
    rival = time_pycaputo(race, target)
    measure = "speed-up to 1e-8 over pycaputo, 1D, 63 unknowns, solve only"
    yield compare(measure, rival.seconds / ours.seconds, [ours, rival], at_least=20)


def time_pycaputo(race, target):
    from benchmarks.rivals.product_integration import trapezoidal  # needs the extra `benchmarks`

    system = race.system
    factors = SuperLU(system, "nd")

    def error_at_last_time(t, values):
        return system.error(values, invert(system, factors, talbot(t, 11), [t])[0])

    def trial(grading, steps):
        return error_at_last_time(*trapezoidal(system, 1.0, steps, grading))

    steps, grading = min(
        (fewest_steps(partial(trial, grading), target, order=2), grading)
        for grading in (1.75, 2, 2.25, 2.5, 2.75, 3)
    )
    for _ in range(5):
        if (error := trial(grading, steps)) <= target:
            break
        steps = more_steps(steps, 1.01 * error / target, order=2)
    seconds, last = best_time(lambda: trapezoidal(system, 1.0, steps, grading), tries=race.tries)
    error = error_at_last_time(*last)
    return race.entry("pycaputo", target, seconds, error, steps=steps, grading=grading)


def work_precision(options):
    """Plot each method's time against its error, with the paper's orders."""
    setting = Setting(options.size(128, 12))
    race = Race(setting, tries=1)
    targets = (1e-4, 1e-6, 1e-8, 1e-10)
    ours = [race.time_dgtime(target) for target in targets]
    rivals = [race.time_rival(rival, target) for rival in (BDF4, CONTOUR) for target in targets]
    slowest = [race.time_rival(BACKWARD_EULER, target) for target in (1e-2, 1e-3, 1e-4)]
    path = options.folder / PLOT
    title = f"P2 on {setting.cells} × {setting.cells}, four output times, one core"
    plot_work_precision(path, ours + rivals + slowest, title)
    say(f"Wrote {path}")
    ratios = [
        entry.seconds / min(rival.seconds for rival in rivals if rival.target == entry.target)
        for entry in ours
    ]
    measure = "time over the faster rival's, at the worst error from 1e-4 to 1e-10"
    row = compare(measure, max(ratios), ours + rivals + slowest, at_most=1)
    pairs = zip(ratios, targets, strict=True)
    yield replace(row, basis=", ".join(f"{ratio:.2g} at {target:.0e}" for ratio, target in pairs))
