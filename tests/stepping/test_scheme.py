"""The scheme on fixed grids, against closed forms and the reference path."""

import gc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import linalg, special

import dgtime
from dgtime import Caputo, Dirichlet, Grid, Problem, RiemannLiouville, Solver
from dgtime.spatial.jit import compile_form, integrate
from spaces import bump, distance, forms, function, interval, side, square

REFERENCE = Solver(history="direct", linear="direct")
IRREGULAR = Grid([0, 1e-9, 1e-3, 0.3, 0.3000003, 0.31, 0.9, 1], [0, 3, 12, 1, 2, 7, 4])


def assert_same(first, second, tolerance):
    for t in second.times[1:]:
        assert distance(first(t), second(t)) < tolerance


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("orders", "grid"),
    [((0.2, 0.8), Grid.graded(1, 60, 4)), ((0.0, 0.05), IRREGULAR), ((0.99, 0.5), IRREGULAR)],
)
def test_every_fast_path_equals_the_reference_path(orders, grid):
    space = square()
    shape = bump(space, 0.7)
    problem = dgtime.subdiffusion(
        space, *orders, initial=bump(space), source=lambda t: t**-0.5 * shape
    )
    reference = dgtime.solve(problem, grid, solver=REFERENCE)
    for solver in (None, Solver(linear="krylov"), Solver(petsc_options={"pc_type": "gamg"})):
        assert_same(dgtime.solve(problem, grid, solver=solver), reference, 1e-10)


@pytest.mark.parallel([1, 2])
def test_a_moving_source_with_advection_outgrows_the_subspace_and_stays_right():
    space = square(10)
    x, (mass, stiffness) = ufl.SpatialCoordinate(space.mesh), forms(space)
    advection = ufl.TrialFunction(space).dx(0) * ufl.TestFunction(space) * ufl.dx
    terms = [
        Caputo(1, mass),
        RiemannLiouville(0.3, stiffness, 0.01),
        RiemannLiouville(0, advection),
    ]
    problem = Problem(space, terms, source=lambda t: ufl.exp(-80 * ((x[0] - t) ** 2 + x[1] ** 2)))
    grid = Grid.uniform(1, 12, 2)
    solution = dgtime.solve(problem, grid)
    assert solution.statistics.iterations > 0
    assert_same(solution, dgtime.solve(problem, grid, solver=REFERENCE), 1e-11)


@pytest.mark.parametrize("degree", [0, 1, 2, 5])
def test_no_memory_equals_radau(degree):
    """Radau IIA multiplies each mode by the (m, m + 1) Padé approximant of the exponential."""
    space, grid = interval(), Grid.graded(0.1, 5, 2, degree)
    initial = bump(space)
    free = np.abs(space.tabulate_dof_coordinates()[:, 0] - 0.5) < 0.499
    mass, stiffness = (
        fem.assemble_matrix(compile_form(form)).to_dense()[np.ix_(free, free)]
        for form in forms(space)
    )
    rates, modes = linalg.eigh(1.5 * stiffness, mass)
    numerator, denominator = (
        np.polynomial.Polynomial(
            special.comb(n, np.arange(n + 1)) / special.perm(2 * degree + 1, np.arange(n + 1))
        )
        for n in (degree, degree + 1)
    )
    amplitudes = modes.T @ mass @ initial.x.array[free]
    for step in dgtime.steps(dgtime.subdiffusion(space, 0, 0, 1, 0.5, initial), grid):
        amplitudes *= numerator(-rates * step.length) / denominator(rates * step.length)
        np.testing.assert_allclose(step(step.end).x.array[free], modes @ amplitudes, atol=1e-10)


def derivative(order, t, coefficients, first=0):
    """D^order of a polynomial in t. Leaving out the constant gives the Caputo derivative."""
    return sum(
        c * special.gamma(k + 1) / special.gamma(k + 1 - order) * t ** (k - order)
        for k, c in list(enumerate(coefficients))[first:]
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", [2, 12])
def test_a_solution_polynomial_in_time_is_exact(cells):
    """u = p(t)(1 + x²), with every kind of term and a boundary value that enters the memory."""
    space, p = interval(cells), (1.0, -2.0, 0.5, 3.0)
    (mass, stiffness), shape = forms(space), function(space, lambda x: 1 + x[0] ** 2)
    terms = [
        Caputo(1, mass),
        Caputo(0.6, mass, 2),
        RiemannLiouville(0.4, mass, 3),
        RiemannLiouville(0.8, stiffness),
        RiemannLiouville(0.8, stiffness, 0.5),
        RiemannLiouville(0.1, stiffness, 0),
    ]

    def source(t):
        storage = derivative(1, t, p, 1) + 2 * derivative(0.6, t, p, 1)
        return (storage + 3 * derivative(0.4, t, p)) * shape - 3 * derivative(0.8, t, p)

    walls = [Dirichlet(side(space, at), lambda t: derivative(0, t, p) * shape) for at in (0, 1)]
    problem = Problem(space, terms, shape, source, dirichlet=walls)
    solution = dgtime.solve(problem, Grid([0, 1e-6, 0.3, 0.31, 1], [3, 4, 3, 12]))
    for t in (0, 5e-7, 0.1, 0.3, 0.305, 0.77, 1):
        assert (
            distance(solution(t), lambda x, t=t: np.polyval(p[::-1], t) * (1 + x[0] ** 2)) < 2e-11
        )


@pytest.mark.parallel([1, 2])
def test_a_boundary_value_that_does_not_separate_and_a_condition_of_dolfinx():
    """u = (x + t)² − (1 + t)² + 3 is 3 at x = 1."""
    space = interval()
    x = ufl.SpatialCoordinate(space.mesh)[0]
    right = fem.dirichletbc(3.0, fem.locate_dofs_topological(space, 0, side(space, 1)), space)
    left = Dirichlet(side(space, 0), lambda t: (x + t) ** 2 - (1 + t) ** 2 + 3)
    problem = dgtime.subdiffusion(space, 0, 0, 1, 0, x**2 + 2, 2 * x - 4, dirichlet=[left, right])
    solution = dgtime.solve(problem, Grid.uniform(1, 3))
    assert distance(solution(0.5), lambda x: (x[0] + 0.5) ** 2 + 0.75) < 1e-11


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("solver", [None, REFERENCE])
def test_a_reaction_with_a_singular_rate_is_exact_on_a_polynomial(solver):
    space = interval()

    def reaction(t, u):
        return 1 + t**-0.5 * ((1 + t) ** 2 - u**2)

    problem = dgtime.subdiffusion(space, 0.2, 0.8, initial=1, reaction=reaction, dirichlet=[])
    solution = dgtime.solve(problem, Grid.uniform(1, 2, 1), solver=solver)
    assert distance(solution(1), lambda x: 2 + 0 * x[0]) < 1e-11


@pytest.mark.parametrize("unit", [1e-200, 1e120])
def test_the_answer_scales_with_the_units(unit):
    space, grid = interval(), Grid.uniform(1, 3)
    initial = bump(space)
    plain = dgtime.solve(dgtime.subdiffusion(space, 0.2, 0.8, initial=initial), grid)(1)
    initial.x.array[:] *= unit
    space.mesh.geometry.x[:] *= 1e-9
    scaled = dgtime.solve(dgtime.subdiffusion(space, 0.2, 0.8, 1e-18, 1e-18, initial), grid)(1)
    np.testing.assert_allclose(scaled.x.array / unit, plain.x.array, rtol=0, atol=1e-12)


def test_a_source_is_integrated_well_enough_for_elements_of_high_degree():
    space = fem.functionspace(interval(4).mesh, ("Lagrange", 8))
    shape = ufl.sin(ufl.pi * ufl.SpatialCoordinate(space.mesh)[0])
    problem = dgtime.subdiffusion(space, 0, 0, 1, 0, source=lambda t: (1 + np.pi**2 * t) * shape)
    assert distance(dgtime.solve(problem, Grid([0, 1]))(1), lambda x: np.sin(np.pi * x[0])) < 1e-11


@pytest.mark.parallel([1, 2])
def test_mass_is_conserved_between_closed_walls_over_very_long_steps():
    space = interval(500)
    initial = function(space, lambda x: 3 * x[0] ** 2)
    problem = dgtime.subdiffusion(space, 0, 0.5, initial=initial, dirichlet=[])
    final = dgtime.solve(problem, Grid.graded(1e6, 10, 8))(1e6)
    mass = integrate(compile_form(final * ufl.dx), space.mesh.comm)
    assert mass == pytest.approx(1, abs=1e-13)


def test_a_graded_grid_needs_few_factorisations():
    space = square()
    problem = dgtime.subdiffusion(space, 0.2, 0.8, initial=bump(space))
    for linear in ("auto", "krylov"):
        solution = dgtime.solve(problem, Grid.graded(1, 100, 4), [], solver=Solver(linear=linear))
        assert solution.statistics.factorisations <= 3


def test_solving_twice_gives_the_same_answer_and_changes_nothing(capfd):
    space = square()
    initial, options = bump(space), PETSc.Options().getAll()
    problem = dgtime.subdiffusion(space, 0.2, 0.8, initial=initial)
    first, second = (dgtime.solve(problem, dgtime.Adaptive(1), [0.1]) for _ in range(2))
    first(0.1).x.array[:] = 0
    gc.collect()
    assert distance(first(0.1), second(0.1)) == 0
    assert distance(initial, bump(space)) == 0
    assert PETSc.Options().getAll() == options
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel([1, 2])
def test_a_solver_that_diverges_ends_with_the_cause_and_the_time():
    space = square()
    problem = dgtime.subdiffusion(space, 0, 0.1, initial=bump(space))
    solver = Solver(petsc_options={"ksp_max_it": 2, "pc_type": "jacobi"})
    with pytest.raises(dgtime.SolveError, match=r"diverged .* between t = 0 and 0\.5"):
        dgtime.solve(problem, Grid.uniform(1, 2), solver=solver)


def test_a_time_that_was_not_kept_is_refused():
    problem = dgtime.subdiffusion(interval(), 0.2, 0.8, source=1)
    with pytest.raises(dgtime.InputError, match=r"saved only at \[0.0, 0.5, 1.0\]"):
        dgtime.solve(problem, Grid.uniform(1, 2), save_at=[0.5])(0.25)
    with pytest.raises(dgtime.InputError, match="goes from 0 to 1"):
        dgtime.solve(problem, Grid.uniform(1, 2))(1.5)


@pytest.mark.filterwarnings("error")
def test_data_that_cancel_near_the_start_are_not_called_rough():
    space = interval()
    storage = [Caputo(1, forms(space)[0])]
    problem = Problem(space, storage, 0, lambda t: 1 - ufl.exp(-t), dirichlet=[])
    solution = dgtime.solve(problem, Grid.graded(1, 30, 12))
    assert distance(solution(1), lambda x: np.exp(-1) + 0 * x[0]) < 1e-12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("jump", [0.3, 0.1 + 0.2])
@pytest.mark.parametrize("ulps", [-2, -1, 0, 1])
def test_a_node_may_miss_a_jump_by_rounding(jump, ulps):
    space = interval()
    storage = [Caputo(1, forms(space)[0])]
    problem = Problem(space, storage, 0, lambda t: ufl.conditional(t < jump, 1, 0), dirichlet=[])
    solution = dgtime.solve(problem, Grid([0, jump + ulps * np.spacing(jump), 0.4, 1], 1))
    assert distance(solution(1), lambda x: 0.3 + 0 * x[0]) < 1e-12
