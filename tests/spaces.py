"""Small spaces and forms that the tests of the core share, so that few forms are compiled."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def interval(cells=12):
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, cells), ("Lagrange", 2))


def square(cells=6):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return fem.functionspace(domain, ("Lagrange", 2))


def forms(space):
    """The mass and the stiffness form."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return u * v * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def function(space, formula):
    result = fem.Function(space)
    result.interpolate(formula)
    return result


def bump(space, centre=0.3):
    """A peak that vanishes on the boundary of the unit interval or square."""
    dimension = space.mesh.topology.dim

    def formula(x):
        x = x[:dimension]
        return np.prod(4 * x * (1 - x) * np.exp(-30 * (x - centre) ** 2), axis=0)

    return function(space, formula)


def side(space, position):
    dimension = space.mesh.topology.dim - 1
    return mesh.locate_entities_boundary(
        space.mesh, dimension, lambda x: np.isclose(x[0], position)
    )


def distance(first, second):
    """The largest difference at a node, on any rank, from a Function or a formula in x."""
    if not isinstance(second, fem.Function):
        second = function(first.function_space, second)
    difference = np.abs(first.x.array - second.x.array)
    return MPI.COMM_WORLD.allreduce(np.nan_to_num(difference, nan=np.inf).max(initial=0), MPI.MAX)
