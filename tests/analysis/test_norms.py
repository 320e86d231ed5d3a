"""Norms and projections, against closed forms."""

import math

import numpy as np
import pytest
import ufl
from scipy.integrate import quad

import dgtime
from analysis.manufactured import (
    BUBBLE_NORM,
    BUBBLE_SLOPE,
    bubble,
    bubble_problem,
    sine,
    unit_space,
)
from dgtime.analysis import (
    Mode,
    fractional_seminorm,
    measure_errors,
    radau_projection,
    ritz_projection,
    space_time_error,
    space_time_projection,
)

IRREGULAR = dgtime.Grid([0, 1e-7, 0.3, 0.3001, 1.1, 2], [2, 3, 2, 4, 2])


def bubble_steps(amplitude, grid=IRREGULAR):
    """amplitude(t) x (1 − x), and its space."""
    space = unit_space(4, 3)
    return space_time_projection(space, grid, [(amplitude, bubble(space))]), space


@pytest.mark.parallel([1, 2])
def test_errors_equal_closed_forms():
    steps, space = bubble_steps(lambda t: t**2)
    exact = [(lambda t: 1.5 * t + 0.25, bubble(space))]
    largest, last = 1.5 * 1.1 + 0.25 - 1.1**2, 0.75
    expected = last * BUBBLE_NORM, last * BUBBLE_NORM, last * BUBBLE_SLOPE
    assert largest < last
    assert measure_errors(steps, exact) == pytest.approx(expected, rel=1e-12)
    chosen = 0.8125 * BUBBLE_NORM, 0.25 * BUBBLE_NORM, 0.25 * BUBBLE_SLOPE
    assert measure_errors(steps, exact, times=[1.5, 0, 0.75]) == pytest.approx(chosen, rel=1e-12)


def test_a_tiny_error_keeps_its_digits():
    steps, space = bubble_steps(lambda t: 1.0)
    errors = measure_errors(steps, [(lambda t: 1 + 1e-11, bubble(space))])
    assert pytest.approx(1e-11 * BUBBLE_NORM, rel=1e-3, abs=0) == errors.E2


def test_space_time_error_integrates_a_singular_solution():
    steps, space = bubble_steps(lambda t: 0.0)
    error = space_time_error(steps, [(lambda t: t**0.2, bubble(space))])
    assert error == pytest.approx(math.sqrt(2**1.4 / 1.4) * BUBBLE_NORM, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("smoothness", [0, 0.1, 0.4, 0.49])
def test_seminorm_of_a_power_equals_its_closed_form(smoothness):
    steps, _ = bubble_steps(lambda t: t**2, dgtime.Grid.graded(2, 40, 3, 2))
    order = 2 * smoothness
    energy = 2 / math.gamma(3 - order) * 2 ** (5 - order) / (5 - order)
    expected = math.sqrt(energy / math.cos(order * math.pi / 2)) * BUBBLE_SLOPE
    assert fractional_seminorm(steps, smoothness) == pytest.approx(expected, rel=1e-11)


def test_seminorm_of_a_pulse_equals_the_fourier_definition():
    """For a pulse of length L, |Fv|² = (1 − cos Lξ)/(π ξ²)."""
    smoothness, length = 0.3, 0.8
    steps, _ = bubble_steps(lambda t: 0.3 < t <= 1.1, dgtime.Grid([0, 0.3, 0.5, 1.1, 2], 0))
    power = 2 * smoothness - 2
    near = quad(lambda xi: xi**power * (1 - math.cos(length * xi)), 0, 1)[0]
    far = -1 / (power + 1) - quad(lambda xi: xi**power, 1, np.inf, weight="cos", wvar=length)[0]
    expected = math.sqrt(2 * (near + far) / math.pi) * BUBBLE_SLOPE
    assert fractional_seminorm(steps, smoothness) == pytest.approx(expected, rel=1e-7)


def test_radau_projection_of_a_singular_power_equals_its_closed_form():
    """On (0, τ) the line through τ^r with the mean τ^r/(r + 1) starts at τ^r (1 − r)/(1 + r)."""
    first, second = radau_projection(lambda t: t**-0.4, dgtime.Grid([0, 0.5, 2], [1, 0]))
    assert first([0, 0.5]) == pytest.approx(0.5**-0.4 * np.array([1.4 / 0.6, 1]), rel=1e-12)
    assert second(1.0) == pytest.approx(2**-0.4)


@pytest.mark.parallel([1, 2])
def test_space_time_projection_is_q_tau_times_r_h():
    """The shape is not 0 on the boundary. In 1D, R_h is exact at the vertices."""
    space = unit_space(4, 3)
    shape = ufl.exp(3 * ufl.SpatialCoordinate(space.mesh)[0])
    ritz = ritz_projection(space, shape).x.array
    x = space.tabulate_dof_coordinates()[:, 0]
    vertices = np.isclose(4 * x, np.round(4 * x))
    np.testing.assert_allclose(ritz[vertices], np.exp(3 * x[vertices]), rtol=1e-12)
    steps = space_time_projection(space, IRREGULAR, lambda t: t**0.3 * shape)
    for step, amplitude in zip(steps, radau_projection(lambda t: t**0.3, IRREGULAR), strict=True):
        t = step.start + 0.3 * step.length
        np.testing.assert_allclose(step(t).x.array, amplitude(t) * ritz, rtol=1e-11)


@pytest.mark.parametrize("amplitude", [math.exp, lambda t: math.exp(-t), Mode(1, [0.5]).relaxation])
def test_a_symbolic_time_is_never_frozen_into_a_number(amplitude):
    steps, space = bubble_steps(lambda t: 1.0)
    with pytest.raises(dgtime.InputError, match=r"^exact .* \(amplitude, shape\) pairs"):
        measure_errors(steps, lambda t: amplitude(t) * sine(space))


@pytest.mark.parallel([1, 2])
def test_wrong_input_is_named():
    problem, exact = bubble_problem(1)
    grid = dgtime.Grid.uniform(1, 2)
    steps, space = dgtime.solve(problem, grid).steps, problem.space
    for call, message in [
        (lambda: measure_errors(dgtime.solve(problem, grid, [1]).steps, exact), "^steps is empty"),
        (lambda: measure_errors(dgtime.solve(problem, grid), exact), "solution.steps"),
        (lambda: measure_errors(steps, exact, times=[3]), "^times holds 3"),
        (lambda: measure_errors(steps, exact, times=[0]), "^times holds no time"),
        (lambda: measure_errors(steps, bubble(space)), "^exact is a "),
        (lambda: measure_errors(steps, lambda t: ufl.as_vector([t, t])), "^exact has shape"),
        (lambda: fractional_seminorm(steps, 0.8), "^smoothness is 0.8"),
    ]:
        with pytest.raises(dgtime.InputError, match=message):
            call()
    with pytest.raises(dgtime.SolveError, match=r"exact is NaN or infinite at t = 0\.5"):
        measure_errors(steps, [(lambda t: math.nan, bubble(space))])
