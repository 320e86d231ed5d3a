"""Small meshes of every kind of cell, and polynomials on them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit_mesh(shape, cells=2, comm=MPI.COMM_WORLD):
    if shape == "interval":
        return mesh.create_unit_interval(comm, cells)
    if shape in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, cells, cells, mesh.CellType[shape])
    return mesh.create_unit_cube(comm, cells, cells, cells, mesh.CellType[shape])


def bend(points):
    """(x, y) becomes (x, y + x²), which a cell of degree 2 follows exactly."""
    return points + np.outer(points[:, 0] ** 2, np.eye(points.shape[1])[1])


def bent_mesh(shape, comm=MPI.COMM_WORLD):
    straight = unit_mesh(shape, comm=MPI.COMM_SELF)
    nodes, dimension = fem.functionspace(straight, ("Lagrange", 2)), straight.topology.dim
    cells = nodes.dofmap.list.astype(np.int64)
    points = bend(nodes.tabulate_dof_coordinates()[:, :dimension])
    if comm.rank > 0:
        cells, points = cells[:0], points[:0]
    element = basix.ufl.element("Lagrange", shape, 2, shape=(dimension,))
    return mesh.create_mesh(comm, cells=cells, x=points, e=element)


def polynomial(x, degree):
    return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree + x[0] - 2 * x[2]


def function_on(domain, degree, formula):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    u.x.array[:] = formula(u.function_space.tabulate_dof_coordinates().T)
    return u
