"""Each rival converges at its published rate, to an answer found independently of it."""

from mpi4py import MPI  # noqa: F401

import mpmath
import numpy as np
import pytest
from scipy import linalg

from benchmarks.model import OUTPUT_TIMES, Model, Setting, System
from benchmarks.reference import EXTRAPOLATION_AGREEMENT, by_contours, by_extrapolation
from benchmarks.rivals.contour import hyperbola, invert, talbot
from benchmarks.rivals.convolution import convolution_quadrature
from benchmarks.rivals.factors import Cholesky, SuperLU, candidates


class TwoModes(System):
    """The benchmarks' matrices in 1D, with data whose exact solution takes two scalar inversions.

    u0 is the third eigenvector of K φ = λ M φ. The source, if any, is e^(−3t) M times the first.
    """

    def __init__(self, has_source=False):
        super().__init__(Model(Setting(4, dimension=1)))
        self.rates, modes = linalg.eigh(self.stiffness.toarray(), self.mass.toarray())
        self.initial, self.forced = modes[:, 2], modes[:, 0]
        self.has_source = has_source

    def load(self, t):
        return np.exp(-3 * t) * (self.mass @ self.forced)

    def exact(self, t):
        def amplitude(rate, data):
            def transform(z):
                return data(z) / (z + rate * sum(z**order for order in self.orders))

            return float(mpmath.invertlaplace(transform, t))

        values = amplitude(self.rates[2], lambda z: 1) * self.initial
        if self.has_source:
            values += amplitude(self.rates[0], lambda z: 1 / (z + 3)) * self.forced
        return values


def observed_orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("has_source", [False, True])
@pytest.mark.parametrize(("order", "largest_error"), [(1, 1e-4), (4, 1e-9)])
def test_convolution_quadrature_has_its_order(order, largest_error, has_source):
    system = TwoModes(has_source)
    factors, exact = Cholesky(system, "petsc", "nd"), system.exact(0.5)
    errors = [
        system.error(convolution_quadrature(system, factors, order, 0.5, steps), exact)
        for steps in (100, 200)
    ]
    assert observed_orders(errors) == pytest.approx(order, abs=0.1)
    assert errors[-1] < largest_error


def contour_errors(system, contours, times):
    factors, exact = SuperLU(system, "nd"), [system.exact(t) for t in times]
    return [max(map(system.error, invert(system, factors, c, times), exact)) for c in contours]


def test_each_node_of_the_cotangent_contour_gains_a_factor_of_15():
    nodes = np.arange(3, 11)
    errors = contour_errors(TwoModes(), [talbot(0.1, count) for count in nodes], [0.1])
    assert -np.polyfit(nodes, np.log(errors), 1)[0] == pytest.approx(np.log(3.89**2), rel=0.1)
    assert errors[-1] < 1e-12


def test_one_hyperbola_converges_geometrically_over_three_decades():
    nodes = np.arange(12, 44, 2)
    contours = [hyperbola(OUTPUT_TIMES, count) for count in nodes]
    errors = contour_errors(TwoModes(), contours, OUTPUT_TIMES)
    # 0.474 is the largest value of π (π − 2·angle) / extent for this range of times.
    assert -np.polyfit(nodes, np.log(errors), 1)[0] == pytest.approx(0.474, rel=0.1)
    assert errors[-1] < 1e-11


def test_pycaputo_has_second_order_at_its_own_last_time():
    pytest.importorskip("pycaputo", reason="the extra `benchmarks` brings pycaputo")
    from benchmarks.rivals.product_integration import trapezoidal

    system = TwoModes()
    runs = [trapezoidal(system, 1.0, steps, grading=2.5) for steps in (200, 400)]
    errors = [system.error(values, system.exact(t)) for t, values in runs]
    assert observed_orders(errors) == pytest.approx(2, abs=0.1)
    assert errors[-1] < 1e-6


@pytest.mark.parametrize("shifts", [(0.5, 3.0), (0.5 + 2j, -0.1 + 0.3j)])
def test_every_factorisation_solves_after_a_change_of_shift(shifts):
    system = TwoModes()
    right = np.arange(len(system.initial), dtype=float)
    for name, create in candidates(isinstance(shifts[0], complex)).items():
        factors = create(system)
        for shift in shifts:
            exact = np.linalg.solve((system.mass + shift * system.stiffness).toarray(), right)
            assert factors.factorise(shift)(right) == pytest.approx(exact, rel=1e-12), name


@pytest.mark.parametrize(
    ("method", "has_source", "bound"),
    [(by_contours, False, 1e-12), (by_extrapolation, True, EXTRAPOLATION_AGREEMENT / 10)],
)
def test_reference_is_exact(method, has_source, bound):
    system = TwoModes(has_source)
    values, _ = method(system, OUTPUT_TIMES)
    assert max(map(system.error, values, map(system.exact, OUTPUT_TIMES))) < bound
