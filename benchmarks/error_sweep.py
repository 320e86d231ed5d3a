"""Are the stated errors true? Random cases on meshes from far too coarse to fine.

Each has a closed form for the Laplace transform of its observables, which is inverted here with
none of dgtime's code. In all of them k² = s^(1 − gamma)/kappa.
"""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special

from benchmarks.report import Row
from dgtime.accuracy.estimate import check
from dgtime.accuracy.levels import Levels
from dgtime.case import load_case

PROBLEMS = 208
DAMPING, TERMS, AVERAGED = 20, 120, 20  # of the inversion
REFERENCE_ERROR = 1e-10  # of a column's size; smaller errors cannot be told

LINE = "lower = [0]\nupper = [1]"
SQUARE = "lower = [0, 0]\nupper = [1, 1]"
CLOSED = "[boundary.rest]\nflux = 0"
CASE = """
[parameters]
{parameters}
[mesh]
{box}
cells = {cells}
degree = {degree}
[equation]
diffusion = [{{ order = "gamma", coefficient = "{coefficient}" }}]
{rest}
[time]
end = 1
tolerance = {tolerance}
[output]
times = {times}
{output}
"""


@dataclass(frozen=True)
class Model:
    """`transform(s, k)` lists the columns. `rest` follows the diffusion in the case file."""

    box: str
    parameters: dict[str, float]
    rest: str
    output: str
    transform: Callable
    coefficient: str = "kappa"


def invert(transform, t):
    """Abate and Whitt's Euler method, less its first aliasing term."""

    def once(t):
        n = np.arange(TERMS)
        terms = np.array(transform((DAMPING + 2j * np.pi * n) / (2 * t))).real * (-1.0) ** n
        sums = (terms.cumsum(axis=1) - terms[:, :1] / 2)[:, -AVERAGED - 1 :]
        weights = special.binom(AVERAGED, np.arange(AVERAGED + 1)) / 2**AVERAGED
        return np.exp(DAMPING / 2) / t * (sums @ weights)

    return once(t) - np.exp(-DAMPING) * once(3 * t)


def wall(rng, kappa):
    """A sudden wall, and a probe in its layer."""
    x = min(rng.uniform(0.2, 2) * kappa**0.5, 0.9)

    def transform(s, k):
        uptake = np.tanh(k) / (k * s)
        return [(np.exp(-k * x) + np.exp(-k * (2 - x))) / (1 + np.exp(-2 * k)) / s, uptake, -uptake]

    return Model(
        LINE,
        {},
        f"[boundary.xmin]\nvalue = 1\n{CLOSED}",
        f'probes = {{ p = [{x}] }}\nintegrals = {{ mass = "u" }}\nreleased = {{ out = "xmin" }}',
        transform,
    )


def barrier(rng, kappa):
    """A layer of low diffusivity, whose sides are not nodes."""
    a = min(rng.uniform(0.1, 1) * kappa**0.5, 0.7)
    width, low = a * 10 ** rng.uniform(-2.5, -0.5), 10 ** rng.uniform(-3, -1)

    def transform(s, k):
        ratio = 0  # of the flux to u, from the closed end to the wall, over the usual diffusivity
        for length, share in ((1 - a - width, 1), (width, low), (a, 1)):
            own, tanh = k * share**0.5, np.tanh(k * length / share**0.5)
            ratio = own * (ratio + own * tanh) / (own + ratio * tanh)
        return [ratio / (k**2 * s)]

    return Model(
        LINE,
        {"a": a, "b": a + width, "low": low},
        f"[boundary.xmin]\nvalue = 1\n{CLOSED}",
        'integrals = { mass = "u" }',
        transform,
        "kappa*where(a < x < b, low, 1)",
    )


def strip(rng, kappa):
    """A source in a strip that may be far narrower than a cell, and a probe beside it."""
    a, width = rng.uniform(0.2, 0.6), 10 ** rng.uniform(-3.5, -1)
    x = min(a + width + rng.uniform(0, 1) * kappa**0.5, 0.99)

    def transform(s, k):
        gaps = x - a - width, x + a, 2 - x - a - width, 2 - x + a
        images = sum(np.exp(-k * gap) for gap in gaps) / -np.expm1(-2 * k)
        return [-np.expm1(-k * width) * images / (2 * width * s**2), 1 / s**2]

    return Model(
        LINE,
        {"a": a, "b": a + width},
        f'source = "where(a < x < b, 1/(b - a), 0)"\n{CLOSED}',
        f'probes = {{ p = [{x}] }}\nintegrals = {{ mass = "u" }}',
        transform,
    )


def spot(rng, kappa):
    """A Gaussian at the start, as a cosine series."""
    a, width = rng.uniform(0.3, 0.7), 10 ** rng.uniform(-3, -1.3)
    x, waves = a + min(rng.uniform(0, 1) * kappa**0.5, 0.25), np.pi * np.arange(1, 4 / width)
    shares = 2 * np.exp(-((waves * width / 2) ** 2)) * np.cos(waves * a) * np.cos(waves * x)

    def transform(s, k):
        return [(1 + (shares / (1 + (waves / k[:, None]) ** 2)).sum(axis=1)) / s]

    return Model(
        LINE,
        {"a": a, "w": width},
        f'initial = "exp(-((x - a)/w)^2)/(w*sqrt(pi))"\n{CLOSED}',
        f"probes = {{ p = [{x}] }}",
        transform,
    )


def drift(rng, kappa):
    """A front that is carried towards an absorbing end, at Péclet numbers up to 300."""
    peclet, x = min(1 / kappa, 300) * rng.uniform(0.5, 1), rng.uniform(0.1, 0.6)
    x *= min(2 * peclet * kappa, 1)

    def transform(s, k):
        root = np.sqrt(peclet**2 / 4 + k**2)
        end = np.expm1(-2 * root * (1 - x)) / np.expm1(-2 * root)
        return [np.exp((peclet / 2 - root) * x) * end / s]

    return Model(
        LINE,
        {"b": peclet * kappa},
        'advection = [{ order = "gamma", velocity = ["b"] }]\n[boundary.xmin]\nvalue = 1',
        f"probes = {{ p = [{x}] }}",
        transform,
    )


def sphere(rng, kappa):
    """Release from a ball."""
    r = max(1 - rng.uniform(0.2, 2) * kappa**0.5, 0.1)

    def transform(s, k):
        inside = np.exp(-k * (1 - r)) * np.expm1(-2 * k * r) / np.expm1(-2 * k) / r
        return [(1 - inside) / s, 4 * np.pi * (k / np.tanh(k) - 1) / (k**2 * s)]

    return Model(
        f'{LINE}\nsymmetry = "spherical"',
        {},
        "initial = 1",
        f'probes = {{ p = [{r}] }}\nreleased = {{ out = "xmax" }}',
        transform,
    )


def _images(point, probe, sign):
    """The distances from a probe to a point's mirror images in the square, and their signs."""
    shifts = 2 * np.arange(-5, 6)
    x, y = (np.r_[shifts + p, shifts - p] - q for p, q in zip(point, probe, strict=True))
    signs = np.repeat([1, sign], len(shifts))
    return np.hypot.outer(x, y).ravel(), np.outer(signs, signs).ravel()


def well(rng, kappa):
    """A point source in a square with absorbing walls."""
    at, angle = rng.uniform(0.35, 0.65, 2), rng.uniform(0, 2 * np.pi)
    probe = at + rng.uniform(0.1, 1) * kappa**0.5 * np.array([np.cos(angle), np.sin(angle)])
    distances, signs = _images(at, probe, -1)

    def transform(s, k):
        return [special.kv(0, np.outer(k, distances)) @ signs * k**2 / (2 * np.pi * s**2)]

    return Model(
        SQUARE,
        {},
        f"point_sources = [{{ at = {at.tolist()} }}]",
        f"probes = {{ p = {probe.tolist()} }}",
        transform,
    )


def disc(rng, kappa):
    """A disc at the start, whose edge crosses the cells, with a probe at its centre."""
    at, radius = rng.uniform(0.35, 0.65, 2), 10 ** rng.uniform(-2, -0.6)
    distances = np.sort(_images(at, at, 1)[0])[1:]

    def transform(s, k):
        z, far = k * radius, np.outer(k, distances)
        others = special.kve(0, far) * np.exp(z.real[:, None] - far)
        centre = 1 - z * special.kv(1, z) + z * special.ive(1, z) * others.sum(axis=1)
        return [centre / s, np.pi * radius**2 / s]

    return Model(
        SQUARE,
        {"a": at[0], "b": at[1], "R": radius},
        f'initial = "where((x - a)^2 + (y - b)^2 < R^2, 1, 0)"\n{CLOSED}',
        f'probes = {{ p = {at.tolist()} }}\nintegrals = {{ mass = "u" }}',
        transform,
    )


def plate(rng, kappa, shape="triangle"):
    """Release from a square, with a probe near a corner: a slab, less a sine series across it."""
    x, y = np.minimum(rng.uniform(0.3, 2, 2) * kappa**0.5, 0.5)
    waves = np.pi * np.arange(1, 4000, 2)

    def slab(k, x):
        return (np.exp(-k * x) + np.exp(-k * (1 - x))) / (1 + np.exp(-k))

    def transform(s, k):
        q = np.sqrt(k[:, None] ** 2 + waves**2)
        shares = 4 / waves * (k[:, None] / q) ** 2
        probe = 1 - slab(k, x) - (shares * np.sin(waves * x) * slab(q, y)).sum(axis=1)
        lost = 2 * np.tanh(k / 2) / k + (shares * 4 / waves * np.tanh(q / 2) / q).sum(axis=1)
        return [probe / s, lost / s]

    return Model(
        f'{SQUARE}\nshape = "{shape}"',
        {},
        "initial = 1",
        f'probes = {{ p = [{x}, {y}] }}\nreleased = {{ out = "rest" }}',
        transform,
    )


def tiles(rng, kappa):
    """The same on quadrilaterals, where only the degree can rise."""
    return plate(rng, kappa, "quadrilateral")


IN_1D, IN_2D = (wall, barrier, strip, spot, drift, sphere), (well, disc, plate, tiles)
FAMILIES = (*IN_1D, *IN_1D, *IN_2D)


def draw(seed):
    """A case file's text, and its exact values with a row for each output time."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    flat = family in IN_2D
    gamma = rng.choice([0, rng.uniform(0.05, 0.8)], p=[0.25, 0.75])
    kappa = 10 ** (rng.uniform(-3, -1.2) if flat else rng.uniform(-5, 0))
    model = family(rng, kappa)
    times = [*np.sort(10 ** rng.uniform(-2, 0, rng.choice([0, 1, 2, 9]))).tolist(), 1.0]
    parameters = {"gamma": gamma, "kappa": kappa} | model.parameters
    text = CASE.format(
        **vars(model) | {"parameters": "\n".join(f"{k} = {v}" for k, v in parameters.items())},
        cells=round(2 ** rng.uniform(1.5, 5 if flat else 9)),
        degree=rng.integers(1, 3 if flat else 4),
        tolerance=10.0 ** rng.integers(-6 if flat else -7, -2),
        times=times,
    )

    def transform(s):
        return model.transform(s, np.sqrt(s ** (1 - gamma) / kappa))

    return text, np.array([invert(transform, t) for t in times])


def load(text, settings=()):
    """Its parameters are Constants, so that a family shares its compiled forms."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.toml"
        path.write_text(text, encoding="utf-8")
        return load_case(path, settings, varying=True)


def measure(seed):
    """Each column's largest true and stated error, as shares of its largest value."""
    text, exact = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case = load(text)
        times, values = case.observables.follow(case.start())
        stated = check(Levels(case), times, values).errors
    sizes = abs(exact).max(axis=0)
    return abs(values - exact).max(axis=0) / sizes, stated.max(axis=0) / sizes


def part(options):
    """The true errors of random cases against the stated ones."""
    count = options.size(PROBLEMS, len(IN_1D))
    true, stated = np.hstack([measure(seed) for seed in range(count)])
    told = (true > REFERENCE_ERROR) & np.isfinite(stated)
    ratios = true[told] / stated[told]
    basis = (
        f"{count} problems; {told.sum()} columns with true errors from {true[told].min():.0e} to"
        f" {true[told].max():.0e}; {np.isinf(stated).sum()} more are stated as inf"
    )
    yield Row("largest true over stated error", ratios.max(), basis, at_most=3, data=list(ratios))
    yield Row("median true over stated error", float(np.median(ratios)), basis, at_least=1 / 3)
