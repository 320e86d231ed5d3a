from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import dgtime
from dgtime.loads import edges
from loads.ramps import PROBES, probed, rod_space

pytestmark = pytest.mark.filterwarnings("error")


def heated(space, source=None, **others):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    terms = [dgtime.Caputo(1, u * v * ufl.dx), dgtime.RiemannLiouville(0, stiffness, 0.1)]
    return dgtime.Problem(space, terms, source=source, **{"dirichlet": []} | others)


def band(space, width=0.1):
    x = ufl.SpatialCoordinate(space.mesh)[0]
    return lambda t: ufl.conditional(abs(x - 0.2 - 0.6 * t) < width, 1, 0)


def amount(problem, schedule):
    *_, last = dgtime.steps(problem, schedule)
    total = dolfinx.fem.assemble_scalar(dolfinx.fem.form(last(last.end) * ufl.dx))
    return MPI.COMM_WORLD.allreduce(total)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_moving_band_gives_the_cosine_series():
    k = np.pi * np.arange(1, 100_000)

    def edge(start):
        rate = 0.1 * k**2
        return (
            np.exp(1j * k * start) * (np.exp(0.6j * k) - np.exp(-rate)) / (rate + 0.6j * k)
        ).imag

    exact = 0.2 + (2 * (edge(0.3) - edge(0.1)) / k) @ np.cos(np.outer(k, PROBES))
    space = rod_space(40)
    computed, _ = probed(heated(space, band(space)), dgtime.Adaptive(1, 1e-8), [1.0])
    np.testing.assert_allclose(computed[0], exact, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "narrow",
    [
        lambda t, x: abs(x - 0.2 - 0.6 * t) < 1e-4,
        lambda t, x: (x - 0.2 - 0.6 * t**2) ** 2 < 1e-8,
    ],
)
def test_a_band_far_narrower_than_a_cell_delivers_its_amount(narrow):
    space = rod_space(3)
    x = ufl.SpatialCoordinate(space.mesh)[0]
    problem = heated(space, lambda t: ufl.conditional(narrow(t, x), 1, 0))
    assert amount(problem, dgtime.Grid.uniform(1, 2)) == pytest.approx(2e-4, rel=1e-9)


def test_an_edge_that_reaches_a_wall_is_a_jump_there():
    space = rod_space(3)
    x, v = ufl.SpatialCoordinate(space.mesh)[0], ufl.TestFunction(space)
    problem = heated(space, lambda t: ufl.conditional(x < 3 * t**2, 1, 0) * v * ufl.ds)
    assert amount(problem, dgtime.Grid.uniform(1, 2)) == pytest.approx(2 - 3**-0.5, rel=1e-11)


@pytest.mark.parallel([1, 2])
def test_steps_end_when_an_edge_passes_a_prescribed_node():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    space, x = dolfinx.fem.functionspace(mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(mesh)
    bottom = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    wall = dgtime.Dirichlet(bottom, lambda t: ufl.conditional(x[0] < 0.8 * t, 1, 0))
    ends = [s.end for s in dgtime.steps(heated(space, dirichlet=[wall]), dgtime.Adaptive(1, 1e-3))]
    assert all(pytest.approx(node / 0.8, rel=1e-14) in ends for node in (0.25, 0.5, 0.75))


def test_an_edge_that_cannot_be_followed_is_named_once():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    with pytest.warns(RuntimeWarning, match="sharp edge that moves") as caught:
        total = amount(heated(space, band(space)), dgtime.Grid.uniform(1, 10))
    assert len(caught) == 1
    assert total == pytest.approx(0.2, rel=0.01)


def test_an_edge_that_passes_too_many_vertices_is_named(monkeypatch):
    monkeypatch.setattr(edges, "MAX_PASSAGES", 5)
    space = rod_space(20)
    with pytest.warns(RuntimeWarning, match="sharp edge that moves"):
        total = amount(heated(space, band(space)), dgtime.Grid.uniform(1, 10))
    assert total == pytest.approx(0.2, rel=0.01)
