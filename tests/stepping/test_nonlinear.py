"""Nonlinear runs keep the tolerance: fronts, poles, roots and stiff kinetics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import dgtime
from benchmarks.nonlinear_sweep import draw, measure
from cli.support import write_case

UPTAKE = """
parameters = { Km = 0.005 }
mesh = { lower = [0], upper = [5e-4], cells = [50] }
boundary = { xmin.value = 0.2, rest.flux = 0 }
time.end = 60
output = { times = [1, 10, 60], probes = { a = [2e-5], b = [5e-5], c = [1e-4] } }

[equation]
diffusion = [{ order = 0, coefficient = 2e-9 }]
source = "-0.02*u/(Km + u)"
"""
FRONT = """
mesh = { lower = [0], upper = [120], cells = [240], degree = 2 }
boundary.rest.flux = 0
time = { end = 45, tolerance = 1e-6 }
output = { times = [45], probes = { d = [100] }, integrals = { population = "u" } }

[equation]
diffusion = [{ order = 0 }]
initial = "exp(-(x/4)^2)"
source = "u*(1 - u)"
"""
SHORT_FRONT = """
mesh = { lower = [0], upper = [1], cells = [100] }
boundary.rest.flux = 0
time.end = 1
output = { times = [1], probes = { b = [0.8] } }

[equation]
diffusion = [{ order = 0, coefficient = 0.00306 }]
initial = "exp(-(x/0.04)^2)"
projection = "l2"
source = "42.5*u*(1 - u)"
"""
SINK = """
parameters = { power = 0.5, k = 2.4 }
mesh = { lower = [0], upper = [1], cells = [24] }
boundary = { xmin.value = 1, xmax.flux = 0 }
time.end = 1
output = { times = [0.1, 1], probes = { a = [0.25] } }

[equation]
diffusion = [{ order = 0, coefficient = 0.4 }]
source = "-k*max(u, 0)^power"
"""
ENZYME = """
mesh = { lower = [0], upper = [1], cells = [4] }
time.end = 20
output = { times = [0.2, 2, 20], integrals = { enzyme = "E + C", product = "P" } }

[species]
S = { diffusion = [{ order = 0 }], boundary.rest.flux = 0, initial = 1, source = "1e3*C - 1e4*S*E" }
E = { initial = 0.01, source = "1010*C - 1e4*S*E" }
C = { source = "1e4*S*E - 1010*C" }
P = { diffusion = [{ order = 0 }], boundary.rest.flux = 0, source = "10*C" }
"""


@pytest.fixture
def model(shared_path):
    return lambda text: dgtime.Model(write_case(shared_path, text))


@pytest.mark.parametrize(
    "seed",
    [
        4,
        7,
        8,
        32,
        58,
        pytest.param(0, marks=pytest.mark.slow),
        pytest.param(3, marks=pytest.mark.slow),
    ],
)
def test_a_problem_of_the_sweep_is_within_its_tolerance(seed):
    assert measure(draw(seed))[0] <= 1


def test_rounding_that_grows_past_the_tolerance_is_a_warning():
    """u starts at 1 to the last digit ahead of the front, and 1 is unstable."""
    problem = replace(draw(4), end=30.0, outputs=(30.0,), tolerance=1e-4, length=120, cells=100)
    with pytest.warns(RuntimeWarning, match="round-off decides"):
        measure(problem)


@pytest.mark.parallel([1, 2])
def test_uptake_behind_a_sudden_wall_stays_off_the_pole(model):
    results = model(UPTAKE).run()
    found = [results[name][-1] for name in "abc"]
    assert found == pytest.approx([0.16385, 0.11689, 0.05772], abs=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("km", [1e-5, 2e-7])
def test_uptake_of_nearly_zero_order_keeps_a_loose_tolerance(model, km):
    """The sink is all but a switch, at which Newton's updates are tiny long before the solution."""
    uptake = model(UPTAKE.replace("[50]", "[12]"))
    loose, close = (uptake.run({"Km": km}, [1, 10], tolerance=tol) for tol in (1e-3, 1e-5))
    assert max(np.abs(loose[name] - close[name]).max() for name in "abc") < 1e-3 * 0.2


def test_a_front_is_not_overtaken_by_the_floor_of_its_projection(model):
    results = model(FRONT).run()
    assert results["population"][0] == pytest.approx(88.729, abs=3e-3)  # the mesh adds 2e-3
    assert results["d"][0] == pytest.approx(3.44e-4, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_front_keeps_its_place_after_growth_by_e_to_the_42(model):
    assert model(SHORT_FRONT).run(tolerance=1e-5)["b"][0] == pytest.approx(0.004045, abs=5e-6)


@pytest.mark.parallel([1, 2])
def test_a_sink_of_half_order_takes_few_steps(model):
    results = model(SINK).run()
    assert results["a"] == pytest.approx([0.3066, 0.4602], abs=5e-5)
    assert results.statistics.steps + results.statistics.rejected_steps < 50


def test_a_sink_of_low_order_leaves_its_dead_core(model):
    """The steady state is (1 − x/L)^n, with n = 2/(1 − power) and L² = n (n − 1) D/k."""
    results = model(SINK).run({"power": 0.25, "k": 4}, times=[5], tolerance=1e-4)
    n = 2 / 0.75
    assert results["a"][0] == pytest.approx((1 - 0.25 / (n * (n - 1) / 10) ** 0.5) ** n, abs=1e-4)
    assert results.statistics.newton_iterations < 500


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_stiff_enzyme_kinetics_conserves_the_enzyme_in_few_steps(model):
    def rates(_, y):
        binding = 1e4 * y[0] * (0.01 - y[1]) - 1e3 * y[1]
        return [-binding, binding - 10 * y[1], 10 * y[1]]

    results = model(ENZYME).run()
    expected = integrate.solve_ivp(
        rates, (0, 20), [1, 0, 0], "LSODA", results.times, rtol=1e-10, atol=1e-14
    )
    assert np.abs(results["product"] - expected.y[2]).max() < 1e-6
    assert np.abs(results["enzyme"] - 0.01).max() < 1e-10
    assert results.statistics.newton_iterations < 300
