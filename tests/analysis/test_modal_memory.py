"""`Mode` with symbols and waves, against Mittag-Leffler series and closed forms."""

import mpmath
import numpy as np
import pytest

from dgtime.analysis import Mode
from dgtime.errors import InputError
from dgtime.temporal.symbols import Symbol


def series(t, eigenvalue, order, shift):
    """t^(shift − 1) E_(order, shift)(−λ t^order)."""
    with mpmath.workdps(120):
        order, t = mpmath.mpf(order), mpmath.mpf(t)
        z = -eigenvalue * t**order
        terms = (z**k * mpmath.rgamma(order * k + shift) for k in range(400))
        return float(t ** (shift - 1) * mpmath.fsum(terms))


@pytest.mark.parametrize("order", [1.3, 1.95])
@pytest.mark.parametrize("t", [1e-6, 0.7, 12.0])
def test_a_wave_equals_its_series(order, t):
    mode = Mode(20.0, [0], storage=[(order, 1)])
    values = [mode.relaxation(t), mode.rate_response(t) / t, mode.power_response(t, -0.5)]
    exact = [series(t, 20, order, shift) for shift in (1, 2, order + 0.5)]
    np.testing.assert_allclose(values, exact * np.array([1, 1 / t, np.pi**0.5]), rtol=0, atol=1e-12)
    assert Mode(20.0, [1 - order]).relaxation(t) == pytest.approx(exact[0], abs=1e-12)


def test_an_undamped_wave_is_followed_through_many_swings():
    t, w = np.array([[0], [0.3], [40.0]]), np.array([1.0, 300.0])
    values = Mode(w**2, [0], storage=[(2, 1)]).relaxation(t)
    np.testing.assert_allclose(values, np.cos(w * t), rtol=0, atol=1e-10)


def test_the_symbol_of_a_power_relaxes_as_the_power():
    t = np.logspace(-8, 3, 12)
    by_symbol = Mode(7.0, [Symbol(np.sqrt)]).relaxation(t)
    np.testing.assert_allclose(by_symbol, Mode(7.0, [0.5]).relaxation(t), rtol=0, atol=1e-13)


@pytest.mark.parametrize("storage", [1.7, Symbol(lambda s: s / (s + 2))], ids=["wave", "bounded"])
def test_duhamels_integral_equals_the_sources_own_transform(storage):
    mode = Mode(3.0, [0], storage=[(storage, 1)])
    assert mode.response(1.5, np.sqrt) == pytest.approx(mode.power_response(1.5, 0.5), abs=1e-11)


def test_what_cannot_be_inverted_is_refused():
    with pytest.raises(InputError, match="grows exponentially"):
        Mode(100.0, [-0.6], storage=[(1.9, 1)]).relaxation(5)
    with pytest.raises(InputError, match="no Laplace transform"):
        Mode(1.0, [lambda t: 0.5])
