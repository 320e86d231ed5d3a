"""Projections of initial data onto the finite element space: the paper's R_h, and L2."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import coo_array, csgraph
from ufl.corealg.traversal import unique_pre_traversal

from dgtime.errors import InputError, SolveError
from dgtime.parallel import bounding_box, total
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.facets import Indices, exterior_facets, facet_dofs
from dgtime.spatial.jit import compile_form, integrate, interpolate, on_mesh
from dgtime.spatial.operators import Operators
from dgtime.spatial.solvers import SpatialSolver
from dgtime.spatial.store import remembered
from dgtime.spatial.vectors import (
    Layout,
    as_function,
    assemble_matrix,
    assemble_vector,
    largest,
    owned_count,
    owned_values,
)
from dgtime.temporal.legendre import Array
from dgtime.temporal.quadrature import not_finite

BOUNDARY_MISMATCH = 1e-4  # relative to u0; a curved boundary is only approximated
# Distances between projections at the nodes, relative to the range of u0. Smooth data are within
# the first on a fine mesh and the second on a coarse one. A lost step leaves about half its height.
RESOLVED, ASTRAY = 0.01, 0.3
RITZ_EXCESS = 4  # for data in H¹, R_h's error stays within this factor of the best


class Ritz:
    """R_h u is u's nodal interpolant plus a correction, which is 0 at the `fixed` unknowns."""

    def __init__(self, space: fem.FunctionSpace, fixed: Indices) -> None:
        if not _anchored(space, fixed):
            raise SolveError("R_h is not unique on a mesh in several pieces.")
        self._space, self._fixed = space, fixed
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._solver = SpatialSolver(Layout(space), space.mesh.topology.dim, fixed, symmetric=True)
        self._solver.set_matrix(assemble_matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx))

    def load(self, expression: Any, nodal: fem.Function) -> fem.Form:
        """The linear form of what the interpolant misses."""
        gradient = ufl.grad(ufl.TestFunction(self._space))
        return compile_form(
            ufl.inner(ufl.grad(expression - nodal), gradient) * _measure(self._space)
        )

    def corrections(self, loads: Array) -> Array:
        """A row for each assembled load."""
        loads[:, self._fixed] = 0
        return self._solver.solve(loads, 1e-12)


def ritz_projection(space: fem.FunctionSpace, expression: Any) -> fem.Function:
    """R_h of an expression in H¹, with the expression's own values on the boundary."""
    fixed = facet_dofs(space, exterior_facets(space.mesh))
    nodal = owned_values(interpolate(expression, space))
    return as_function(space, _ritz(space, on_mesh(expression, space.mesh), nodal, fixed))


def interpolated_initial(initial: Any, space: fem.FunctionSpace) -> Array:
    """u0 at the owned nodes."""
    if isinstance(initial, fem.Function) and initial.function_space == space:
        return owned_values(initial).copy()
    if not ufl.domain.extract_domains(initial):
        return np.full(owned_count(space), float(initial))
    return owned_values(interpolate(initial, space))


def project_initial(
    problem: Problem, operators: Operators, fixed: Indices, prescribed: Array
) -> tuple[Array, str]:
    """The owned values of the projected u0, and the projection's name.

    The `prescribed` values are not imposed on it: where it disagrees with them, u jumps at t = 0.
    """
    space, comm, initial = problem.space, operators.comm, symbolic_data(problem).initial
    in_space = isinstance(initial, fem.Function) and initial.function_space == space
    in_space = in_space or not ufl.domain.extract_domains(initial)
    nodal = interpolated_initial(initial, space)
    size = largest(comm, nodal)
    if in_space and size == np.inf:
        raise not_finite("the initial value", 0.0)
    if problem.projection == "l2":
        return (nodal if in_space else _l2(space, initial, operators)), "l2"

    obstacle = None
    if size == np.inf:
        obstacle = "are not finite everywhere"
    else:
        scale = max(size, min(largest(comm, prescribed), 1e300), 1e-50)
        if largest(comm, nodal[fixed] - prescribed) > BOUNDARY_MISMATCH * scale:
            obstacle = "disagree with the boundary values"
    best = cache(lambda: nodal if in_space else _l2(space, initial, operators))
    result = nodal
    if not (in_space or obstacle):
        result, obstacle = _checked_ritz(problem, nodal, fixed, best)
    if obstacle and problem.projection == "ritz":
        raise InputError.about(
            "projection",
            f'is "ritz", but R_h is not valid for initial data that {obstacle}. '
            'Use "auto" or "l2".',
        )
    return (best(), "l2") if obstacle else (result, "ritz")


def _checked_ritz(
    problem: Problem, nodal: Array, fixed: Indices, best: Callable[[], Array]
) -> tuple[Array, str | None]:
    """R_h u0, or what is wrong with it.

    UFL differentiates a step to zero without a word, and quadrature misses a steep slope. So where
    either is possible, R_h is compared with the `best` approximation: at the nodes, which shows a
    small spot that is lost whole, and in L2, which shows a low step.
    """
    space, initial = problem.space, symbolic_data(problem).initial
    comm, may_jump = space.mesh.comm, _may_jump(initial)
    try:
        result = _ritz(space, initial, nodal, fixed)
    except SolveError:
        return nodal, "have no finite gradient, or lie on a mesh in several pieces"

    def near(other: Array, part: float) -> bool:
        low, high = (float(end[0]) for end in bounding_box(comm, other[:, None]))
        return largest(comm, result - other) <= part * (high - low) + 1e-10 * max(high, -low)

    if not may_jump and near(nodal, RESOLVED):
        return result, None
    # L2 is always valid, so "auto" turns to it on less evidence than it takes to refuse "ritz".
    rough, auto = "jump, or bend more sharply than the mesh resolves", problem.projection == "auto"
    if (may_jump or auto) and not near(best(), RESOLVED if may_jump and auto else ASTRAY):
        return result, rough
    function = fem.Function(space)
    squared_error = compile_form((function - initial) ** 2 * _measure(space))

    def error(values: Array) -> float:
        as_function(space, values, function)
        return abs(integrate(squared_error, comm)) ** 0.5

    excess = RITZ_EXCESS if may_jump or auto else RITZ_EXCESS**2
    far = error(result) > excess * error(best()) + 1e-10 * error(np.zeros(len(nodal)))
    return result, rough if far else None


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
    comm = space.mesh.comm
    floating = not comm.allreduce(len(fixed))
    if floating:  # pin the first unknown now, and fix the mean afterward
        first = space.dofmap.index_map.local_range[0] == 0 < len(nodal)
        fixed = np.arange(int(first), dtype=np.int32)
    ritz = remembered("ritz", space, fixed, lambda: Ritz(space, fixed), alone=True)
    load = assemble_vector(ritz.load(expression, as_function(space, nodal)), space)
    result = nodal + ritz.corrections(load[None])[0]
    if floating:
        v, dx = ufl.TestFunction(space), _measure(space)
        volumes = assemble_vector(compile_form(v * dx), space)
        mass = assemble_vector(compile_form(expression * v * dx), space).sum()
        missing, volume = total(comm, [mass - volumes @ result, volumes.sum()])
        result += missing / volume
    if largest(comm, result) == np.inf:
        raise not_finite("the initial value's gradient", 0.0)
    return result


def _anchored(space: fem.FunctionSpace, fixed: Indices) -> bool:
    """Whether each piece of the mesh has a fixed unknown. A factor would not say: it rounds."""
    cells, unknowns = space.dofmap.list, space.dofmap.index_map
    reached = la.vector(unknowns)
    reached.array[fixed] = 1
    ends = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    links = coo_array((np.ones(cells.size, dtype=bool), ends), shape=(len(reached.array),) * 2)
    piece = csgraph.connected_components(links, directed=False)[1] if cells.size else ends[0]
    reached.scatter_forward()
    count, before = 0, -1
    while before < count < unknowns.size_global:  # each turn crosses to the next ranks
        reached.array[:] = np.isin(piece, piece[reached.array > 0])
        reached.scatter_reverse(la.InsertMode.add)
        reached.scatter_forward()
        owned = np.count_nonzero(reached.array[: unknowns.size_local])
        before, count = count, space.mesh.comm.allreduce(owned)
    return count == unknowns.size_global


def _l2(space: fem.FunctionSpace, expression: Any, operators: Operators) -> Array:
    """Weighted as the leading time derivative is, so that it keeps the stored amount."""
    _, _, storage = max(
        (
            (term.leading_order, -index, item)
            for index, item in enumerate(operators.items)
            for term in item.terms
            if term.acts_on_change
        ),
        default=(0, 0, operators.mass),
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
