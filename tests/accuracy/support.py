"""Inputs whose results look right and are not, with their true values."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.error_sweep import invert
from cli.support import read_rows, read_table

INPUTS = Path(__file__).parent / "inputs"
CASES = Path(__file__).parents[1] / "cases"


def early_release(s):
    k = np.sqrt(s**0.8 / 1e-11)
    inside = (np.exp(-k * 1e-5) + np.exp(-k * 199e-5)) / (1 + np.exp(-k * 2e-3))
    return [1000 * (1 - inside) / s, 1000 * np.tanh(k * 1e-3) / (k * s)]


def thin_barrier(s):
    k, u, flux = s**0.35, 0 * s, 1 + 0 * s  # from xmax, where the flux is 1, to xmin
    for length, kappa in ((0.49, 1), (0.01, 1e-3), (0.5, 1)):
        angle, own = k * length / kappa**0.5, s**0.3 * k * kappa**0.5
        cosh, sinh = np.cosh(angle), np.sinh(angle)
        u, flux = cosh * u + sinh * flux / own, own * sinh * u + cosh * flux
    return [1 / (s**2 * u)]


TRANSFORMS = {
    "thin_barrier": thin_barrier,
    "early_release": early_release,
    "units": lambda s: [2e-6 / s**1.35],
    "narrow_source": lambda s: [1 / s**2],
    "small_region": lambda s: [1 / s**2],
    "narrow_gaussian": lambda s: [1 / s],
    "peclet": lambda s: [1 / s] * 3,  # long after the front has passed
}
WITH_EXACT_VALUES = [
    *(name for name in TRANSFORMS if name != "small_region"),
    "mesh_front",
    "mesh_thin_layer",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("small_region", "mesh_disc")),
]


def path_of(name):
    return (CASES if name.startswith("mesh_") else INPUTS) / f"{name}.toml"


def true_values(name, times):
    if name in TRANSFORMS:
        return np.array([invert(TRANSFORMS[name], t) for t in times])
    return read_table(CASES / f"{name}.csv")[1][:, 1:]


def true_and_stated(name, out):
    """Each column's largest true error, largest stated error and largest true value."""
    rows, stated = read_rows(out), read_table(out / "errors.csv")[1]
    exact = true_values(name, rows[:, 0])
    return (abs(each).max(axis=0) for each in (rows[:, 1:] - exact, stated[:, 1:], exact))
