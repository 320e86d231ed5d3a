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


def species_on(domain, degrees):
    """Species i is i + polynomial(x, its degree). Equal degrees make a blocked space."""
    if len(set(degrees)) == 1:
        element = ("Lagrange", degrees[0], (len(degrees),))
    else:
        parts = [basix.ufl.element("Lagrange", domain.basix_cell(), degree) for degree in degrees]
        element = basix.ufl.mixed_element(parts)
    u = fem.Function(fem.functionspace(domain, element))
    for index, degree in enumerate(degrees):
        u.sub(index).interpolate(lambda x, i=index, n=degree: i + polynomial(x, n))
    u.x.scatter_forward()
    return u


def cube_surface(cells=2):
    cube = unit_mesh("tetrahedron", cells)
    cube.topology.create_connectivity(2, 3)
    return mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
