"""Coefficients and reactions that are singular or peaked in time keep the tolerance."""

import math

import pytest
import ufl

import dgtime
from dgtime import Adaptive, Caputo, Problem, RiemannLiouville
from spaces import forms, interval
from stepping.uniform import error, uniform

AREA = math.sqrt(math.pi)


def pulse(t, at, width, exponent=0):
    return ufl.exp(-(((t - at) / width) ** 2) + exponent) / width


@pytest.mark.slow
@pytest.mark.parametrize(
    ("storage", "expected"),
    [
        pytest.param(lambda t, u: t**0.7 / 0.3, math.exp(-1), marks=pytest.mark.parallel([1, 2])),
        (lambda t, u: 20 * (1e-9 + t), (1 + 1e9) ** -0.05),
        (lambda t, u: (t * u) ** 0.7 / 0.3, 0.3 ** (1 / 0.7)),
    ],
)
def test_an_error_does_not_fade_where_the_storage_is_singular(storage, expected):
    """storage · y' = −y, from y = 1."""
    space = interval()
    mass, stiffness = forms(space)
    (integral,) = mass.integrals()
    terms = [
        Caputo(1, lambda t, u: storage(t, u) * integral.integrand() * ufl.dx),
        RiemannLiouville(0, mass + stiffness),
    ]
    solution = dgtime.solve(Problem(space, terms, 1.0, dirichlet=[]), Adaptive(1, 1e-7), [1])
    assert error(solution, 1, expected) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        pytest.param(
            lambda t, u: pulse(t, 0.37, 1e-4, -u),
            math.log(math.e + AREA),
            marks=pytest.mark.parallel([1, 2]),
        ),
        (lambda t, u: -pulse(t, 0.5001, 1e-5) * u, math.exp(-AREA)),
        (lambda t, u: -ufl.exp(-t / 1e-12) / 1e-12 * u, math.exp(-1)),
        (lambda t, u: ufl.exp(-t / 1e-12) / 1e-12 - 1e-30 * u, 2),
        (lambda t, u: -0.3 * t**-0.7 * u**2, 0.5),
    ],
    ids=["inside the reaction", "just after a node", "at the start", "a burst", "singular"],
)
def test_a_pulse_in_a_reaction_is_not_stepped_over(rate, expected):
    problem = uniform(initial=1, rate=0, reaction=rate)
    assert error(dgtime.solve(problem, Adaptive(1, 1e-7), [0.5, 1]), 1, expected) < 1e-7 * expected
