"""Exponential convergence, from geometric steps whose degree rises away from t = 0.

    u_t − (D^0.2 + D^0.8) u_xx = 0  in (0, 1) × (0, 1],     u = 0 at x = 0, 1,

where D^γ is the Riemann–Liouville derivative, and u = sin πx at t = 0. The exact solution
w(t) sin πx starts like 1 − c t^0.2. On a graded grid of fixed degree the error falls like a power
of N, the number of unknowns in time. Here it falls like exp(−b √N).

    mpirun -n 2 python demos/exponential_convergence.py
"""

from math import pi

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.analysis import Mode, measure_errors

alpha, beta, ratio = 0.2, 0.8, 0.35

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
V = fem.functionspace(domain, ("Lagrange", 8))
shape = ufl.sin(pi * ufl.SpatialCoordinate(domain)[0])

problem = dgtime.subdiffusion(V, alpha, beta, initial=shape)
exact = [(Mode(pi**2, [alpha, beta]).relaxation, shape)]


def final_error(grid):
    return measure_errors(dgtime.steps(problem, grid), exact).E2


lines = [f"{'J':>4}{'N':>6}{'geometric':>12}{'graded, m = 1':>16}"]
for J in (4, 8, 12, 16, 20, 24, 28):
    degrees = 1 + np.arange(J) * 2 // 5
    N = sum(degrees + 1)
    error = final_error(dgtime.Grid([0, *ratio ** np.arange(J)[::-1]], degrees))
    graded = final_error(dgtime.Grid.graded(end=1, steps=N // 2, grading=3, degree=1))
    lines.append(f"{J:4}{N:6}{error:12.2e}{graded:16.2e}")

if domain.comm.rank == 0:
    print(*lines, sep="\n")
