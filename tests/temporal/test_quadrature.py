import numpy as np
import pytest
from scipy import special

from dgtime import SolveError
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import legendre_values
from dgtime.temporal.quadrature import integrate, moments, radau_projection


@pytest.mark.parametrize("power", [-0.999, -0.9, -0.5, 0.2, 2.5])
@pytest.mark.parametrize("length", [1e-60, 1.0])
def test_a_power_is_integrated_with_no_hint(power, length):
    k = np.arange(13)
    exact = special.poch(power + 1 - k, k) / special.poch(power + 1, k + 1) * length ** (power + 1)
    computed = moments(lambda t: t[:, None] ** power, Interval.between(0, length, 12))[:, 0]
    np.testing.assert_allclose(computed, exact, rtol=0, atol=2e-11 * exact[0])


def test_a_power_is_integrated_on_the_second_interval_of_a_steep_grid():
    computed = moments(lambda t: t[:, None] ** -0.9, Interval.between(1e-20, 1e-8, 3))
    assert computed[0, 0] == pytest.approx(10 * (1e-8**0.1 - 1e-2), rel=1e-13)


def test_a_narrow_peak_is_found_at_its_landmark():
    def peak(origin, offsets):
        return np.exp(-((((origin - 0.3) + offsets) / 1e-9) ** 2))[:, None]

    computed = integrate(peak, Interval.between(0, 1, 2), landmarks=[0.3]).moments[:, 0]
    np.testing.assert_allclose(computed, 1e-9 * np.sqrt(np.pi) * legendre_values(2, 0.3)[0], 1e-12)


@pytest.mark.parametrize("power", [-1, -1.5, -8])
def test_a_function_that_is_not_integrable_is_refused(power):
    with pytest.raises(SolveError, match="not integrable at t = 0"):
        moments(lambda t: t[:, None] ** float(power), Interval.between(0, 1, 1))


def test_nan_is_reported_with_its_time():
    with pytest.raises(SolveError, match=r"NaN or infinite at t = 0\.[67]"):
        moments(lambda t: np.sqrt(0.6 - t)[:, None], Interval.between(0.5, 1, 1))


def test_radau_projection_of_a_parabola():
    # Q_τ t² on (0, 1) is the line with mean 1/3 that ends at 1.
    coefficients = radau_projection(lambda t: t[:, None] ** 2, Interval.between(0, 1, 1))
    np.testing.assert_allclose(coefficients[:, 0], [1 / 3, 2 / 3], rtol=1e-14)
