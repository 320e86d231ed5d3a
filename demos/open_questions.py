"""The three open questions of Li, Luo and Xie, for degrees m = 2 and 3.

    u_t − (D^0.2 + D^0.8) u_xx = f  in (0, 1) × (0, 1],     u = 0 at x = 0, 1 and at t = 0,

where D^γ is the Riemann–Liouville derivative, and f is such that u = t^r x (1 − x). The paper
proves the order m + 0.6, and observes m + 1 for m = 0 and 1 in three settings:

1. E1, the largest error at a node, if u is smooth;
2. E2, the error at the end, on uniform grids, even if u is singular;
3. E1 on grids graded with σ**, if u is singular.

The elements hold x (1 − x) exactly, so every error below is that of the time steps.

    mpirun -n 2 python demos/open_questions.py
"""

from math import gamma

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.analysis import Convergence, measure_errors, sigma_double_star

alpha, beta = 0.2, 0.8
steps = [8, 16, 32, 64]

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
V = fem.functionspace(domain, ("Lagrange", 3))
(x,) = ufl.SpatialCoordinate(domain)
shape = x * (1 - x)


def study(question, norm, r, m, sigma):
    def source(t):
        memory = sum(gamma(r + 1) / gamma(r + 1 - a) * t ** (r - a) for a in (alpha, beta))
        return r * t ** (r - 1) * shape + 2 * memory

    problem = dgtime.subdiffusion(V, alpha, beta, source=source)
    runs = (dgtime.steps(problem, dgtime.Grid.graded(1, J, sigma, m)) for J in steps)
    errors = [getattr(measure_errors(run, lambda t: t**r * shape), norm) for run in runs]
    if domain.comm.rank == 0:
        print(f"Question {question}: r = {r}, m = {m}, sigma = {sigma:g}")
        print(Convergence(steps, {norm: errors}), end="\n\n")


for m in (2, 3):
    study(1, "E1", 6, m, 1)
    study(2, "E2", 0.5, m, 1)
    study(3, "E1", 0.5, m, sigma_double_star(0.5, m, beta))
