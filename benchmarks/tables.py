"""The cost of a measured boundary value, against the number of its rows."""

import time

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dgtime
from benchmarks.report import Row

TIMES = (0.1, 0.5, 1.0)
TOLERANCE = 1e-6
ROUNDS = 2


def seconds(rows):
    """To solve u_t = D^0.6 u_xx on a rod whose ends follow a noisy table."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 40)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 5))
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x: np.ones(x.shape[1], bool))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    terms = [dgtime.Caputo(1, u * v * ufl.dx), dgtime.RiemannLiouville(0.6, stiffness)]
    times = np.linspace(0, 1, rows)
    levels = np.sin(5 * times) + np.random.default_rng(0).normal(0, 0.1, rows)
    start = time.process_time()
    wall = dgtime.Dirichlet(ends, dgtime.Table(times, levels))
    problem = dgtime.Problem(space, terms, dirichlet=[wall])
    dgtime.solve(problem, dgtime.Adaptive(1, TOLERANCE), save_at=TIMES)
    return time.process_time() - start


def part(options):
    """A table of 2,000 rows as a boundary value, against one of 200."""
    rows = options.size(200, 5)
    few, many = np.min([[seconds(rows), seconds(10 * rows)] for _ in range(ROUNDS)], axis=0)
    basis = f"{many:.2f} s for {10 * rows:,} rows, {few:.2f} s for {rows}"
    yield Row("ten times a table's rows, time", float(many / few), basis, at_most=12)
