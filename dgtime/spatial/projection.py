"""Projections of initial data onto the finite element space: the paper's R_h, and L2."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from dgtime.errors import InputError, SolveError
from dgtime.parallel import total
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.boundary import Boundary, Indices, exterior_facets, facet_dofs
from dgtime.spatial.jit import compile_form, integrate, interpolate, on_mesh
from dgtime.spatial.operators import Operators
from dgtime.spatial.solvers import SpatialSolver
from dgtime.spatial.vectors import (
    Layout,
    as_function,
    assemble_matrix,
    assemble_vector,
    largest,
    owned_values,
)
from dgtime.temporal.legendre import Array
from dgtime.temporal.quadrature import not_finite

BOUNDARY_MISMATCH = 1e-4  # relative to u0; a curved boundary is only approximated
RESOLVED = 0.01  # R_h this near the interpolant needs no further check
RITZ_EXCESS = 4  # for data in H¹, R_h's error stays within this factor of the best


def ritz_projection(space: fem.FunctionSpace, expression: Any) -> fem.Function:
    """R_h of an expression in H¹, with the expression's own values on the boundary."""
    fixed = facet_dofs(space, exterior_facets(space.mesh))
    nodal = owned_values(interpolate(expression, space))
    return as_function(space, _ritz(space, on_mesh(expression, space.mesh), nodal, fixed))


def project_initial(
    problem: Problem, operators: Operators, boundary: Boundary
) -> tuple[Array, str]:
    """The owned values of the projected u0, and the projection's name.

    The boundary conditions are not imposed on it: where it disagrees with them, u jumps at t = 0.
    """
    space, comm, initial = problem.space, operators.comm, symbolic_data(problem).initial
    in_space = isinstance(initial, fem.Function) and initial.function_space == space
    if in_space:
        nodal = owned_values(initial).copy()
    elif not ufl.domain.extract_domains(initial):
        nodal, in_space = np.full(operators.layout.owned, float(initial)), True
    else:
        nodal = owned_values(interpolate(initial, space))
    size = largest(comm, nodal)
    if in_space and size == np.inf:
        raise not_finite("the initial value", 0.0)
    if problem.projection == "l2":
        return (nodal if in_space else _l2(space, initial, operators)), "l2"

    obstacle = None
    if size == np.inf:
        obstacle = "are not finite everywhere"
    else:
        prescribed = boundary.values.value(0.0, 1e-300)
        scale = max(size, min(largest(comm, prescribed), 1e300), 1e-50)
        if largest(comm, nodal[boundary.fixed] - prescribed) > BOUNDARY_MISMATCH * scale:
            obstacle = "disagree with the boundary values"
    best = cache(lambda: nodal if in_space else _l2(space, initial, operators))
    result = nodal
    if not (in_space or obstacle):
        result, obstacle = _checked_ritz(problem, nodal, boundary.fixed, best)
    if obstacle and problem.projection == "ritz":
        raise InputError(
            f'projection is "ritz", but R_h is not valid for initial data that {obstacle}. '
            'Use "auto" or "l2".'
        )
    return (best(), "l2") if obstacle else (result, "ritz")


def _checked_ritz(
    problem: Problem, nodal: Array, fixed: Indices, best: Callable[[], Array]
) -> tuple[Array, str | None]:
    """R_h u0, or what is wrong with it.

    UFL differentiates a step to zero without a word, and quadrature misses a steep slope. So where
    either is possible, R_h's error is compared with that of the `best` approximation.
    """
    space, initial = problem.space, symbolic_data(problem).initial
    comm, may_jump = space.mesh.comm, _may_jump(initial)
    try:
        result = _ritz(space, initial, nodal, fixed)
    except SolveError:
        return nodal, "have no finite gradient, or lie on a mesh in several pieces"
    if not may_jump and largest(comm, result - nodal) <= RESOLVED * largest(comm, nodal):
        return result, None
    function = fem.Function(space)
    squared_error = compile_form((function - initial) ** 2 * _measure(space))

    def error(values: Array) -> float:
        as_function(space, values, function)
        return abs(integrate(squared_error, comm)) ** 0.5

    excess = RITZ_EXCESS if may_jump or problem.projection == "auto" else RITZ_EXCESS**2
    far = error(result) > excess * error(best()) + 1e-10 * error(np.zeros(len(nodal)))
    return result, "jump, or bend more sharply than the mesh resolves" if far else None


def _may_jump(expression: Any) -> bool:
    rough = nodes.Conditional | nodes.Abs | nodes.MinValue | nodes.MaxValue | nodes.Atan2
    return any(
        isinstance(node, rough | nodes.Coefficient | nodes.GeometricCellQuantity)
        and not isinstance(node, nodes.SpatialCoordinate)
        for node in unique_pre_traversal(expression)
    )


def _measure(space: fem.FunctionSpace) -> ufl.Measure:
    """UFL's estimate of the degree is too low for a step or a narrow peak."""
    degree = 2 * space.ufl_element().degree + (4 if space.mesh.topology.dim == 3 else 8)
    return ufl.dx(space.mesh, degree=degree)


def _ritz(space: fem.FunctionSpace, expression: Any, nodal: Array, fixed: Indices) -> Array:
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    layout, dx = Layout(space), _measure(space)
    stiffness = assemble_matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    load = ufl.algorithms.expand_derivatives(ufl.inner(ufl.grad(expression), ufl.grad(v)) * dx)
    residual = -layout.apply(stiffness.mult, nodal[None])
    if load.arguments():
        residual += assemble_vector(compile_form(load), space)
    floating = not layout.comm.allreduce(len(fixed))
    if floating:  # pin the first unknown now, and fix the mean afterward
        fixed = np.arange(int(stiffness.getOwnershipRange()[0] == 0 < layout.owned), dtype=np.int32)
    residual[:, fixed] = 0
    solver = SpatialSolver(layout, space.mesh.topology.dim, fixed, symmetric=True)
    solver.set_matrix(stiffness)
    result = nodal + solver.solve(residual, 1e-12)[0]
    if floating:
        volumes = assemble_vector(compile_form(v * dx), space)
        mass = assemble_vector(compile_form(expression * v * dx), space).sum()
        missing, volume = total(layout.comm, [mass - volumes @ result, volumes.sum()])
        result += missing / volume
    if largest(layout.comm, result) == np.inf:
        raise not_finite("the initial value's gradient", 0.0)
    return result


def _l2(space: fem.FunctionSpace, expression: Any, operators: Operators) -> Array:
    """Weighted as the leading time derivative is, so that it keeps the stored amount."""
    _, _, storage = max(
        (term.order, -index, item)
        for index, item in enumerate(operators.items)
        for term in item.terms
        if term.acts_on_change
    )
    positive = not operators.comm.allreduce(int((storage.diagonal <= 0).any()))
    if storage.differentiates or not storage.symmetric or not positive:
        storage = operators.mass
    integrals = ufl.replace(storage.form, {storage.form.arguments()[1]: expression}).integrals()
    metadata = _measure(space).metadata()
    form = ufl.Form([i.reconstruct(metadata=metadata) for i in integrals])
    load = assemble_vector(compile_form(form), space)
    if largest(operators.comm, load) == np.inf:
        raise not_finite("the initial value", 0.0)
    ksp = PETSc.KSP().create(operators.comm)
    ksp.setOperators(storage.matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-15, atol=0, max_it=5000)
    result = operators.layout.apply(ksp.solve, load[None])[0]
    if ksp.getConvergedReason() < 0 and ksp.getResidualNorm() != 0:
        raise SolveError("the L2 projection of the initial value did not converge, at t = 0.")
    return result
