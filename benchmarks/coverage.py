"""How often a fit's 95% intervals hold the truth, over many noisy copies of one curve."""

import warnings
from functools import cache
from pathlib import Path

import mpmath
import numpy as np

import dgtime
from benchmarks.report import Row

CASE = Path(__file__).with_suffix(".toml")
TRUTH = {"gamma": 0.7, "kappa": 0.1, "gain": 2.0}
TIMES = np.geomspace(0.01, 100, 60)
NOISE = 0.02  # 1% of the curve's height


@cache
def exact_curve():
    """gain·E_γ(−κπ²t^γ), from its Laplace transform."""
    gamma, rate = TRUTH["gamma"], TRUTH["kappa"] * mpmath.pi**2

    def transform(s):
        return 1 / (s + rate * s ** (1 - gamma))

    values = [mpmath.invertlaplace(transform, t, degree=12) for t in TIMES]  # seven digits
    return TRUTH["gain"] * np.array(values, dtype=float)


def noise(seed, correlation):
    """A stationary AR(1) series with the standard deviation NOISE."""
    series = np.random.default_rng(seed).normal(0, NOISE, len(TIMES))
    for k in range(1, len(series)):
        series[k] = correlation * series[k - 1] + np.sqrt(1 - correlation**2) * series[k]
    return series


def coverage(curves, correlation):
    """For each parameter, the share of the intervals that hold the truth.

    The second share is that of the classical intervals, ± 2 standard errors.
    """
    model, exact = dgtime.Model(CASE), exact_curve()
    hits = []
    for seed in range(curves):
        columns = {"t": TIMES, "y": exact + noise(seed, correlation)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the residuals are correlated")
            found = dgtime.fit(model, data={"columns": columns, "compare": {"y": "gain*middle"}})
        hits.append([_holds(found.parameters[name], truth) for name, truth in TRUTH.items()])
    return dict(zip(TRUTH, np.mean(hits, axis=0).tolist(), strict=True))


def _holds(estimate, truth):
    low, high = estimate.interval
    return low <= truth <= high, abs(estimate.value - truth) <= 2 * estimate.standard_error


def _rows(options, kind, correlation, least, most=None):
    curves = options.size(200, 3)
    shares = coverage(curves, correlation)
    listed = (f"{n} {own:.1%} (classical {usual:.1%})" for n, (own, usual) in shares.items())
    basis = f"{curves} curves: {', '.join(listed)}"
    percents = [100 * own for own, _ in shares.values()]
    yield Row(f"least coverage, {kind}", min(percents), basis, at_least=least, unit="%")
    if most:
        yield Row(f"most coverage, {kind}", max(percents), basis, at_most=most, unit="%")


def white(options):
    """How often a fit's 95% intervals hold the truth, with independent noise."""
    return _rows(options, "white noise", 0, least=90, most=99)


def correlated(options):
    """The same with AR(1) noise, whose neighbours have a correlation of 0.8."""
    return _rows(options, "AR(1) noise", 0.8, least=85)
