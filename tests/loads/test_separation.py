import numpy as np
import pytest
import ufl

from dgtime.loads.rough_times import rough_times
from dgtime.loads.separation import Separator, holds
from spaces import square

UNIT_SQUARE = np.zeros(2), np.ones(2)


@pytest.fixture
def symbols():
    domain = square(1).mesh
    time = ufl.Constant(domain)
    return Separator(time), time, ufl.SpatialCoordinate(domain)


@pytest.mark.parametrize(
    ("formula", "separates"),
    [
        (lambda t, x: (t**0.5 + 1 / t) * ufl.sin(x[0]), True),
        (lambda t, x: (1 - t * x[0]) * (2 + ufl.exp(t) * x[1]) / (t * (1 + x[0])), True),
        (lambda t, x: (t * x[0]) ** 3, True),
        (lambda t, x: ufl.dot(t * x, x), True),
        (lambda t, x: ufl.conditional(ufl.And(t < 0.5, x[0] < 0.5), t * x[1], 2), True),
        (lambda t, x: ufl.sin(x[0] - t) + t, False),
        (lambda t, x: ufl.conditional(x[0] < t, 1, 2), False),
    ],
)
def test_the_pieces_sum_to_the_expression(symbols, formula, separates):
    separator, t, x = symbols
    expression = formula(t, x)
    pieces = separator.expression(expression)
    assert separates != any(holds(rest, t) for _, rest in pieces)
    for time, *point in np.random.default_rng(0).uniform(0.1, 0.9, (12, 3)).tolist():
        parts = [
            separator.functions.function(factor)(0.0, time)
            * ufl.replace(rest, {t: time})(tuple(point))
            for factor, rest in pieces
        ]
        assert sum(parts) == pytest.approx(formula(ufl.as_ufl(time), x)(tuple(point)), rel=1e-13)


@pytest.mark.parametrize(
    ("formula", "jumps"),
    [
        (lambda t, x: ufl.conditional(3 * t - 1 > 0.5, x[0], 0), [0.5]),
        (lambda t, x: ufl.max_value(t, 0.25) + abs(t - 0.75), [0.25, 0.75]),
        (lambda t, x: ufl.conditional(t**2 < 0.25, 1, 0), [0.5]),
        (lambda t, x: ufl.conditional(ufl.sin(7 * t) > 0, 1, 0), [np.pi / 7, 2 * np.pi / 7]),
        (
            lambda t, x: ufl.conditional(ufl.sin(3 * t) > np.cos(3e-6), 1, 0),
            [np.pi / 6 - 1e-6, np.pi / 6 + 1e-6],
        ),
        (lambda t, x: ufl.conditional(t < x[0], ufl.sin(t - 0.5), 0), []),
    ],
)
def test_jumps_and_kinks_are_found(symbols, formula, jumps):
    _, t, x = symbols
    found, _ = rough_times(t, [formula(t, x)], UNIT_SQUARE, [1.0])
    assert found == pytest.approx(jumps, rel=1e-9)


def test_a_jump_within_rounding_of_a_stop_is_that_stop(symbols):
    _, t, _ = symbols
    stops = (np.arange(1, 21) / 20).tolist()
    wave = ufl.conditional(ufl.sin(20 * np.pi * t) > 0, 1, 0)
    assert rough_times(t, [wave], UNIT_SQUARE, stops)[0] == stops[:-1]


@pytest.mark.parametrize(
    ("formula", "peaks"),
    [
        (lambda t, x: ufl.exp(-((ufl.sin(7 * t) / 1e-3) ** 2)), [1e-3, np.pi / 7, 2 * np.pi / 7]),
        (lambda t, x: ufl.exp(-((x[0] + x[1] - 100 * t) ** 2)), [0.01]),
        (lambda t, x: ufl.conditional(abs(100 * t - x[0]) < 0.1, 1, 0), [0.005]),
        (lambda t, x: ufl.exp(-((x[0] - t) ** 2)), []),
    ],
)
def test_peaks_and_brief_passages_are_landmarks_but_no_jumps(symbols, formula, peaks):
    _, t, x = symbols
    assert rough_times(t, [formula(t, x)], UNIT_SQUARE, [1.0]) == ([], pytest.approx(peaks))
