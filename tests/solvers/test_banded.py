"""The solver for one dimension, against the factor of the assembled coupled matrix."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime import Caputo, Grid, Problem, RiemannLiouville, Solver
from dgtime.solvers.band import Band
from dgtime.solvers.pencil import Pencil
from dgtime.solvers.projected import ProjectedSystem
from dgtime.spatial.operators import Operators
from dgtime.temporal.kernels import PowerKernel
from spaces import bump, distance, forms, interval

REFERENCE = Solver(history="direct", linear="direct")
IRREGULAR = Grid([0, 1e-9, 1e-3, 0.3, 0.3000003, 0.31, 0.9, 1], [0, 3, 14, 1, 2, 7, 9])


def column(space, drift_order):
    mass, stiffness = forms(space)
    drift = ufl.TrialFunction(space).dx(0) * ufl.TestFunction(space) * ufl.dx
    terms = [
        Caputo(1, mass),
        Caputo(0.6, mass, 0.3),
        RiemannLiouville(0, stiffness, 0.01),
        RiemannLiouville(drift_order, drift),
    ]
    return Problem(space, terms, bump(space), source=1)


def blocks(*orders, degree=8):
    return np.array([PowerKernel(order).own_block(0.1, degree) for order in orders])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("cells", "drift_order"), [(2, 0), (150, 0), (150, 0.4)])
def test_a_column_is_solved_without_iterating_and_equals_the_reference(cells, drift_order):
    problem = column(interval(cells), drift_order)
    solution = dgtime.solve(problem, IRREGULAR)
    reference = dgtime.solve(problem, IRREGULAR, solver=REFERENCE)
    assert solution.statistics.iterations == 0
    assert solution.statistics.solves <= 3 * solution.statistics.steps
    assert max(distance(solution(t), reference(t)) for t in solution.times) < 1e-11


def test_equal_steps_share_one_factor():
    solution = dgtime.solve(column(interval(), 0), Grid.uniform(1, 16, 2))
    assert solution.statistics.factorisations == 1


@pytest.mark.parallel([1, 2])
def test_the_band_is_as_narrow_as_a_cell_whatever_the_numbering():
    """Two rods, with their nodes and cells shuffled."""
    random = np.random.default_rng(1)
    names = random.permutation(42)
    points = np.empty((42, 1))
    points[names, 0] = np.arange(42)
    cells = random.permutation(np.delete(np.stack([names[:-1], names[1:]], axis=1), 20, axis=0))
    if MPI.COMM_WORLD.rank:
        points, cells = points[:0], cells[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    rods = mesh.create_mesh(MPI.COMM_WORLD, cells=cells, x=points, e=element)
    space = fem.functionspace(rods, ("Lagrange", 2))
    operators = Operators(dgtime.subdiffusion(space, 0, 0, dirichlet=[]))
    assert Band(operators, np.empty(0, dtype=int)).width == 2


def test_only_two_time_operators_make_a_pencil():
    assert Pencil.of(blocks(1, 0.5, 0.5, 1)) is not None
    assert Pencil.of(blocks(1, 0.5, 0.2)) is None


@pytest.mark.parametrize(("orders", "symmetric"), [((1, 0.3), True), ((1, 0.3, 0.3), False)])
def test_a_projected_system_is_solved_by_modes(orders, symmetric):
    random = np.random.default_rng(2)
    roots = random.normal(size=(len(orders), 30, 30))
    matrices = roots @ roots.swapaxes(1, 2) + (0 if symmetric else roots)
    rhs = random.normal(size=(9, 30))
    solution = ProjectedSystem(matrices, symmetric).solve(blocks(*orders), rhs)
    coupled = sum(map(np.kron, blocks(*orders), matrices))
    np.testing.assert_allclose(coupled @ solution.ravel(), rhs.ravel(), atol=1e-11)
