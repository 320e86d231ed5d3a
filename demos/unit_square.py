"""Subdiffusion on the unit square, with steps that are chosen to meet a tolerance.

    u_t − (D^0.2 + D^0.8) Δu = 0  in (0, 1)² × (0, 100],     u = 0 on the boundary,

where D^γ is the Riemann–Liouville derivative, and u = sin πx sin πy at t = 0. That is an
eigenfunction of −Δ, so the exact solution is w(t) sin πx sin πy, with w from `Mode`. The mass
falls like a power of t, and not exponentially as it would without memory.

    mpirun -n 2 python demos/unit_square.py
"""

from math import pi

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.analysis import Mode

alpha, beta = 0.2, 0.8
times = [1e-6, 1e-4, 1e-2, 1, 100]

domain = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
V = fem.functionspace(domain, ("Lagrange", 3))
x, y = ufl.SpatialCoordinate(domain)
shape = ufl.sin(pi * x) * ufl.sin(pi * y)

problem = dgtime.subdiffusion(V, alpha, beta, initial=shape)
solution = dgtime.solve(problem, dgtime.Adaptive(end=100, tolerance=1e-7), save_at=times)

w = Mode(2 * pi**2, [alpha, beta]).relaxation
lines = [f"{'t':>8}{'mass':>14}{'exact':>14}"]
for t in times:
    mass = domain.comm.allreduce(fem.assemble_scalar(fem.form(solution(t) * ufl.dx)))
    lines.append(f"{t:8g}{mass:14.6e}{4 / pi**2 * w(t):14.6e}")

if domain.comm.rank == 0:
    print(*lines, f"\n{solution.statistics.steps} steps", sep="\n")
