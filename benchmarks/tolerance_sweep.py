"""Does an adaptive run keep its promise? Random problems, against their exact solutions.

The reference expands the semi-discrete problem in the eigenvectors of its own matrices, so the
difference is the error of time stepping alone.
"""

from dataclasses import dataclass, replace
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import dgtime
from benchmarks import nonlinear_sweep
from benchmarks.report import Row
from dgtime.analysis import Mode
from dgtime.spatial.jit import compile_form

PLAIN, WITH_TRANSPORT = 400, 120  # the seeds after the first kind have drift, walls or dense times
DENSE = 100
INITIAL_KINDS = ("smooth", "step", "noise", "zero")
SOURCE_KINDS = ("none", "singular", "switched")


@dataclass(frozen=True)
class Draw:
    """u_t − κ(D^α + ratio·D^β)Δu = g(t)φ, where g = Σ size·((t − start)/end)_+^power.

    −Δu gains drift·u_x. With a `transfer`, the walls let out transfer·u, and else hold u = 0.
    """

    orders: tuple[float, float]
    kappas: tuple[float, float]
    end: float
    tolerance: float
    initial: str
    pieces: tuple[tuple[float, float, float], ...]  # size, start, power
    outputs: tuple[float, ...] | None
    drift: float = 0.0
    transfer: float = 0.0
    dense: bool = False  # whether the outputs may lie inside steps


def draw(seed):
    rng = np.random.default_rng(seed)
    kappa = 10 ** rng.uniform(-3, 3) / np.pi**2
    end = 10 ** rng.uniform(-3, 4)
    initial = INITIAL_KINDS[seed % 4]
    source = SOURCE_KINDS[rng.integers(initial == "zero", 3)]
    orders = tuple(np.sort(rng.uniform(0.05, 0.95, 2)))
    kappas = (kappa, kappa * 10 ** rng.uniform(-1, 1))
    # Strong enough to move u by about its own size.
    size = 1 / end + np.pi**2 * sum(
        k * end**-order for k, order in zip(kappas, orders, strict=True)
    )
    pieces = ()
    if source == "singular":
        pieces = ((size, 0.0, rng.uniform(-0.9, 0.5)),)
    elif source == "switched":
        on = end * rng.uniform(0.05, 0.6)
        pieces = ((size, on, 0.0), (-size, on + end * 10 ** rng.uniform(-3, -0.5), 0.0))
    outputs = None
    if seed % 5:
        outputs = (*np.sort(end * 10 ** rng.uniform(-rng.uniform(0.5, 6), 0, rng.integers(5))), end)
    problem = Draw(orders, kappas, end, 10 ** rng.uniform(-10, -3), initial, pieces, outputs)
    if seed < PLAIN:
        return problem
    # A faster drift would make eigenvalues complex, which the reference does not take.
    drift = rng.uniform(-5, 5) if seed % 3 != 1 else 0.0
    transfer = 10 ** rng.uniform(-1, 3) if seed % 3 else 0.0
    problem = replace(problem, drift=drift, transfer=transfer)
    if rng.random() < 0.5:
        return problem
    spaced = np.linspace(1 / DENSE, 1, DENSE) if seed % 2 else np.logspace(-5, 0, DENSE)
    return replace(problem, outputs=tuple(end * spaced), dense=True)


@cache
def matrices():
    """P2 on 12 cells: the forms of mass, diffusion, drift and exchange, and their matrices."""
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 12), ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    forms = (u * v * ufl.dx, stiffness, u.dx(0) * v * ufl.dx, u * v * ufl.ds)
    return space, forms, np.array([fem.assemble_matrix(compile_form(f)).to_dense() for f in forms])


def modes_of(problem):
    """The free unknowns and their places, the eigenvalues, and two maps: to modes, and to L2."""
    space, _, whole = matrices()
    x = space.tabulate_dof_coordinates()[:, 0]
    free = np.flatnonzero((np.abs(x - 0.5) < 0.5 - 1e-9) | bool(problem.transfer))
    mass, *others = whole[:, free][:, :, free]
    transport = np.tensordot([1, problem.drift, problem.transfer], others, 1)
    eigenvalues, modes = (linalg.eig if problem.drift else linalg.eigh)(transport, mass)
    if np.iscomplex(eigenvalues).any():
        raise ValueError(f"the drift {problem.drift} is too fast for the reference")
    return free, x[free], eigenvalues.real, linalg.inv(modes), linalg.cholesky(mass) @ modes


def measure(problem):
    """The largest error at the promised times as a share of what is allowed, and the statistics."""
    space, (mass, *forms), _ = matrices()
    interior, x, eigenvalues, to_modes, to_l2 = modes_of(problem)
    initial, shape = fem.Function(space), fem.Function(space)
    initial.x.array[interior] = {
        "smooth": np.sin(np.pi * x),
        "step": 1.0 * (x < 0.4),
        "noise": np.random.default_rng(0).normal(size=len(x)),
        "zero": 0 * x,
    }[problem.initial]
    shape.x.array[interior] = x

    def source(t):
        return shape * sum(
            size * ufl.conditional(t > start, ((t - start) / problem.end) ** power, 0)
            for size, start, power in problem.pieces
        )

    terms = [dgtime.Caputo(1, mass)] + [
        dgtime.RiemannLiouville(order, form, kappa * size)
        for order, kappa in zip(problem.orders, problem.kappas, strict=True)
        for form, size in zip(forms, (1, problem.drift, problem.transfer), strict=True)
        if size
    ]
    walls = {"dirichlet": []} if problem.transfer else {}
    solution = dgtime.solve(
        dgtime.Problem(space, terms, initial, source, **walls),
        dgtime.Adaptive(problem.end, problem.tolerance),
        **{"sample_at" if problem.dense else "save_at": problem.outputs},
    )
    mode = Mode(eigenvalues, problem.orders, problem.kappas)

    def exact(times):
        times = np.asarray(times)[:, None]
        values = mode.relaxation(times) * (to_modes @ initial.x.array[interior])
        for size, start, power in problem.pieces:
            response = mode.power_response(times, power, start)
            values += size / problem.end**power * response * (to_modes @ x)
        return values

    starts = np.array([0, *(start for _, start, _ in problem.pieces)])
    times = problem.outputs or _promised_times(solution, starts, problem.end)
    computed = np.array([to_modes @ solution(t).x.array[interior] for t in times])
    error = np.linalg.norm((computed - exact(times)) @ to_l2.T, axis=1).max()
    # Sampled, so at most the true largest norm: that can only make the check stricter.
    samples = [*times, *starts, *(problem.end * np.logspace(-12, 0, 25))]
    largest = np.linalg.norm(exact(samples) @ to_l2.T, axis=1).max()
    return error / (problem.tolerance * largest), solution.statistics


def _promised_times(solution, starts, end):
    """Both ends and the middle of every step, but for the end/10,000 after 0 and each jump."""
    times = [s.start + part * (s.end - s.start) for s in solution.steps for part in (1e-9, 0.4, 1)]
    return [min(t, end) for t in times if not any(0 <= t - start < end / 1e4 for start in starts)]


def part(options):
    """The error against the tolerance, on linear and nonlinear problems with known answers."""
    plain, more = range(options.size(PLAIN, 10)), range(options.size(WITH_TRANSPORT, 6))
    yield from _rows("diffusion", [measure(draw(seed)) for seed in plain])
    yield from _rows("drift, walls, dense times", [measure(draw(PLAIN + seed)) for seed in more])
    seeds = options.size(range(nonlinear_sweep.PROBLEMS), [8])
    yield from _rows("nonlinear", [nonlinear_sweep.measure(nonlinear_sweep.draw(s)) for s in seeds])


def _rows(kind, results):
    shares = np.array([share for share, _ in results])
    figures = {
        "over_tolerance": int((shares > 1).sum()),
        "worst_problem": int(shares.argmax()),
        "median_time_unknowns": float(np.median([s.time_unknowns for _, s in results])),
        "rejected_share": sum(s.rejected_steps for _, s in results)
        / sum(s.steps for _, s in results),
    }
    median = float(np.median(shares))
    details = {"basis": f"{len(results)} problems, median {median:.2g}", "data": [figures]}
    yield Row(f"largest error over the tolerance: {kind}", float(max(shares)), at_most=1, **details)
    if kind != "nonlinear":  # growth is bounded from above, so those may be far better than asked
        yield Row(f"median error over the tolerance: {kind}", median, at_least=0.01, **details)
