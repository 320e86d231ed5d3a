"""The quadrature with which errors against an exact solution are measured."""

import ufl
from dolfinx import fem

# The error's leading part has degree n + 1 on a cell; on a coarse mesh the next ones count too.
EXTRA_DEGREES = 4


def error_measure(space: fem.FunctionSpace) -> ufl.Measure:
    return ufl.dx(space.mesh, degree=2 * (space.ufl_element().degree + EXTRA_DEGREES))
