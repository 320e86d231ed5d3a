"""Coefficients that depend on t and u."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from scipy import special

import dgtime
from dgtime import Caputo, RiemannLiouville
from dgtime.spatial.jit import compile_form, integrate
from spaces import bump, distance, forms, function, interval, side, square

DX = ufl.dx(degree=6)


def diffusion(space, kappa, order=0):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return RiemannLiouville(
        order, lambda t, w: kappa(t, w) * ufl.inner(ufl.grad(u), ufl.grad(v)) * DX
    )


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("degree", "largest"), [(1, 5e-4), (2, 1e-5)])
def test_order_in_time_for_a_coefficient_in_u(degree, largest):
    """u = t^4.5 x(1 − x) solves u_t = div((1 + 4u) D^0.3 grad u) + f."""
    space = interval()
    (x,) = ufl.SpatialCoordinate(space.mesh)
    shape, memory = x * (1 - x), special.gamma(5.5) / special.gamma(5.2)

    def source(t):
        flux = (1 + 4 * t**4.5 * shape) * memory * t**4.2 * shape.dx(0)
        return 4.5 * t**3.5 * shape - flux.dx(0)

    terms = [Caputo(1, forms(space)[0]), diffusion(space, lambda t, u: 1 + 4 * u, 0.3)]
    problem, errors = dgtime.Problem(space, terms, source=source), []
    for steps in (16, 32):
        solution = dgtime.solve(problem, dgtime.Grid.graded(1, steps, 1, degree))
        t = 1 - 0.3 / steps
        errors.append(distance(solution(t), lambda x, t=t: t**4.5 * x[0] * (1 - x[0])))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)
    assert errors[1] < largest


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make_space", [interval, square])
@pytest.mark.parametrize(
    ("kappa", "elapsed"),
    [
        (lambda t, u: 0.05 / ufl.sqrt(t), 0.1),
        (lambda t, u: ufl.conditional(ufl.And(t > 0.3, t < 0.5), 0.5, 0), 0.1),
    ],
)
def test_a_factor_in_t_changes_the_clock_and_needs_no_newton(make_space, kappa, elapsed):
    space = make_space()
    mass, stiffness = forms(space)
    varying = dgtime.Problem(space, [Caputo(1, mass), diffusion(space, kappa)], bump(space))
    solution = dgtime.solve(varying, dgtime.Adaptive(1, 1e-7), [1])
    steady = dgtime.Problem(space, [Caputo(1, mass), RiemannLiouville(0, stiffness)], bump(space))
    expected = dgtime.solve(steady, dgtime.Adaptive(elapsed, 1e-10), [elapsed])(elapsed)
    assert distance(solution(1), expected) < 3e-8
    assert solution.statistics.newton_iterations == 0


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make_space", [interval, square])
def test_a_coefficient_in_x_and_t_equals_the_same_flux_as_a_reaction(make_space):
    space = make_space()
    (mass, stiffness), v = forms(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(space.mesh)[0]

    def kappa(t, u):
        return 0.1 + 0.08 * ufl.sin(3 * x + 4 * t)

    def reaction(t, u):  # the square only makes it nonlinear
        flux = (kappa(t, u) - 0.1) * ufl.inner(ufl.grad(u), ufl.grad(v))
        return (-flux + 1e-30 * u * u * v) * DX

    as_term = dgtime.Problem(space, [Caputo(0.7, mass), diffusion(space, kappa)], bump(space))
    terms = [Caputo(0.7, mass), RiemannLiouville(0, stiffness, 0.1)]
    as_reaction = dgtime.Problem(space, terms, bump(space), reaction=reaction)
    grid = dgtime.Grid.graded(1, 5, 2, 2)
    solution = dgtime.solve(as_term, grid)
    assert distance(solution(1), dgtime.solve(as_reaction, grid)(1)) < 1e-11
    assert solution.statistics.newton_iterations == 0


@pytest.mark.parallel([1, 2])
def test_storage_in_u_gives_the_exact_solution():
    """(1 + u) u_t = 1 has u = sqrt(1 + 2t) − 1."""
    space = interval()
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    terms = [Caputo(1, lambda t, w: (1 + w) * u * v * ufl.dx), RiemannLiouville(0, forms(space)[1])]
    problem = dgtime.Problem(space, terms, source=1.0, dirichlet=[])
    solution = dgtime.solve(problem, dgtime.Adaptive(4, 1e-8), [4])
    assert distance(solution(4), lambda x: 2 + 0 * x[0]) < 2e-8


@pytest.mark.parallel([1, 2])
def test_the_released_amount_balances_under_a_coefficient_in_u():
    space = interval()
    terms = [Caputo(1, forms(space)[0]), diffusion(space, lambda t, u: 1 + 4 * u, 0.3)]
    outlets = {"left": side(space, 0), "right": side(space, 1)}
    start = function(space, lambda x: 6 * x[0] * (1 - x[0]))
    problem = dgtime.Problem(space, terms, start, outlets=outlets)
    solution = dgtime.solve(problem, dgtime.Grid.graded(0.05, 6, 3, 2))
    left = integrate(compile_form(solution(0.05) * ufl.dx), MPI.COMM_WORLD)
    assert left + sum(solution.released(0.05).values()) == pytest.approx(1, abs=1e-10)
    assert 0.05 < left < 0.5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("schedule", [dgtime.Adaptive(2, 1e-6), dgtime.Grid.graded(2, 7, 1, 2)])
@pytest.mark.parametrize(
    ("kappa", "time", "place"),
    [(lambda t, u, x: 0.8 - t, 0.8, None), (lambda t, u, x: 1.5 - x - t, 0.5, 0.96)],
)
def test_a_coefficient_that_turns_negative_ends_the_run(schedule, kappa, time, place):
    space = interval()
    (x,) = ufl.SpatialCoordinate(space.mesh)
    terms = [Caputo(1, forms(space)[0]), diffusion(space, lambda t, u: kappa(t, u, x))]
    with pytest.raises(dgtime.SolveError, match=r"terms\[1\] turns negative") as caught:
        dgtime.solve(dgtime.Problem(space, terms, bump(space)), schedule)
    found = re.search(r"at t = ([\d.]+), near \D*([\d.]+)", str(caught.value))
    assert float(found[1]) == pytest.approx(time, abs=0.02)
    assert place is None or float(found[2]) == pytest.approx(place, abs=0.01)


def test_a_coefficient_that_u_turns_negative_ends_the_run():
    space = interval()
    terms = [Caputo(1, forms(space)[0]), diffusion(space, lambda t, u: 1 - u)]
    problem = dgtime.Problem(space, terms, bump(space), source=1.0, dirichlet=[])
    with pytest.raises(dgtime.SolveError, match=r"terms\[1\] turns negative at t = 0\.[789]"):
        dgtime.solve(problem, dgtime.Adaptive(3, 1e-5))
