"""One basis for all species gives what a factor of the whole coupled system gives."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dgtime
from dgtime import Caputo, Dirichlet, RiemannLiouville, Solver
from dgtime.solvers.projected import ProjectedSystem
from dgtime.solvers.shared_basis import SharedBasis, subspace_for
from dgtime.spatial.operators import Operators
from spaces import bump, distance, interval, side, square

GRID = dgtime.Grid.graded(1, 3, 3, 3)


def pair(scalar, diffusivity, rate, walls=None, **more):
    space = fem.functionspace(scalar.mesh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = [ufl.inner(ufl.grad(u[k]), ufl.grad(v[k])) * ufl.dx for k in (0, 1)]
    terms = [
        Caputo(1, ufl.inner(u, v) * ufl.dx),
        RiemannLiouville(0.2, stiffness[0]),
        RiemannLiouville(0, stiffness[1], diffusivity),
        RiemannLiouville(0, u[0] * (v[0] - v[1]) * ufl.dx, rate),
        RiemannLiouville(0, u[1] * (v[1] - v[0]) * ufl.dx, 0.3 * rate),
    ]
    initial = fem.Function(space)
    initial.x.array[::2], initial.x.array[1::2] = bump(scalar).x.array, 0.1
    held = walls and [Dirichlet(side(space, x), 0.2, species=name) for name, x in walls.items()]
    return dgtime.Problem(space, terms, initial, dirichlet=held, species=["a", "b"], **more)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("diffusivity", "rate", "walls"),
    [(0, 2, None), (0, 2e6, None), (0.2, 2, None), (0.2, 2, {"a": 0, "b": 1})],
)
def test_shared_basis_equals_the_direct_solver(diffusivity, rate, walls):
    problem = pair(square(8), diffusivity, rate, walls)
    solution = dgtime.solve(problem, GRID)
    direct = dgtime.solve(problem, GRID, solver=Solver(linear="direct"))
    assert distance(solution(1), direct(1)) < 1e-10 + 1e-15 * rate


def test_multiples_of_the_mass_matrix_count_as_one():
    operators = Operators(pair(square(), 0.2, 2))
    scalar, multiples = operators.on_one_species()
    assert len(scalar.items) == 2
    assert {round(factor, 12) for _, factor in multiples} == {1, -1}
    assert isinstance(subspace_for(operators, np.empty(0, dtype=int)), SharedBasis)


def test_unused_unknowns_leave_the_small_system():
    random = np.random.default_rng(0)
    roots = random.normal(size=(2, 20, 20))
    matrices = roots @ roots.swapaxes(1, 2)
    blocks, rhs = random.normal(size=(2, 6, 6)) + 5 * np.eye(6), random.normal(size=(6, 20))
    unused = random.random(rhs.shape) < 0.2
    solution = ProjectedSystem(matrices, has_modes=True).solve(blocks, rhs, unused)
    coupled = sum(map(np.kron, blocks, matrices))
    assert not solution[unused].any()
    np.testing.assert_allclose((coupled @ solution.ravel())[~unused.ravel()], rhs[~unused])


@pytest.mark.parallel([1, 2])
def test_the_band_widens_for_a_reaction_that_alone_joins_the_species():
    def reaction(t, u):
        return [-3 * u[0] * u[1], u[0] * u[0]]

    problem = pair(interval(), 0.2, 0, reaction=reaction)
    solution = dgtime.solve(problem, GRID)
    direct = dgtime.solve(problem, GRID, solver=Solver(linear="direct"))
    assert distance(solution(1), direct(1)) < 1e-10


@pytest.mark.slow
def test_a_boundary_layer_gets_its_own_factor_before_the_subspace_fills_up():
    held = pair(square(24), 0, 5, {"a": 0})
    problem = dgtime.Problem(held.space, held.terms, dirichlet=held.dirichlet, species=held.species)
    schedule, times = dgtime.Adaptive(1, 1e-6), [0.01, 1]
    solution = dgtime.solve(problem, schedule, times)
    assert solution.statistics.iterations == 0
    by_gmres = dgtime.solve(problem, schedule, times, solver=Solver(linear="krylov"))
    assert distance(solution(0.01), by_gmres(0.01)) < 1e-6
