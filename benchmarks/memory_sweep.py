"""Do symbols and waves keep the tolerance? Random problems, against Laplace inversion.

The reference expands the semi-discrete problem in the eigenvectors of its own matrices, and inverts
each mode's transform with the symbols themselves. So the difference is the error of the steps and
of the fitted decays together.
"""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import dgtime
from benchmarks.report import Row
from dgtime.analysis import Mode
from dgtime.spatial.jit import compile_form

PROBLEMS = 255
INITIAL_KINDS = ("smooth", "step", "noise", "zero", "smooth")
FORCING_KINDS = ("none", "singular", "switched", "boundary")


def symbols(rng):
    """Each model's storage and flux, as (order or S(s), coefficient), for a run that ends at 1."""
    a, b = np.sort(rng.uniform(0.05, 0.95, 2))
    wave, rate, share = rng.uniform(1.05, 1.95), 10 ** rng.uniform(-1, 3), 10 ** rng.uniform(-1, 1)
    plain, rest = [(1, 1)], [(0, 1)]
    return {
        "tempered": ([(lambda s: (s + rate) ** b - rate**b, 1)], rest),
        "tempered flux": (plain, [(lambda s: (s + rate) ** a, 1)]),
        "distributed": ([(lambda s: (s**b - s**a) / np.log(s), 1)], rest),
        "two regions": ([(1, 1), (lambda s: rate * s / (s + rate), share)], rest),
        "slabs": (
            [(1, 1), (lambda s: np.sqrt(s * rate) * np.tanh(np.sqrt(s / rate)), share)],
            rest,
        ),
        "Prabhakar": ([(lambda s: s**b * (1 + (rate / s) ** a) ** b, 1)], rest),
        "Caputo–Fabrizio": ([(lambda s: s / (s + rate), 1)], rest),
        "Oldroyd-B": (plain, [(lambda s: (1 + (s / rate) ** b / 3) / (1 + (s / rate) ** b), 1)]),
        "Maxwell": (plain, [(lambda s: 1 / (1 + (s / rate) ** (wave - 1)), 1)]),
        "wave": ([(wave, 1)], rest),
        "wave near 2": ([(rng.choice([1.9, 1.95]), 1)], rest),
        "undamped wave": ([(2, 1)], rest),
        "integral": (plain, [(1 - wave, 1)]),
        "telegraph": ([(wave, 1), (wave / 2, share)], rest),
        "Cattaneo": ([(2, 1 / rate), (1, 1)], rest),
        "damped wave": ([(wave, 1)], [(0, 1), (a, share / 30)]),
        "tempered wave": ([(lambda s: (s + share) ** wave - share**wave, 1)], rest),
    }


@dataclass(frozen=True)
class Draw:
    """Σ storage − Σ flux Δu = g(t) x, with g = Σ size ((t − start)/end)_+^power.

    With `on_boundary`, g is instead the value at x = 1.
    """

    model: str
    storage: list
    flux: list
    end: float
    tolerance: float
    initial: str
    rate: float
    pieces: tuple[tuple[float, float, float], ...]  # size, start, power
    on_boundary: bool
    outputs: tuple[float, ...] | None


def draw(seed):
    rng = np.random.default_rng(seed)
    models, end = symbols(rng), 10 ** rng.uniform(-3, 4)
    model = list(models)[seed % len(models)]
    storage, flux = models[model]
    # The slowest mode responds at the frequency `pace`: a wave then swings up to eight times.
    pace = 10 ** rng.uniform(-0.5, 1.7)
    kappa = _total(storage, pace) / _total(flux, pace) / np.pi**2
    size = _total(storage, 2.0) + np.pi**2 * kappa * _total(flux, 2.0)
    initial = INITIAL_KINDS[seed % 5]
    forcing = FORCING_KINDS[rng.integers(initial == "zero", 4)]
    on = end * rng.uniform(0.05, 0.6)
    off = on + end * 10 ** rng.uniform(-3, -0.5)
    pieces = {
        "none": (),
        "singular": ((size, 0.0, rng.uniform(-0.9 * _gain(storage), 0.5)),),
        "switched": ((size, on, 0.0), (-size, off, 0.0)),
        "boundary": ((1.0, 0.0, 0.0), (-1.0, off, 0.0)),
    }[forcing]
    takes_rate = any(not callable(order) and order > 1 for order, _ in storage)
    outputs = None
    if rng.random() < 0.8:
        outputs = (*np.sort(end * 10 ** rng.uniform(-rng.uniform(0.5, 6), 0, rng.integers(5))), end)
    return Draw(
        model,
        _in_time(storage, end),
        _in_time(flux, end, kappa),
        end,
        10 ** rng.uniform(-10, -3),
        initial,
        takes_rate * rng.choice([0, pace / end]),
        pieces,
        forcing == "boundary",
        outputs,
    )


def _total(terms, s):
    return sum(c * (order(s) if callable(order) else s**order) for order, c in terms)


def _gain(storage):
    """The order by which u is smoother than the source, up to 1. Below it u would be unbounded."""
    return min(max(np.log(_total(storage, 1e13) / _total(storage, 1e12)) / np.log(10), 0), 1)


def _in_time(terms, end, factor=1.0):
    return [
        (dgtime.Symbol(lambda s, symbol=order: symbol(s * end)), factor * c)
        if callable(order)
        else (order, factor * c * end**order)
        for order, c in terms
    ]


@cache
def modal_space():
    """P2 on 8 cells, its forms, the interior's eigenvalues, and the map from values to modes."""
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 2))
    x = space.tabulate_dof_coordinates()[:, 0]
    interior = np.abs(x - 0.5) < 0.5 - 1e-9
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = u * v * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    mass, stiffness = (fem.assemble_matrix(compile_form(f)).to_dense()[interior] for f in forms)
    eigenvalues, modes = linalg.eigh(stiffness[:, interior], mass[:, interior])
    return space, forms, x, interior, eigenvalues, modes, mass


def measure(problem):
    """The largest error at the promised times as a share of what is allowed, and the statistics."""
    space, (mass_form, stiffness_form), x, interior, eigenvalues, modes, mass = modal_space()
    initial, rate, shape = (fem.Function(space) for _ in range(3))
    initial.x.array[:] = interior * {
        "smooth": np.sin(np.pi * x),
        "step": 1.0 * (x < 0.4),
        "noise": np.random.default_rng(0).normal(size=len(x)),
        "zero": 0 * x,
    }[problem.initial]  # fmt: skip
    rate.x.array[:], shape.x.array[:] = problem.rate * np.sin(2 * np.pi * x), x

    def forcing(t):
        return shape * sum(
            size * ufl.conditional(t > start, ((t - start) / problem.end) ** power, 0)
            for size, start, power in problem.pieces
        )

    ends = mesh.locate_entities_boundary(space.mesh, 0, lambda x: x[0] == x[0])
    terms = [dgtime.Caputo(order, mass_form, c) for order, c in problem.storage]
    terms += [dgtime.RiemannLiouville(order, stiffness_form, c) for order, c in problem.flux]
    given = (
        {"dirichlet": [dgtime.Dirichlet(ends, forcing)]}
        if problem.on_boundary
        else {"source": forcing}
    )
    solution = dgtime.solve(
        dgtime.Problem(space, terms, initial, initial_rate=rate if problem.rate else 0, **given),
        dgtime.Adaptive(problem.end, problem.tolerance),
        problem.outputs,
    )
    mode = Mode(eigenvalues, *zip(*problem.flux, strict=True), storage=problem.storage)
    to_modes = modes.T @ mass

    def exact(times):
        """The products of u with the modes. A boundary value g adds g x, less what relaxes."""
        times = np.asarray(times)[:, None]
        values = mode.relaxation(times) * (to_modes @ initial.x.array)
        if problem.rate:
            values += mode.rate_response(times) * (to_modes @ rate.x.array)
        for size, start, power in problem.pieces:
            if problem.on_boundary:
                response = 1 - mode.relaxation(np.maximum(times - start, 0))
            else:
                response = mode.power_response(times, power, start) / problem.end**power
            values += size * response * (to_modes @ x)
        return values

    starts = np.array([0, *(start for _, start, _ in problem.pieces)])
    times = problem.outputs or _promised_times(solution, starts, problem.end)
    computed = np.array([to_modes @ solution(t).x.array for t in times])
    error = np.linalg.norm(computed - exact(times), axis=1).max()
    # Sampled, so at most the true largest norm: that can only make the check stricter.
    samples = problem.end * np.r_[np.logspace(-12, -2, 6), np.linspace(0, 1, 21)]
    largest = np.linalg.norm(exact([*times, *starts, *samples]), axis=1).max()
    return error / (problem.tolerance * largest), solution.statistics


def _promised_times(solution, starts, end):
    """Both ends and the middle of some steps, but for the end/10,000 after 0 and each jump."""
    steps = solution.steps[:: 1 + len(solution.steps) // 20]
    times = [s.start + part * (s.end - s.start) for s in steps for part in (1e-9, 0.4, 1)]
    return [min(t, end) for t in times if not any(0 <= t - start < end / 1e4 for start in starts)]


def part(options):
    """Random problems with symbols and waves, against their tolerances."""
    count = options.size(PROBLEMS, 17)
    shares = np.array([measure(draw(seed))[0] for seed in range(count)])
    yield Row(
        f"largest error over the tolerance, {count} problems with symbols and waves",
        float(shares.max()),
        f"{(shares > 1).sum()} over; the median is {np.median(shares):.2g}",
        at_most=1,
        data=shares.tolist(),
    )
