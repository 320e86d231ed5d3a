"""Symbols as mixtures of decays: against the pure power, closed forms, and their own refusals."""

import numpy as np
import pytest
from scipy import special

from dgtime.errors import InputError
from dgtime.temporal.decays import fit_together, lattice_spacing
from dgtime.temporal.grid import Interval
from dgtime.temporal.history import History
from dgtime.temporal.kernels import PowerKernel
from dgtime.temporal.symbols import Symbol, survey


def prepared(function, end=1.0, tolerance=1e-14):
    symbol = Symbol(function)
    fitted, accuracy = fit_together([symbol], end, tolerance)
    return fitted[symbol], accuracy


def random_intervals(seed, count=40):
    """Steps whose lengths jump up and down by many decades."""
    rng = np.random.default_rng(seed)
    lengths = 10 ** rng.uniform(-9, 0, count)
    starts = np.r_[0, np.cumsum(lengths)]
    for start, length in zip(starts, lengths, strict=False):
        degree = int(rng.integers(9))
        yield Interval(0, start, length, degree, start + length), rng.normal(size=(degree + 1, 2))


@pytest.mark.parametrize("order", [-0.95, -0.3, 0.05, 0.5, 0.99])
def test_the_symbol_of_a_power_acts_as_the_power(order):
    kernels, accuracy = prepared(lambda s: s**order, end=40.0)
    fast, direct, power = (
        History(2, accuracy, lattice_spacing(accuracy)),
        History(2),
        PowerKernel(order),
    )
    for interval, coefficients in random_intervals(1):
        length, degree = interval.length, interval.degree
        kernel = kernels.on(interval, min(length, fast.last_length))
        size = length * max(length**-order, interval.end**-order)
        pairs = [[k.own_block(length, degree) for k in (kernel, power)]]
        if interval.start:
            gain = np.expm1((1 - order) * np.log1p(length / interval.start))
            of_one = gain * interval.start ** (1 - order) / special.gamma(2 - order)
            pairs.append([kernel.moments_of_one(interval)[0], of_one])
            histories = (fast, kernel), (direct, power)
            pairs.append([past.memory([[(1, k)]], length, degree) for past, k in histories])
        for fitted, exact in pairs:
            np.testing.assert_allclose(fitted, exact, rtol=0, atol=1e-12 * size)
        fast.push(length, coefficients)
        direct.push(length, coefficients)


@pytest.mark.parametrize("order", [-0.999, -0.4])
def test_a_fractional_integral_of_one_has_its_closed_form(order):
    history, kernel, one = History(1, 1e-14), PowerKernel(order), np.array([[1.0], [0.0]])
    for _ in range(99):
        history.push(1.0, one)
    moments = kernel.own_block(1.0, 1) @ one + history.memory([[(1, kernel)]], 1.0, 1)[0]
    exact = (100 ** (1 - order) - 99 ** (1 - order)) / special.gamma(2 - order)
    assert moments[0, 0] == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("rate", [3e-4, 0.0123, 2.5])
def test_one_decay_between_the_lattices_rates_is_exact_from_few_rows(rate):
    kernels, accuracy = prepared(lambda s: rate / (s + rate), end=3001.0)
    history, one, rows = History(1, accuracy, lattice_spacing(accuracy)), np.ones((1, 1)), []
    for _ in range(3000):
        history.push(1.0, one)
        rows.append(len(history.rows))
    kernel = kernels.on(Interval.between(3000, 3001, 0), 1.0)
    mean = kernel.own_block(1.0, 0) + history.memory([[(1, kernel)]], 1.0, 0)[0]
    assert mean.item() == pytest.approx(
        1 + np.exp(-3000 * rate) * np.expm1(-rate) / rate, rel=1e-12
    )
    assert max(rows) <= max(rows[:300]) + 16 < 140


@pytest.mark.parametrize(
    "tanh",
    [
        lambda z: np.sinh(z) / np.cosh(z),
        lambda z: (np.exp(2 * z) - 1) / (np.exp(2 * z) + 1),
        lambda z: np.expm1(2 * z) / (2 + np.expm1(2 * z)),
        lambda z: np.sinh(2 * z) / (2 * np.cosh(z) ** 2),
    ],
)
def test_a_formula_that_overflows_has_its_values(tanh):
    s = np.outer([1, 1j, 1 + 1j], np.logspace(0, 12, 25))
    values = Symbol(lambda s: tanh(np.sqrt(s)))(s)
    np.testing.assert_allclose(values, np.tanh(np.sqrt(s)), rtol=1e-14)


@pytest.mark.parametrize(
    ("function", "growth", "phases"),
    [
        (lambda s: (s + 2) ** 0.6 - 2**0.6, 0.6, (0.6, 1)),
        (lambda s: 1 / (1 + s), -1, (-1, 0)),
        (lambda s: s + s**2 / 9, 2, (1, 2)),
        (lambda s: s - s**2 / (s + 1), 0, (0, 1)),
    ],
)
def test_the_survey_finds_growth_and_phases_despite_cancellation(function, growth, phases):
    found = survey(Symbol(function))
    assert (found.growth, *found.phases) == pytest.approx((growth, *phases), abs=2e-3)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda s: s + np.exp(-s / 10), "as a delay"),
        (lambda s: 1 / (s**2 + s + 100), r"resonance near \|s\| = (9|10)"),
        (lambda s: 1 / (s - 30), "singularity in the right half-plane"),
        (lambda s: s + 1 / (s - 1e5), r"right half-plane near \|s\| = 1e\+05"),
        (lambda s: abs(s) ** 0.5, "not analytic"),
        (lambda s: special.iv(1, np.sqrt(s)) / special.iv(0, np.sqrt(s)), "NaN or infinite"),
        (lambda s: float(s) ** 0.5, "failed when called with an array"),
    ],
)
def test_what_decays_cannot_represent_is_refused_with_its_cause(function, cause):
    with pytest.raises(InputError, match=f"^symbol .*{cause}"):
        prepared(function, tolerance=1e-9)


def test_lost_digits_are_reported_only_where_they_can_matter():
    with pytest.warns(UserWarning, match="loses digits to cancellation") as caught:
        prepared(lambda s: (s + 1e8) ** 0.5 - 1e4)
    assert len(caught) == 1
    kernels, _ = prepared(lambda s: s * np.log((s + 2) / (s + 1)))  # a warning would be an error
    moments = kernels.on(Interval.between(0.5, 1, 0), 0.5).moments_of_one(
        Interval.between(0.5, 1, 0)
    )
    exact = special.exp1([0.5, 1, 2]) @ [1, -2, 1]  # of (e^(−t) − e^(−2t))/t
    assert moments[0] == pytest.approx(exact, rel=1e-11)
