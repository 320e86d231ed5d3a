"""Each row of docs/equations.md, run with its keys, against the model's own definition.

A reference is the transform of y, where u = y(t) sin πx and y(0) = 1. It is built from the kernel,
the zones or the equation in the row's second column, and inverted by mpmath.
"""

import re
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest

from case.support import load, observe, refusal

PAGE = (Path(__file__).parents[2] / "docs" / "equations.md").read_text("utf-8")
ROWS = dict(re.findall(r"^\| (.+?) \|.*\| (`\w+ = \[.*`) \|$", PAGE, re.MULTILINE))
PARAMETERS = {"a": 0.4, "b": 0.7, "g": 0.5, "rate": 1.5, "fast": 4}
PARAMETERS |= {"beta": 0.8, "tau": 0.6, "lag": 0.2, "v0": 2}
a, b, g, rate, fast, beta, tau, lag, v0 = PARAMETERS.values()
TIME, EIGENVALUE = 0.4, np.pi**2
CASE = f"""
parameters = {{ {", ".join(f"{name} = {value}" for name, value in PARAMETERS.items())} }}
mesh = {{ lower = [0], upper = [1], cells = [8], degree = 8 }}
equation = {{ diffusion = [{{ order = 0 }}], initial = "sin(pi*x)" }}
time = {{ end = {TIME}, tolerance = 1e-9 }}
output = {{ times = [{TIME}], probes = {{ middle = [0.5] }} }}
"""


def stored(kernel):
    """For the storage k * y', from the transform of k."""
    return lambda s: kernel(s) / (s * kernel(s) + EIGENVALUE)


def powers(term):
    """The transform of a kernel Σ c t^p/Γ(1 + p), where term(n) gives c and p."""
    factors, exponents = np.array([term(n) for n in range(80)], dtype=float).T
    return lambda s: factors @ complex(s) ** -(1 + exponents)


def mean(function, low, high):
    points, weights = np.polynomial.legendre.leggauss(30)
    return mp.fdot(weights / 2, [function(low + (high - low) * (x + 1) / 2) for x in points])


def exchanged(response):
    """For zones whose mean changes by response(s) times the change of u."""
    return stored(lambda s: 1 + beta * response(s))


def zones(rates, weights):
    """Diffusion into a body is first-order exchange with each of its modes."""
    return lambda s: 1 - np.sum(weights * complex(s) / (complex(s) + rates / tau))


def stressed(response):
    return lambda s: 1 / (s + EIGENVALUE * response(s))


def waves(*terms):
    def transform(s):
        start = sum(c * (s ** (p - 1) + (p > 1) * v0 * s ** (p - 2)) for p, c in terms)
        return start / (sum(c * s**p for p, c in terms) + EIGENVALUE)

    return transform


def tempered(n):
    """The n-th term of e^(−rate·t) t^(−a)/Γ(1 − a)."""
    return (-rate) ** n * mp.rf(1 - a, n) / mp.factorial(n), n - a


def tail(n):
    """The n-th term of the waiting times' kernel, but for its constant −rate^a."""
    return tempered(n)[0] * a / (a - n), n - a


ROOTS = np.pi * np.arange(1, 40_000)
REFERENCES = {
    "tempered waiting times": stored(lambda s: powers(tail)(s) - rate**a / s),
    "tempered Caputo kernel": stored(powers(tempered)),
    "substantial Caputo": lambda s: stored(lambda z: z ** (a - 1))(s + rate),
    "tempered flux": stressed(lambda s: (s + rate) * powers(tempered)(s)),
    "distributed orders": stored(lambda s: mean(lambda r: s ** (r - 1), a, b)),
    "Prabhakar": stored(powers(lambda n: (mp.rf(-g, n) * (-rate) ** n / mp.fac(n), b * n - a))),
    "Caputo–Fabrizio": stored(powers(lambda n: ((-a / (1 - a)) ** n / (1 - a), n))),
    "Atangana–Baleanu": stored(powers(lambda n: ((-a / (1 - a)) ** n / (1 - a), a * n))),
    "first-order exchange": exchanged(lambda s: rate / (s + rate)),
    "two rates": exchanged(lambda s: sum(r / (s + r) for r in (rate, fast)) / 2),
    "a range of rates": exchanged(
        lambda s: mean(lambda r: 1 / (1 + s * mp.exp(-r)), np.log(rate), np.log(fast))
    ),
    "slabs": exchanged(zones((ROOTS - np.pi / 2) ** 2, 2 / (ROOTS - np.pi / 2) ** 2)),
    "spheres": exchanged(zones(ROOTS**2, 6 / ROOTS**2)),
    "Maxwell": stressed(lambda s: 1 / (1 + tau**a * s**a)),
    "Oldroyd-B": stressed(lambda s: (1 + lag**b * s**b) / (1 + tau**a * s**a)),
    "diffusion-wave": waves((1 + a, 1)),
    "its integral form": stored(lambda s: s**a),
    "wave": waves((2, 1)),
    "fractional telegraph": waves((2 * b, 1), (b, beta)),
    "Cattaneo": waves((2, tau), (1, 1)),
}


def test_every_row_has_a_reference():
    assert list(ROWS) == list(REFERENCES)


@pytest.mark.parametrize("model", REFERENCES)
def test_the_keys_of_a_row_solve_its_model(model, shared_path):
    keys = [f"equation.{key.replace(' = ', '=', 1)}" for key in re.findall(r"`(.*?)`", ROWS[model])]
    (value,) = observe(load(shared_path, *keys, text=CASE))["middle"]
    with mp.workdps(20):
        exact = mp.invertlaplace(REFERENCES[model], TIME, method="talbot", degree=22)
    assert value == pytest.approx(float(exact), abs=3e-9)


@pytest.mark.parametrize(
    ("setting", "start", "cause"),
    [
        ('storage={ symbol = "s*exp(-s)" }', "storage.symbol", "delay"),
        ('decay={ symbol = "1/(s^2 + s + 100)" }', "decay.symbol", "resonance"),
        ('decay={ symbol = "1/(s - 1)" }', "decay.symbol", "right half-plane"),
        ('storage={ symbol = "abs(s)" }', "storage.symbol", "not analytic"),
        ('storage={ symbol = "s*t" }', "storage.symbol", "cannot depend on t"),
        ('storage={ symbol = "s", order = 1 }', "storage.order", "does not go with"),
        ('storage={ order = "0.5 + 2*t" }', "storage.order is 1.0", "at t = 0.25"),
        ('storage={ order = "0.5 + x/4" }', "storage.order", "one term for each"),
        ('diffusion={ symbol = "1/s^2" }', "", "ill-posed"),
        ("initial_rate=1", "initial_rate", "only storage of an order above 1"),
    ],
)
def test_a_wrong_memory_is_refused_by_its_key(setting, start, cause, shared_path):
    message = refusal(shared_path, f"equation.{setting}", text=CASE)
    assert message.startswith(f"equation.{start}".rstrip("."))
    assert cause in message


def test_a_symbol_that_overflows_equals_its_safe_form(shared_path):
    safe, overflowing = (
        observe(load(shared_path, f'equation.storage={{ symbol = "sqrt(s)*{tanh}" }}', text=CASE))
        for tanh in ("tanh(sqrt(s))", "sinh(sqrt(s))/cosh(sqrt(s))")
    )
    assert overflowing["middle"] == pytest.approx(safe["middle"], abs=1e-12)
