from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.spatial.jit import compile_form, integrate
from dgtime.spatial.points import PointValues
from spaces import distance, interval


def start(space, initial, **options):
    problem = dgtime.subdiffusion(space, 0.2, 0.8, initial=initial, **options)
    return dgtime.steps(problem, dgtime.Grid([0, 1]))


def mass(function: fem.Function):
    return integrate(compile_form(function * ufl.dx), function.function_space.mesh.comm)


@pytest.mark.parallel([1, 2])
def test_ritz_projection_is_exact_at_the_vertices():
    space, vertices = interval(4), np.array([0.25, 0.5, 0.75])
    run = start(space, ufl.sin(ufl.pi * ufl.SpatialCoordinate(space.mesh)[0]))
    assert run.projection == "ritz"
    values = PointValues(space, vertices)(run.initial)
    np.testing.assert_allclose(values, np.sin(np.pi * vertices), rtol=1e-12)


@pytest.mark.parallel([1, 2])
def test_ritz_projection_between_closed_walls_keeps_the_mean():
    space = interval(4)
    run = start(space, ufl.sin(ufl.pi * ufl.SpatialCoordinate(space.mesh)[0]), dirichlet=[])
    assert run.projection == "ritz"
    assert mass(run.initial) == pytest.approx(2 / np.pi, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_step_gets_the_l2_projection_and_is_refused_ritz():
    space = interval()
    step = ufl.conditional(abs(ufl.SpatialCoordinate(space.mesh)[0] - 0.5) < 0.25, 1, 0)
    run = start(space, step)
    assert run.projection == "l2"
    assert mass(run.initial) == pytest.approx(0.5, rel=1e-13)
    with pytest.raises(dgtime.InputError, match="not valid for initial data that jump"):
        start(space, step, projection="ritz")


def test_a_smooth_step_that_the_mesh_does_not_resolve_gets_the_l2_projection():
    space = interval(40)
    run = start(space, ufl.tanh(2000 * (ufl.SpatialCoordinate(space.mesh)[0] - 0.5)), dirichlet=[])
    assert run.projection == "l2"
    np.testing.assert_allclose(PointValues(space, [0.1, 0.9])(run.initial), [-1, 1], rtol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("background", [0, 293])
@pytest.mark.parametrize("edge", ["step", "tanh"])
def test_a_spot_a_few_cells_wide_is_not_lost(background, edge):
    """R_h misses it whole, and yet its error is within four times the best, which is large too."""
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 16, 16), ("Lagrange", 2))
    x, y = ufl.SpatialCoordinate(space.mesh)
    depth = 0.01 - (x - 0.5) ** 2 - (y - 0.5) ** 2
    spot = ufl.conditional(depth > 0, 1, 0) if edge == "step" else (1 + ufl.tanh(1e6 * depth)) / 2
    run = start(space, fem.Constant(space.mesh, float(background)) + spot, dirichlet=[])
    assert run.projection == "l2"
    values = PointValues(space, [[0.5, 0.5], [0.1, 0.1]])(run.initial)
    np.testing.assert_allclose(values - background, [1, 0], atol=0.15)


@pytest.mark.parallel([1, 2])
def test_each_piece_of_a_mesh_keeps_its_mass():
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=float)
    points = np.vstack([corners, corners + np.array([3, 0])])
    cells = np.array([[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]])
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    squares = mesh.create_mesh(MPI.COMM_WORLD, cells=cells[mine], x=points[mine], e=geometry)
    space, x = fem.functionspace(squares, ("Lagrange", 2)), ufl.SpatialCoordinate(squares)[0]
    run = start(space, ufl.exp(x), dirichlet=[])
    left = compile_form(ufl.conditional(x < 2, run.initial, 0) * ufl.dx)
    assert integrate(left, squares.comm) == pytest.approx(np.e - 1, rel=1e-12)


def test_a_kink_is_no_jump():
    space = interval()
    x = ufl.SpatialCoordinate(space.mesh)[0]
    run = start(space, ufl.conditional(x < 0.5, x, 1 - x), projection="ritz")
    assert distance(run.initial, lambda x: 0.5 - abs(x[0] - 0.5)) < 1e-13


def test_data_that_disagree_with_the_boundary_are_refused_ritz():
    assert start(interval(), 1).projection == "l2"
    with pytest.raises(dgtime.InputError, match="disagree with the boundary"):
        start(interval(), 1, projection="ritz")


@pytest.mark.parallel([1, 2])
def test_initial_data_that_are_nan_are_refused():
    space = interval()
    with pytest.raises(dgtime.SolveError, match="initial value is NaN or infinite at t = 0"):
        start(space, ufl.sqrt(0.1 - ufl.SpatialCoordinate(space.mesh)[0]))
