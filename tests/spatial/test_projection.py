import numpy as np
import pytest
import ufl
from dolfinx import fem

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
