import numpy as np
import pytest
import ufl
from scipy import special

import dgtime
from dgtime.expressions.expression import Expression
from dgtime.loads.clock import Clock
from dgtime.loads.data import form_load
from dgtime.problem import symbolic_data
from dgtime.temporal.grid import Interval
from loads.ramps import rod_space

pytestmark = pytest.mark.filterwarnings("error")
K = np.arange(40)


def mean(text, start, end):
    """The source's mean over the unit interval and these times, as a step would see it."""
    space = rod_space(2)
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    formula = Expression.read("source", text, {}, ["x", "t"])
    problem = dgtime.Problem(
        space,
        [dgtime.Caputo(1, u * v * ufl.dx)],
        source=lambda t: formula.to_ufl({"x": x[0], "t": t}) * v * ufl.dx(degree=20),
    )
    clock, data = Clock(problem, np.array([1.0]), (), 1e-12), symbolic_data(problem)
    load = form_load(space, clock.separator.form(data.load, data.unknown), clock)
    interval = Interval(start, 0.0, end - start, 2, end)
    return load.moments(interval)[0].sum() / (end - start)


# Each with the coefficients of its Taylor series, averaged over x.
SERIES = {
    "(1 - exp(-t))/t": (-1.0) ** K / special.gamma(K + 2),
    "(exp(t) - 1 - t)/t^2": 1 / special.gamma(K + 3),
    "(sin(t) - t + t^3/6)/t^5": np.cos(K * np.pi / 2) / special.gamma(K + 6),
    "log(1 + 0.3*t)/t": 0.3 * (-0.3) ** K / (K + 1),
    "(sqrt(3 + t) - sqrt(3))/t": special.binom(0.5, K + 1) * 3 ** (-0.5 - K),
    "(1 - exp(-1e-12*t))*1e12": 1.0 * (K == 1) - 0.5e-12 * (K == 2),
    "(exp(x*t) - 1 - x*t)/t^2": 1 / special.gamma(K + 4),
    "(exp(t)*(1 + x) - 1 - x)/t": 1.5 / special.gamma(K + 2),
}


@pytest.mark.parametrize("text", SERIES)
@pytest.mark.parametrize("length", [1e-20, 1e-7, 1.0])
def test_a_formula_that_cancels_near_0_has_the_integral_of_its_series(text, length):
    expected = (SERIES[text] * length**K / (K + 1)).sum()
    assert mean(text, 0, length) == pytest.approx(expected, rel=1e-10 if "x*t" in text else 1e-12)


def test_a_formula_may_cancel_just_after_a_switch():
    text = "where(t > 0.5, (1 - cos(t - 0.5))/(t - 0.5)^2, 0)"
    assert mean(text, 0.5, 0.5 + 2**-30) == pytest.approx(0.5, rel=1e-13)


def test_a_rounded_coefficient_is_not_taken_for_a_singularity():
    text = "(exp(0.1*t)*exp(0.2*t) - 1 - 0.3*t)/t^2"
    expected = (0.3 ** (K + 2) / special.gamma(K + 3) / (K + 1)).sum()
    assert mean(text, 0, 1) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(exp(t) - 1)/t^2", "not integrable at t = 0"),
        ("1e-20/t", "not integrable at t = 0"),
        ("sin(1/t)", "too rough"),
        ("(exp(x*t) - 1 - x*t)/t^2.5", "may cancel near t = 0"),
    ],
)
def test_what_cannot_be_integrated_is_refused_with_its_true_cause(text, cause):
    with pytest.raises(dgtime.SolveError, match=cause):
        mean(text, 0, 1e-10)
