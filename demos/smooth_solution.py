"""Experiment 1 of Li, Luo and Xie: a smooth solution on uniform grids.

    u_t − (D^0.2 + D^0.8) u_xx = f  in (0, 1) × (0, 1],     u = 0 at x = 0, 1 and at t = 0,

where D^γ is the Riemann–Liouville derivative, and f is such that u = t⁴ sin πx.
The theory gives the order m + 0.6 for steps of degree m. The errors fall with order m + 1.

    mpirun -n 2 python demos/smooth_solution.py
"""

from math import gamma, pi

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.analysis import study_in_time

alpha, beta, r = 0.2, 0.8, 4

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 32)
V = fem.functionspace(domain, ("Lagrange", 3))
shape = ufl.sin(pi * ufl.SpatialCoordinate(domain)[0])


def exact(t):
    return t**r * shape


def source(t):
    memory = sum(gamma(r + 1) / gamma(r + 1 - order) * t ** (r - order) for order in (alpha, beta))
    return (r * t ** (r - 1) + pi**2 * memory) * shape


problem = dgtime.subdiffusion(V, alpha, beta, source=source)

for m in (0, 1):
    grids = [dgtime.Grid.uniform(end=1, steps=J, degree=m) for J in (64, 128, 256)]
    study = study_in_time(problem, grids, exact)
    if domain.comm.rank == 0:
        print(f"m = {m}\n{study}\n")
