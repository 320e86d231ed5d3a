"""Symbols, waves and orders in t, from Python. Each starts from an eigenvector of its matrices."""

import math
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime import Adaptive, Caputo, Dirichlet, Grid, Problem, RiemannLiouville, Solver, Symbol
from dgtime.analysis import Mode
from dgtime.expressions.nodes import Gamma
from spaces import bump, distance, forms, function, interval, side, square

CELLS = 8
TEMPERED = Symbol(lambda s: (s + 2) ** 0.6 - 2**0.6)
# On equal linear elements, the nodal values of sin πx are an eigenvector.
EIGENVALUE = 6 * CELLS**2 * (1 - math.cos(math.pi / CELLS)) / (2 + math.cos(math.pi / CELLS))


@cache
def linear_space():
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, CELLS), ("Lagrange", 1))


def sine(height=1.0):
    return function(linear_space(), lambda x: height * np.sin(np.pi * x[0]))


def equation(storage, flux=0, space=None, **data):
    space = space or linear_space()
    mass, stiffness = forms(space)
    storage = storage if isinstance(storage, list) else [storage]
    terms = [*(Caputo(order, mass) for order in storage), RiemannLiouville(flux, stiffness)]
    return Problem(space, terms, **data)


def error(solution, amplitude, times=None):
    """The largest error at these times, or at one inside each step."""
    times = times or [0.9 * step.start + 0.1 * step.end for step in solution.steps]
    return max(distance(solution(t), sine(float(amplitude(t)))) for t in times)


def check_order(errors, order, largest):
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)
    assert errors[1] < largest


@pytest.mark.parametrize("degree", [0, 1, 4, 8])
@pytest.mark.parametrize(("storage", "flux"), [(0.3, 0), (1, 0.9), (0.8, -0.6), (1.7, 0.2)])
def test_the_symbol_of_a_power_gives_the_orders_solution(storage, flux, degree):
    space, grid = interval(), Grid.graded(2, 24, 6, degree)
    symbols = [Symbol(lambda s, order=order: s**order) for order in (storage, flux)]
    by_order, by_symbol = (
        dgtime.solve(equation(*orders, space, initial=bump(space), source=1.0), grid)
        for orders in ((storage, flux), symbols)
    )
    assert max(distance(by_order(t), by_symbol(t)) for t in grid.nodes[1:]) < 1e-10


@pytest.mark.parallel([1, 2])
def test_order_two_gives_the_wave_equations_solution():
    problem = equation(2, initial=sine(), initial_rate=sine(3))
    solution, w = dgtime.solve(problem, Grid.uniform(10, 40, 7)), math.sqrt(EIGENVALUE)
    assert error(solution, lambda t: math.cos(w * t) + 3 / w * math.sin(w * t), [1, 10]) < 1e-12


@pytest.mark.parametrize("linear", ["auto", "krylov"])
def test_a_wave_keeps_its_digits_through_very_short_steps(linear):
    nodes = [0, *np.logspace(-14, -1, 27), *np.linspace(0.2, 2, 10)]
    problem = equation(1.95, initial=sine(), initial_rate=sine(3))
    solution = dgtime.solve(problem, Grid(nodes, 9), solver=Solver(linear=linear))
    mode = Mode(EIGENVALUE, [0], storage=[(1.95, 1)])
    assert error(solution, lambda t: mode.relaxation(t) + 3 * mode.rate_response(t), [2]) < 1e-10


@pytest.mark.parametrize(("degree", "largest"), [(1, 1e-3), (2, 1e-4)])
@pytest.mark.parametrize(("storage", "flux"), [(TEMPERED, 0), (1.6, 0), (1, -0.6)])
def test_a_graded_grid_gives_the_full_order(storage, flux, degree, largest):
    mode, errors = Mode(EIGENVALUE, [flux], storage=[(storage, 1)]), []
    grading = (degree + 1) / (0.6 if storage is TEMPERED else 1.5)
    for steps in (32, 64):
        grid = Grid.graded(1, steps, grading, degree)
        solution = dgtime.solve(equation(storage, flux, initial=sine()), grid)
        errors.append(error(solution, mode.relaxation))
    check_order(errors, degree + 1, largest)


def manufactured(order, in_storage, power, schedule):
    """The error for u = (1 + t^power) sin πx, with this order in the storage or in the flux."""
    shape = sine()

    def source(t):
        a = order(t)
        change, of_one = (math.gamma(1 + p) / Gamma(1 + p - a) * t ** (p - a) for p in (power, 0))
        if in_storage:
            return (change + EIGENVALUE * (1 + t**power)) * shape
        return (power * t ** (power - 1) + EIGENVALUE * (change + of_one)) * shape

    problem = equation(*((order, 0) if in_storage else (1, order)), initial=shape, source=source)
    return error(dgtime.solve(problem, schedule), lambda t: 1 + t**power)


def swinging(t):
    return 0.6 + 0.3 * ufl.sin(5 * t)


@pytest.mark.parametrize("in_storage", [True, False])
def test_a_changing_order_gives_the_full_order(in_storage):
    grids = [Grid.graded(1, steps, 4, 2) for steps in (24, 48)]
    check_order([manufactured(swinging, in_storage, 0.8, grid) for grid in grids], 3, 1e-5)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "schedule", [Grid.uniform(1, 3, 3), Adaptive(1, 1e-9)], ids=["grid", "tol"]
)
def test_an_order_may_jump_inside_a_step(schedule):
    def jumping(t):
        return ufl.conditional(ufl.lt(t, 0.4), 0.2, 0.9)

    assert manufactured(jumping, True, 2, schedule) < 1e-11


@pytest.mark.parametrize(
    "order", [lambda t: 0.7, lambda t: 0.7 + 0 * math.sin(t), np.poly1d([0.7])]
)
def test_a_function_that_stays_constant_gives_the_orders_solution(order):
    fixed, varying = (
        dgtime.solve(equation(a, a, initial=sine()), Grid.graded(1, 12, 5, 3)) for a in (0.7, order)
    )
    assert distance(fixed(1), varying(1)) < 1e-13


@pytest.mark.parallel([1, 2])
def test_a_wave_takes_boundary_data_and_tallies_what_leaves():
    """u = x (t + t²) has ∂t^a u = 2x t^(2−a)/Γ(3 − a), and the flux −(t + t²)."""
    space = interval()
    x = function(space, lambda x: x[0])
    problem = equation(
        1.5,
        space=space,
        initial_rate=x,
        source=lambda t: x * (2 * t**0.5 / math.gamma(1.5)),
        dirichlet=[Dirichlet(side(space, 0)), Dirichlet(side(space, 1), lambda t: t + t**2)],
        outlets={"left": side(space, 0), "right": side(space, 1)},
    )
    *_, last = dgtime.steps(problem, Grid.graded(2, 10, 8, 3))
    assert distance(last(2), lambda x: 6 * x[0]) < 1e-11
    assert last.released(2) == pytest.approx({"left": 14 / 3, "right": -14 / 3}, rel=1e-11)


def test_a_wave_with_a_reaction_equals_one_with_that_decay():
    mode = Mode(EIGENVALUE + 5, [0], storage=[(1.9, 1)])
    problem = equation(1.9, initial=sine(), reaction=lambda t, u: -5 * u + 1e-30 * u**2)
    solution = dgtime.solve(problem, Grid([0, *np.logspace(-10, -1, 19), 0.4, 0.7, 1], 10))
    assert error(solution, mode.relaxation, [1]) < 1e-9


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("storage", "flux"), [(2, 0), (1, -0.9), ([1.9, TEMPERED], 0.3)])
def test_the_fast_solvers_equal_the_slow_ones_in_2d(storage, flux):
    space, grid = square(), Grid.graded(1, 12, 3, 3)
    problem = equation(storage, flux, space, initial=bump(space))
    fast, slow = (dgtime.solve(problem, grid, solver=s) for s in (None, Solver("direct", "direct")))
    assert distance(fast(1), slow(1)) < 1e-10


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "schedule", [Grid.graded(1, 40, 3, 2), Adaptive(1, 1e-8)], ids=["grid", "tol"]
)
def test_a_resumed_run_goes_on_alike(schedule, shared_path):
    def problem(symbol=TEMPERED, order=swinging, rate=2):
        return equation([1.6, symbol, order], initial=sine(), initial_rate=sine(rate))

    path, run = shared_path / "run.dgtime", dgtime.steps(problem(), schedule)
    while next(run).end < 0.3:
        pass
    run.save(path)
    *_, straight = run
    *_, resumed = dgtime.steps(problem(), schedule, resume=path)
    assert distance(straight(1), resumed(1)) < 1e-13
    for change in ({"symbol": Symbol(lambda s: s**0.6)}, {"order": lambda t: 0.6}, {"rate": 3}):
        with pytest.raises(dgtime.InputError, match=r"time operator|initial rate"):
            dgtime.steps(problem(**change), schedule, resume=path)


WRONG = {
    "storage of order 1.6 and diffusion of order -0.6, .* ill-posed": (1.6, -0.6),
    "feeds its shortest modes": (2, Symbol(lambda s: 1 + s**-0.4)),
    "symbol makes the storage negative": ([0.5, Symbol(lambda s: -s)], 0),
    "symbol makes the diffusion negative": (1, Symbol(lambda s: 1 - s**0.5)),
    "as a delay": (1, Symbol(lambda s: np.exp(-s))),
    r"grows like s\^2.5": (Symbol(lambda s: s**2.5), 0),
    r"grows like s\^1.2": (1, Symbol(lambda s: s**1.2)),
    "is not real at": (Symbol(lambda s: np.sqrt(s - 1)), 0),
    "order is 2.1, but must be above 0 and at most 2": (2.1, 0),
    "order is -1, but must be above -1": (1, -1),
    r"order is 1.0.* at t = 0.5": (lambda t: 0.5 + t, 0),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cause", WRONG)
def test_a_wrong_memory_is_refused_before_the_first_step(cause):
    with pytest.raises(dgtime.InputError, match=cause):
        dgtime.steps(equation(*WRONG[cause]), Adaptive(1, 1e-6))


def test_an_initial_rate_that_no_term_takes_is_refused():
    with pytest.raises(dgtime.InputError, match="initial_rate is given, but only storage"):
        equation(0.9, initial_rate=1.0)
