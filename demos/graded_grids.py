"""Experiment 3 of Li, Luo and Xie: a singular solution on graded grids t_j = (j/J)^σ.

    u_t − (D^0.2 + D^0.8) u_xx = f  in (0, 1) × (0, 1],     u = 0 at x = 0, 1 and at t = 0,

where D^γ is the Riemann–Liouville derivative, and f is such that u = t^0.4 sin πx. Up to σ*, the
largest error E1 falls with order σ (r + 0.1). With σ** it reaches the order m + 1.

    mpirun -n 2 python demos/graded_grids.py
"""

from math import gamma, pi

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.analysis import sigma_double_star, sigma_star, study_in_time

alpha, beta, r, m = 0.2, 0.8, 0.4, 1

domain = mesh.create_unit_interval(MPI.COMM_WORLD, 32)
V = fem.functionspace(domain, ("Lagrange", 3))
shape = ufl.sin(pi * ufl.SpatialCoordinate(domain)[0])


def exact(t):
    return t**r * shape


def source(t):
    memory = sum(gamma(r + 1) / gamma(r + 1 - order) * t ** (r - order) for order in (alpha, beta))
    return (r * t ** (r - 1) + pi**2 * memory) * shape


problem = dgtime.subdiffusion(V, alpha, beta, source=source)

for sigma in (2, sigma_star(r, m, beta), sigma_double_star(r, m, beta)):
    grids = [dgtime.Grid.graded(end=1, steps=J, grading=sigma, degree=m) for J in (8, 16, 32, 64)]
    study = study_in_time(problem, grids, exact)
    if domain.comm.rank == 0:
        print(f"sigma = {sigma:g}\n{study}\n")
