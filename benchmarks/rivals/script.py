"""The race as a whole program without dgtime: corrected BDF4, with a probe written to a file.

The argument is JSON: `cells`, the `plan` of times and steps, the `factorisation` and the `path`.
"""

import json
import sys
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh

from benchmarks.rivals.convolution import convolution_quadrature
from benchmarks.rivals.factors import candidates

PROBE = np.array([[0.45, 0.55, 0]])


def main(cells, plan, factorisation, path):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 2))
    points = space.tabulate_dof_coordinates()[:, :2]
    interior = np.flatnonzero(np.abs(points - 0.5).max(axis=1) < 0.5 - 1e-12)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def assemble(integrand):
        matrix = fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy()
        return matrix[interior][:, interior].sorted_indices()

    system = SimpleNamespace(
        mass=assemble(u * v),
        stiffness=assemble(ufl.inner(ufl.grad(u), ufl.grad(v))),
        initial=np.exp(-((points[interior] - PROBE[:, :2]) ** 2).sum(axis=1) / (2 * 0.05**2)),
        orders=(0.2, 0.8),
        has_source=False,
    )
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), PROBE)
    cell = geometry.compute_colliding_cells(domain, near, PROBE).links(0)[:1]
    factors, solution, rows = candidates(False)[factorisation](system), fem.Function(space), []
    for (t,), steps in plan:
        solution.x.array[interior] = convolution_quadrature(system, factors, 4, t, steps)
        rows.append((t, solution.eval(PROBE, cell).item()))
    np.savetxt(path, rows, delimiter=",", header="t,centre", comments="")


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
