import numpy as np
import pytest
import ufl

import dgtime
from dgtime.expressions.expression import Expression
from dgtime.expressions.tables import Table
from dgtime.loads.rough_times import rough_times
from dgtime.loads.time_functions import TimeFunctions
from dgtime.temporal.grid import Interval
from dgtime.temporal.quadrature import integrate
from loads.ramps import PROBES, exact, probed, rod, rod_space

pytestmark = pytest.mark.filterwarnings("error")
TIME = ufl.Constant(rod_space(2).mesh)
BOX = np.zeros(1), np.ones(1)
TABLES = {
    "ramp": Table([0.1, 0.2, 0.3, 0.5], [0, 1, 2, 0]),
    "stairs": Table([0, 0.25, 0.5, 0.75], [1, 3, 3, 2], steps=True),
    "logged": Table(1.7e9 + np.array([0, 0.25, 0.75]), [0, 1, 0]),
}


def symbolic(text):
    return Expression.read("value", text, {}, ["t"], TABLES).to_ufl({"t": TIME})


# The times of the switches, and the integral from 0 to 1.
SWITCHED = {
    "t % 0.4 >= 0.1": ([0.1, 0.4, 0.5, 0.8, 0.9], 0.7),
    "mod(-t, 0.4)": ([0.4, 0.8], 0.22),
    "floor(3*t^2)": (np.sqrt([1 / 3, 2 / 3]), 2 - np.sqrt([1 / 3, 2 / 3]).sum()),
    "floor(4*t) % 2 == 1": ([0.25, 0.5, 0.75], 0.5),
    "(t % 0.1)^-0.5": (np.arange(1, 10) / 10, 20 * 0.1**0.5),
    "t % 0.25 < 1e-6": (np.add.outer([0, 0.25, 0.5, 0.75], [0, 1e-6]).ravel()[1:], 4e-6),
    "t % 0.001 < 0.0005": (np.arange(1, 2000) / 2000, 0.5),
    "ramp(t)": ([0.1, 0.3, 0.5], 0.4),
    "ramp(1 - 2*t)": ([0.25, 0.35, 0.45], 0.2),
    "ramp(t % 0.6)": ([0.1, 0.3, 0.5, 0.6, 0.7, 0.9], 0.75),
    "ramp(t) > 1": ([0.1, 0.2, 0.3, 0.4, 0.5], 0.2),
    "sqrt(ramp(t))": ([0.1, 0.3, 0.5], 0.8 / 3 * 2**0.5),
    "stairs(t)": ([0.25, 0.75], 2.25),
    "stairs(t^2)": ([0.5, 0.75**0.5], 1 + 0.75**0.5),
    "logged(t + 1.7e9)": ([0.25, 0.75], 0.375),
}


@pytest.mark.parametrize("text", SWITCHED)
def test_switches_are_found_and_integrated_across(text):
    formula, (times, integral) = symbolic(text), SWITCHED[text]
    jumps, landmarks = rough_times(TIME, [formula], BOX, [1.0])
    assert jumps == pytest.approx(times, rel=1e-14)
    if len(jumps) < 100:
        function = TimeFunctions(TIME).function(formula)
        found = integrate(
            lambda *time: 1.0 * function(*time)[:, None],
            Interval.between(0, 1, 0),
            landmarks,
            breaks=jumps,
        )
        assert found.moments[0, 0] == pytest.approx(integral, rel=1e-12, abs=2e-14)


@pytest.mark.parametrize("text", ["t % 1e-9", "floor(1e9*sin(t))"])
def test_too_many_switches_are_refused(text):
    with pytest.raises(dgtime.InputError, match="more than 1,000,000 times"):
        rough_times(TIME, [symbolic(text)], BOX, [1.0])


def noisy(rows, steps=False):
    times = np.linspace(0, 1, rows)
    return Table(times, np.sin(5 * times) + np.random.default_rng(0).normal(0, 0.1, rows), steps)


def solved(table, tolerance):
    """The largest error at the probes, and the unknowns in time that it took."""
    times = [0.1, 0.777, 1.0]
    computed, statistics = probed(rod(table, 0.6), dgtime.Adaptive(1, tolerance), times)
    expected = [[exact(table, 0.6, time, x) for x in PROBES] for time in times]
    return abs(computed - expected).max(), statistics.time_unknowns


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("steps", [False, True])
def test_a_measured_wall_gives_the_sum_of_its_exact_responses(steps):
    assert solved(noisy(30, steps), 1e-8)[0] < 1e-8


@pytest.mark.slow
def test_ten_times_the_rows_take_less_than_ten_times_the_work():
    (few_error, few), (many_error, many) = (solved(noisy(rows), 1e-6) for rows in (200, 2000))
    assert max(few_error, many_error) < 1e-6
    assert many < 10 * few
