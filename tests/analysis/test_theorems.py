"""The paper's claims: stability, the rate of θ, the regimes of σ, superconvergence in h."""

from math import cos, factorial, gamma, log2, perm, pi, sqrt

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import dgtime
from analysis.manufactured import (
    ALPHA,
    BETA,
    BUBBLE_SLOPE,
    bubble_problem,
    power_problem,
    sine,
    unit_space,
)
from dgtime.analysis import (
    fractional_seminorm,
    measure_errors,
    projected_error,
    sigma_double_star,
    sigma_star,
)
from dgtime.spatial.jit import compile_form, integrate

seeded = settings(derandomize=True, deadline=None, max_examples=20, database=None)
orders = st.floats(0.02, 0.98)
scales = st.floats(-3, 3).map(lambda exponent: 10**exponent)


@st.composite
def grids(draw):
    """Steps that differ by factors up to a million, each with its own degree."""
    intervals = st.tuples(st.floats(-5, 1), st.integers(0, 4))
    exponents, degrees = zip(*draw(st.lists(intervals, min_size=1, max_size=8)), strict=True)
    return dgtime.Grid(np.cumsum([0, *10 ** np.array(exponents)]), degrees)


class RandomProblem:
    """Noise as u0, and f = size · t^power sin πx."""

    def __init__(self, space, alpha, beta, kappas, seed, size=0.0, power=0.0):
        self.space, self.terms = space, list(zip((alpha, beta), kappas, strict=True))
        initial, random = fem.Function(space), np.random.default_rng(seed)
        initial.interpolate(lambda x: random.normal(size=x.shape[1]) * x[0] * (1 - x[0]))
        size, power = fem.Constant(space.mesh, size), fem.Constant(space.mesh, power)
        self.problem = dgtime.subdiffusion(
            space, alpha, beta, *kappas, initial, lambda t: size * t**power * sine(space)
        )
        self.initial = initial
        self._measured = fem.Function(space)
        self._square = compile_form(self._measured**2 * ufl.dx)

    def square(self, values):
        self._measured.x.array[:] = values
        return integrate(self._square, self.space.mesh.comm)

    def energies(self, steps):
        """κ ⟨D^γ ∇U, ∇U⟩ for each term."""
        return [
            kappa * cos(order * pi / 2) * fractional_seminorm(steps, order / 2) ** 2
            for order, kappa in self.terms
        ]


@seeded
@given(grids(), orders, orders, st.tuples(scales, scales), st.integers(0, 999))
def test_energy_is_lost_only_to_jumps_and_memory(grid, alpha, beta, kappas, seed):
    """The identity behind the stability theorem: the scheme tested with U itself, for f = 0."""
    random = RandomProblem(unit_space(4, 3), alpha, beta, kappas, seed)
    steps = list(dgtime.steps(random.problem, grid))
    ends = [random.initial.x.array, *(step(step.end).x.array.copy() for step in steps)]
    jumps = sum(
        random.square(s(s.start).x.array - end) for s, end in zip(steps, ends, strict=False)
    )
    remaining = random.square(ends[-1]) + jumps + 2 * sum(random.energies(steps))
    assert remaining == pytest.approx(random.square(ends[0]), rel=1e-9)


@seeded
@given(grids(), orders, orders, st.tuples(scales, scales), st.integers(0, 999), scales, orders)
def test_stability_bound_holds_at_every_node(grid, alpha, beta, kappas, seed, size, roughness):
    """The stability theorem, with its constant made explicit by Hardy's inequality
    ∫ t^(−β) v² ≤ 2 Γ(1 − β) ⟨D^β v, v⟩. The source is as singular as L²_β allows.
    """
    power = -roughness * (1 + beta) / 2
    random = RandomProblem(unit_space(4, 3), alpha, beta, kappas, seed, size, power)
    steps = list(dgtime.steps(random.problem, grid))
    initial = random.square(random.initial.x.array)
    for j, step in enumerate(steps, 1):
        first, second = random.energies(steps[:j])
        exponent = 2 * power + beta + 1
        source = size**2 / (2 * pi**2) * step.end**exponent / exponent
        bound = initial + 2 * gamma(1 - beta) * source / kappas[1]
        assert random.square(step(step.end).x.array) + 2 * first + second <= bound


def theta_norms(r, m, sigma, count):
    """E1 of θ, the convergence theorem's left side, and its largest part: |θ| in H^(β/2)."""
    problem, exact = bubble_problem(r)
    theta = projected_error(dgtime.steps(problem, dgtime.Grid.graded(1, count, sigma, m)), exact)
    nodal = measure_errors(theta, lambda t: 0)
    first, second = (fractional_seminorm(theta, order / 2) for order in (ALPHA, BETA))
    return np.array([nodal.E1, nodal.E2 + first + second, second])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("m", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_theta_has_the_proved_rate_in_the_energy_norm(m):
    """The nodal errors fall with order m + 1, but in this norm m + 1 − β/2 is nearly sharp."""
    r, rate = 4, m + 1 - BETA / 2
    coarse, fine = (theta_norms(r, m, 1, count) for count in (16, 32))
    _, energy_order, seminorm_order = np.log2(coarse / fine)
    assert energy_order > rate
    assert rate < seminorm_order < rate + 0.15
    derivative = perm(r, m + 1) / sqrt(2 * (r - m) - 1) * BUBBLE_SLOPE
    estimate = derivative * factorial(m + 1) / factorial(2 * m + 2) / 32**rate
    assert 0.2 * estimate < fine[1] < estimate


@pytest.mark.parametrize(
    ("sigma", "proved", "observed"),
    [
        pytest.param(2, 1.0, 1.0, id="below sigma*"),
        pytest.param(sigma_star(0.4, 1, BETA), 1.6, 1.6, id="at sigma*"),
        pytest.param(1.25 * sigma_double_star(0.4, 1, BETA), 1.6, 2.0, id="above sigma**"),
    ],
)
def test_three_regimes_of_the_grading(sigma, proved, observed):
    """For u = t^0.4 φ and m = 1, the proved order is σ (r + (1 − β)/2), up to m + 1 − β/2."""
    coarse, fine = (theta_norms(0.4, 1, sigma, count) for count in (32, 64))
    nodal_order, energy_order, _ = np.log2(coarse / fine)
    assert nodal_order == pytest.approx(observed, abs=0.1)
    assert proved - 0.05 < energy_order < proved + 0.2
    assert 0.01 < fine[1] * 64**proved < 0.2


@pytest.mark.parametrize(
    ("n", "order"), [pytest.param(1, 2, marks=pytest.mark.slow), (2, 4), (3, 6)]
)
def test_theta_superconverges_in_h_from_degree_two(n, order):
    """The paper proves the order n + min(2, n). For this smooth u it is 2n, which is no less."""

    def nodal_errors(cells):
        space = unit_space(cells, n)
        problem, exact = power_problem(space, 1, sine(space))
        steps = dgtime.solve(problem, dgtime.Grid.uniform(1, 2, 1)).steps
        theta = projected_error(steps, exact)
        return measure_errors(theta, lambda t: 0).E1, measure_errors(steps, exact).E1

    (coarse, _), (fine, error) = nodal_errors(8), nodal_errors(16)
    assert log2(coarse / fine) == pytest.approx(order, abs=0.1)
    assert fine < 0.1 * error / 16 ** (min(2, n) - 1)
