import mpmath
import numpy as np
import pytest
from scipy import special

from dgtime.temporal.grid import Interval
from dgtime.temporal.history import History
from dgtime.temporal.kernels import PowerKernel
from dgtime.temporal.legendre import exponential_moments


def monomials(degree):
    """The coefficients of P_degree(2s − 1) in powers of s."""
    return [
        (-1) ** (degree + j) * mpmath.binomial(degree, j) * mpmath.binomial(degree + j, j)
        for j in range(degree + 1)
    ]


def exact_own_entry(order, test, trial):
    order = mpmath.mpf(order)
    return sum(
        a * b * mpmath.gamma(j + 1) / mpmath.gamma(j + 1 - order) / (i + j + 1 - order)
        for i, a in enumerate(monomials(test))
        for j, b in enumerate(monomials(trial))
    )


def block_from(order, lengths, degree, tolerance=None):
    """The block by which the first of these intervals acts on the last."""
    history = History(degree + 1, tolerance)
    history.push(lengths[0], np.eye(degree + 1))
    for length in lengths[1:-1]:
        history.push(length, np.zeros((degree + 1, degree + 1)))
    return history.memory([[(1.0, PowerKernel(order))]], lengths[-1], degree)[0]


@pytest.mark.parametrize("order", [1e-6, 0.25, 0.8, 0.999999])
def test_own_block_equals_the_power_rule(order):
    with mpmath.workdps(50):
        exact = [[float(exact_own_entry(order, i, k)) for k in range(13)] for i in range(13)]
    np.testing.assert_allclose(PowerKernel(order).own_block(1.0, 12), exact, rtol=0, atol=2e-12)


def test_blocks_of_order_one_quarter_have_their_known_values():
    own = PowerKernel(0.25).own_block(1.0, 1)
    np.testing.assert_allclose(own, [[1.08807, 0.15544], [-0.15544, 0.49458]], atol=6e-6)
    adjacent = block_from(0.25, [1.0, 1.0], 1)
    np.testing.assert_allclose(adjacent, [[-0.34623, -0.13428], [0.13428, 0.08414]], atol=6e-6)


@pytest.mark.parametrize("order", [0.01, 0.5, 0.99])
@pytest.mark.parametrize(
    "lengths", [(1, 1), (1e-40, 1), (1, 1e-40), (1e-9, 1e-3, 0.3), (1, 1e-7, 1e-9)]
)
def test_a_constant_acts_as_its_closed_form_at_any_ratio_of_steps(order, lengths):
    with mpmath.workdps(200):
        first, *between, last = map(mpmath.mpf, lengths)
        gap, power = sum(between), 1 - mpmath.mpf(order)
        exact = (first + gap + last) ** power - (first + gap) ** power
        exact -= (gap + last) ** power - gap**power
        exact = float(exact / mpmath.gamma(1 + power))
    assert block_from(order, lengths, 2)[0, 0] == pytest.approx(exact, rel=1e-13, abs=0)


@pytest.mark.parametrize("degree", [0, 1, 12, 24])
def test_exponential_moments_are_bessel_functions(degree):
    z, k = np.logspace(-12, 8, 300)[:, None], np.arange(degree + 1)
    exact = (-1.0) ** k * np.sqrt(np.pi * z) * special.ive(k + 0.5, z / 2)
    error = np.abs(exponential_moments(degree, z[:, 0]) - exact) / exact[:, :1]
    assert error.max() < 2e-13


def test_moments_of_one_integrate_the_power():
    moments = PowerKernel(0.7).moments_of_one(Interval.between(1e-30, 2.0, 0))
    assert moments[0] == pytest.approx((2**0.3 - 1e-9) / special.gamma(1.3), rel=1e-13)
