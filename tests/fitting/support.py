"""A rod with one mode, its closed forms, and a least-squares fit that owes nothing to dgtime."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from scipy.optimize import least_squares

import dgtime
from dgtime.parallel import on_root

COMM = MPI.COMM_WORLD
# u = y(t) sin(πx), where the Caputo derivative of y is −k y.
ROD = """
[parameters]
gamma = 0.8
k = 1.5
gain = 1.5
dose = 1
a = 1
b = 1
[mesh]
lower = [0]
upper = [1]
cells = [2]
degree = 6
[equation]
storage = [{ order = "gamma" }]
diffusion = [{ order = 0, coefficient = "k/pi^2" }]
initial = "dose*sin(pi*x)"
[time]
end = 1
tolerance = 1e-5
[output]
probes = { middle = [0.5] }
errors = false
pictures = false
"""
TRUTH = {"gamma": 0.6, "k": 0.8, "gain": 2}
BOUNDS = {"gamma": [0.1, 1], "k": [1e-3, 100], "gain": [0, 10]}
TIMES = np.geomspace(0.02, 10, 30)


def write(path, text):
    on_root(COMM, lambda: path.write_text(text, encoding="utf-8"))
    return path


def write_columns(path, columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return write(path, "\n".join(",".join(map(str, row)) for row in [columns, *rows]))


def rod(folder, *overrides):
    return dgtime.Model(write(folder / "rod.toml", ROD), overrides)


def inverse_laplace(transform, times, nodes=20):
    """Talbot's rule as Abate and Valkó fix it, good to ten digits. It gives 0 at t ≤ 0."""
    angles = np.pi * np.arange(1, nodes) / nodes
    cotangents = 1 / np.tan(angles)
    path = np.append(1, angles * (cotangents + 1j))
    slopes = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    radii = 0.4 * nodes / np.where(times > 0, times, 1)
    terms = np.exp(0.4 * nodes * path) * transform(np.outer(radii, path)) * slopes
    return np.where(times > 0, radii / nodes * terms.sum(axis=1).real, 0)


def decay(times, gamma, k, gain=1):
    """gain·E_γ(−k t^γ)."""
    return gain * (inverse_laplace(lambda s: 1 / (s + k * s ** (1 - gamma)), times) + (times == 0))


def noisy(values, size=0.01, seed=0):
    return values + size * np.random.default_rng(seed).normal(size=np.shape(values))


def fit(model, vary, values, formula="gain*middle", times=TIMES, **options):
    """The fit to one curve. Its warnings are in the result."""
    return fit_all(
        model, vary, {"columns": {"t": times, "y": values}, "compare": {"y": formula}}, **options
    )


def fit_all(model, vary, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return dgtime.fit(model, vary, data, **options)


def closed_fit(curve, start, measured, sigma=1):
    """Each parameter's value and standard error, and the sum of squares. `curve` takes keywords."""
    scales = np.array(list(start.values()), dtype=float)

    def residuals(x):
        return (curve(**dict(zip(start, x * scales, strict=True))) - measured) / sigma

    found = least_squares(residuals, np.ones(len(start)), "3-point", diff_step=1e-4, gtol=None)
    variance = 2 * found.cost / (len(measured) - len(start))
    errors = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac))) * abs(scales)
    return dict(zip(start, zip(found.x * scales, errors, strict=True), strict=True)), 2 * found.cost


def assert_as_closed_form(found, curve, truth, measured, sigma=1):
    expected, sum_of_squares = closed_fit(curve, truth, measured, sigma)
    assert (found.status, found.points) == ("converged", len(measured))
    assert found.sum_of_squares == pytest.approx(sum_of_squares, rel=1e-3)
    for name, (value, error) in expected.items():
        estimate = found.parameters[name]
        assert estimate.value == pytest.approx(value, abs=0.05 * error), name
        assert estimate.standard_error == pytest.approx(error, rel=0.01), name
        assert estimate.determined and not estimate.at_bound, name
