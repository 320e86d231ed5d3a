"""Does an adaptive run keep its promise? Random problems, against their exact solutions.

The reference expands the semi-discrete problem in the eigenvectors of its own matrices, so the
difference is the error of time stepping alone.
"""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import dgtime
from dgtime.analysis import Mode
from dgtime.spatial.jit import compile_form

PROBLEMS = 400
INITIAL_KINDS = ("smooth", "step", "noise", "zero")
SOURCE_KINDS = ("none", "singular", "switched")


@dataclass(frozen=True)
class Draw:
    """u_t − κ(D^α + ratio·D^β)Δu = g(t)φ, where g = Σ size·((t − start)/end)_+^power."""

    orders: tuple[float, float]
    kappas: tuple[float, float]
    end: float
    tolerance: float
    initial: str
    pieces: tuple[tuple[float, float, float], ...]  # size, start, power
    outputs: tuple[float, ...] | None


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
    return Draw(orders, kappas, end, 10 ** rng.uniform(-10, -3), initial, pieces, outputs)


@cache
def modal_space():
    """P2 on 12 cells, its interior unknowns, and their eigenpairs, orthonormal in the mass."""
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 12), ("Lagrange", 2))
    x = space.tabulate_dof_coordinates()[:, 0]
    interior = np.flatnonzero(np.abs(x - 0.5) < 0.5 - 1e-9)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, stiffness = (
        fem.assemble_matrix(compile_form(form)).to_dense()[np.ix_(interior, interior)]
        for form in (u * v * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    )
    eigenvalues, modes = linalg.eigh(stiffness, mass)
    return space, interior, x[interior], eigenvalues, modes.T @ mass


def measure(problem):
    """The largest error at the promised times as a share of what is allowed, and the statistics."""
    space, interior, x, eigenvalues, to_modes = modal_space()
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

    solution = dgtime.solve(
        dgtime.subdiffusion(space, *problem.orders, *problem.kappas, initial, source),
        dgtime.Adaptive(problem.end, problem.tolerance),
        problem.outputs,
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
    error = np.linalg.norm(computed - exact(times), axis=1).max()
    # Sampled, so at most the true largest norm: that can only make the check stricter.
    samples = [*times, *starts, *(problem.end * np.logspace(-12, 0, 25))]
    largest = np.linalg.norm(exact(samples), axis=1).max()
    return error / (problem.tolerance * largest), solution.statistics


def _promised_times(solution, starts, end):
    """Both ends and the middle of every step, but for the end/10,000 after 0 and each jump."""
    times = [s.start + part * (s.end - s.start) for s in solution.steps for part in (1e-9, 0.4, 1)]
    return [min(t, end) for t in times if not any(0 <= t - start < end / 1e4 for start in starts)]


def main(quick=False):
    results = [measure(draw(seed)) for seed in range(20 if quick else PROBLEMS)]
    shares = np.array([share for share, _ in results])
    figures = {
        "problems": len(results),
        "over_tolerance": int((shares > 1).sum()),
        "largest_error_over_tolerance": float(shares.max()),
        "median_error_over_tolerance": float(np.median(shares)),
        "median_time_unknowns": float(np.median([s.time_unknowns for _, s in results])),
        "rejected_share": sum(s.rejected_steps for _, s in results)
        / sum(s.steps for _, s in results),
    }
    for name, value in figures.items():
        print(f"{name.replace('_', ' ')}: {value:.3g}")
    return figures


if __name__ == "__main__":
    main()
