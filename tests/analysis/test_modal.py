"""The exact modal solution, against series, closed forms and 30-digit Laplace inversion."""

import mpmath
import numpy as np
import pytest
from scipy.special import erfcx, gamma

from dgtime.analysis import Mode
from dgtime.errors import InputError, SolveError

PAPER = (0.2, 0.8)
ORDERS = [PAPER, (0.0, 0.5), (0.05, 0.3), (0.5, 0.95), (0.999, 0.01)]
TIMES = np.array([1e-30, 1e-9, 1e-2, 1.0, 1e4])
EIGENVALUES = np.array([1e-3, 10.0, 1e8])


def double_series(t, eigenvalue, alpha, beta, kappa1, kappa2):
    """The series for w_j in section 3 of the paper."""
    first = -eigenvalue * kappa1 * mpmath.mpf(t) ** (1 - alpha)
    second = -eigenvalue * kappa2 * mpmath.mpf(t) ** (1 - beta)
    return mpmath.fsum(
        mpmath.binomial(p + q, p)
        * first**p
        * second**q
        * mpmath.rgamma(1 + p * (1 - mpmath.mpf(alpha)) + q * (1 - mpmath.mpf(beta)))
        for p in range(25)
        for q in range(70)
    )


def precise_inverse(t, eigenvalue, orders, power=None):
    def transform(z):
        source = 1 if power is None else mpmath.gamma(power + 1) / z ** (mpmath.mpf(power) + 1)
        return source / (z + eigenvalue * sum(z**order for order in orders))

    # mpmath loses digits when the result is tiny, so invert in units that make it about 1.
    with mpmath.workdps(30):
        size = abs(transform(1 / mpmath.mpf(t)))
        return float(mpmath.invertlaplace(lambda s: transform(s / t) / size, 1) * size / t)


@pytest.mark.parametrize(("t", "eigenvalue"), [(1e-6, np.pi**2), (0.5, 0.7)])
def test_relaxation_equals_the_papers_series(t, eigenvalue):
    with mpmath.workdps(30):
        series = float(double_series(t, eigenvalue, *PAPER, 2.0, 0.75))
    assert Mode(eigenvalue, PAPER, (2.0, 0.75)).relaxation(t) == pytest.approx(series, abs=1e-14)


def test_relaxation_equals_closed_forms_at_every_scale():
    t, eigenvalue = np.logspace(-30, 4, 137)[:, None], np.logspace(-3, 8, 23)
    assert np.abs(Mode(eigenvalue, [0]).relaxation(t) - np.exp(-eigenvalue * t)).max() < 1e-14
    np.testing.assert_allclose(
        Mode(eigenvalue, [0.5]).relaxation(t), erfcx(eigenvalue * np.sqrt(t)), rtol=1e-14
    )


@pytest.mark.parametrize("orders", ORDERS)
def test_relaxation_equals_precise_inversion(orders):
    expected = [[precise_inverse(t, value, orders) for value in EIGENVALUES] for t in TIMES]
    actual = Mode(EIGENVALUES, orders).relaxation(TIMES[:, None])
    np.testing.assert_allclose(actual, expected, rtol=1e-13)


@pytest.mark.parametrize("power", [-0.99, -0.5, 0, 1.5, 8])
def test_power_response_equals_precise_inversion(power):
    expected = [[precise_inverse(t, value, PAPER, power) for value in EIGENVALUES] for t in TIMES]
    actual = Mode(EIGENVALUES, PAPER).power_response(TIMES[:, None], power)
    np.testing.assert_allclose(actual, expected, rtol=1e-13)


@pytest.mark.parametrize("power", [-0.9, 0, 4, 25, 100])
def test_power_response_without_diffusion_is_the_integral(power):
    actual = Mode(0, PAPER).power_response([0, 1, 2.5], power, start=1)
    np.testing.assert_allclose(actual, [0, 0, 1.5 ** (power + 1) / (power + 1)], rtol=1e-13)


@pytest.mark.parametrize("orders", [PAPER, (0.0,), (0.05, 0.3)])
def test_duhamel_integrates_a_singular_source(orders):
    mode, t = Mode(EIGENVALUES, orders), np.array([[0], [1e-30], [1.0], [1e4]])
    expected = mode.power_response(t, -0.9)
    np.testing.assert_allclose(mode.response(t, lambda s: s**-0.9), expected, rtol=1e-12)


def test_duhamel_integrates_a_pulse():
    mode, t = Mode(10.0, PAPER), np.array([0.1, 0.3, 0.35, 0.4, 0.4 + 1e-9, 5.0])
    actual = mode.response(t, lambda s: (s > 0.3) & (s < 0.4), jumps=[0.4, 0.3])
    expected = mode.power_response(t, start=0.3) - mode.power_response(t, start=0.4)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-15)


def test_duhamel_recovers_the_papers_manufactured_solution():
    r, t = 0.2, np.array([1e-12, 0.3, 1.0])

    def source(s):
        memory = sum(gamma(r + 1) / gamma(r + 1 - order) * s ** (r - order) for order in PAPER)
        return r * s ** (r - 1) + np.pi**2 * memory

    np.testing.assert_allclose(Mode(np.pi**2, PAPER).response(t, source), t**r, rtol=1e-13)


@pytest.mark.parametrize(
    "source", [lambda s: s > 0.3, lambda s: 1 / s, lambda s: s**-0.99, lambda s: np.nan * s]
)
def test_duhamel_refuses_what_it_cannot_integrate(source):
    with pytest.raises(SolveError, match="at t = "):
        Mode(1.0, PAPER).response(1.0, source)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: Mode(-1, PAPER), "eigenvalue"),
        (lambda: Mode(1, [0.5, 1.0]), "orders"),
        (lambda: Mode(1, [np.nan]), "orders"),
        (lambda: Mode(1, PAPER, [1, 2, 3]), "coefficients"),
        (lambda: Mode(1, PAPER).relaxation(-1), "t"),
        (lambda: Mode(1, PAPER).power_response(1, -1), "power"),
    ],
)
def test_wrong_input_is_named(call, name):
    with pytest.raises(InputError, match=f"^{name} "):
        call()
