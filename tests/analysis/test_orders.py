"""Orders of convergence in time and in space. Each test checks the slope and the size."""

from math import factorial, log2, perm, pi, sqrt

import pytest
import ufl

import dgtime
from analysis.manufactured import (
    ALPHA,
    BETA,
    BUBBLE_NORM,
    bubble,
    bubble_problem,
    power_problem,
    power_solution,
    sine,
    unit_space,
)
from dgtime.analysis import measure_errors, space_time_error


def legendre_share(degree):
    """The distance from s^(degree + 1)/(degree + 1)! to lower degrees, on (0, 1)."""
    return factorial(degree + 1) / factorial(2 * degree + 2) / sqrt(2 * degree + 3)


def best_error(r, m, steps):
    """The L2 distance from t^r to piecewise polynomials of degree m, to leading order."""
    derivative_norm = perm(r, m + 1) / sqrt(2 * (r - m - 1) + 1)
    return derivative_norm * legendre_share(m) / steps ** (m + 1)


def errors_in_time(problem, exact, m, steps):
    grids = (dgtime.Grid.uniform(1, count, m) for count in (steps // 2, steps))
    return [space_time_error(dgtime.steps(problem, grid), exact) for grid in grids]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("m", range(4))
def test_order_in_time_is_m_plus_one(m):
    coarse, fine = errors_in_time(*bubble_problem(6), m, steps=64)
    assert log2(coarse / fine) == pytest.approx(m + 1, abs=0.1)
    assert 1 < fine / (best_error(6, m, 64) * BUBBLE_NORM) < 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("m", [1, *(pytest.param(m, marks=pytest.mark.slow) for m in (0, 2))])
def test_nonlinear_problem_in_2d_has_order_m_plus_one(m):
    space = unit_space(2, 4, dimension=2)
    source, exact = power_solution(space, 4, 16 * bubble(space))
    v = ufl.TestFunction(space)

    def reaction(t, u):
        return 10 * (u * (1 - u) - exact(t) * (1 - exact(t))) * v * ufl.dx

    problem = dgtime.subdiffusion(space, ALPHA, BETA, source=source, reaction=reaction)
    coarse, fine = errors_in_time(problem, exact, m, steps=32)
    assert log2(coarse / fine) == pytest.approx(m + 1, abs=0.1)
    assert 1 < fine / (best_error(4, m, 32) * 16 * BUBBLE_NORM**2) < 2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("dimension", "n", "cells"),
    [
        (1, 1, 16),
        (1, 3, 16),
        (2, 2, 16),
        (3, 2, 8),
        pytest.param(1, 7, 4, marks=pytest.mark.slow),
        pytest.param(2, 1, 32, marks=pytest.mark.slow),
        pytest.param(2, 3, 16, marks=pytest.mark.slow),
        pytest.param(3, 1, 24, marks=pytest.mark.slow),
    ],
)
def test_order_in_space_is_n_plus_one(dimension, n, cells):
    def errors(count):
        space = unit_space(count, n, dimension)
        problem, exact = power_problem(space, 1, sine(space))
        return measure_errors(dgtime.steps(problem, dgtime.Grid.uniform(1, 2, 1)), exact)

    coarse, fine = errors(cells // 2), errors(cells)
    assert log2(coarse.E2 / fine.E2) == pytest.approx(n + 1, abs=0.1)
    assert log2(coarse.H1 / fine.H1) == pytest.approx(n, abs=0.1)
    # Taylor's remainder on a cell of diameter h √dimension, for waves of number π √dimension.
    remainder = (pi * dimension / (2 * cells)) ** (n + 1) / factorial(n + 1)
    best_along_x = (pi / cells) ** (n + 1) * legendre_share(n) / sqrt(2**dimension)
    assert best_along_x < fine.E2 < remainder
