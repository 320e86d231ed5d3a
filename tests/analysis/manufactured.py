"""Problems with the solution t^r φ(x). Their numbers are constants, so the forms are shared."""

from math import gamma, pi, prod

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dgtime

ALPHA, BETA = 0.2, 0.8
BUBBLE_NORM, BUBBLE_SLOPE = 30**-0.5, 3**-0.5  # of x (1 − x), in L2 and in H¹₀


def unit_space(cells, degree, dimension=1):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    domain = create[dimension - 1](MPI.COMM_WORLD, *[cells] * dimension)
    return fem.functionspace(domain, ("Lagrange", degree))


def sine(space):
    return prod(ufl.sin(pi * x) for x in ufl.SpatialCoordinate(space.mesh))


def bubble(space):
    """A polynomial, so that a space of its degree makes no error."""
    return prod(x * (1 - x) for x in ufl.SpatialCoordinate(space.mesh))


def power_solution(space, r, shape):
    """The source and the exact solution, as functions of t."""
    power = fem.Constant(space.mesh, float(r))
    factors = {
        order: fem.Constant(space.mesh, gamma(r + 1) / gamma(r + 1 - order))
        for order in (ALPHA, BETA)
    }

    def source(t):
        memory = sum(factor * t ** (power - order) for order, factor in factors.items())
        return power * t ** (power - 1) * shape - memory * ufl.div(ufl.grad(shape))

    return source, lambda t: t**power * shape


def power_problem(space, r, shape):
    source, exact = power_solution(space, r, shape)
    return dgtime.subdiffusion(space, ALPHA, BETA, source=source), exact


def bubble_problem(r):
    space = unit_space(4, 3)
    return power_problem(space, r, bubble(space))
