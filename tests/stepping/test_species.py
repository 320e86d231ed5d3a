"""Several species on one mixed or blocked space."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg, special

import dgtime
from dgtime import Caputo, Dirichlet, PointSource, RiemannLiouville
from dgtime.spatial.jit import compile_form, integrate
from spaces import side

COMM = MPI.COMM_WORLD


def blocked(domain):
    return fem.functionspace(domain, ("Lagrange", 2, (2,)))


def mixed(domain):
    elements = [basix.ufl.element("Lagrange", domain.basix_cell(), degree) for degree in (2, 3)]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def rod():
    return mesh.create_unit_interval(COMM, 6)


def plate():
    return mesh.create_unit_square(COMM, 4, 4)


def terms(space, storage=(1, 1), memory=(0.3, None)):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stored = [Caputo(order, u[k] * v[k] * ufl.dx) for k, order in enumerate(storage)]
    return stored + [
        RiemannLiouville(order, ufl.inner(ufl.grad(u[k]), ufl.grad(v[k])) * ufl.dx)
        for k, order in enumerate(memory)
        if order is not None
    ]


def amounts(u):
    return np.array([integrate(compile_form(part * ufl.dx), COMM) for part in u])


def linear(space, rates):
    numbers = [[fem.Constant(space.mesh, float(rate)) for rate in row] for row in rates]
    return lambda t, u: [row[0] * u[0] + row[1] * u[1] for row in numbers]


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make_space", [blocked, mixed])
def test_order_in_time_for_two_species(make_space):
    """a = t^3.6 x(1 − x) and b = t^3.8 x, which the space holds, with a nonlinear reaction."""
    space = make_space(rod())
    (x,) = ufl.SpatialCoordinate(space.mesh)

    def exact(t):
        return ufl.as_vector([t**3.6 * x * (1 - x), t**3.8 * x])

    def reaction(t, u):
        a, b = exact(t)
        first = special.gamma(4.6) / 6 * t**3 * x * (1 - x) + 2 * t**3.6
        return [first + a * b - u[0] * u[1], 3.8 * t**2.8 * x + u[0] - a]

    walls = [Dirichlet(side(space, end), 0.0, species="a") for end in (0, 1)]
    problem = dgtime.Problem(
        space,
        terms(space, storage=(0.6, 1), memory=(0, None)),
        reaction=reaction,
        dirichlet=walls,
        species=["a", "b"],
    )
    errors = []
    for steps in (4, 8, 16):
        u = dgtime.solve(problem, dgtime.Grid.graded(1, steps, 1, 1))(1 - 0.5 / steps)
        miss = u - exact(fem.Constant(space.mesh, 1 - 0.5 / steps))
        errors.append(integrate(compile_form(ufl.inner(miss, miss) * ufl.dx), COMM) ** 0.5)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.15)
    assert errors[2] < 1.2e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("domain", [rod, plate])
@pytest.mark.parametrize("on", [2, 1e7])
def test_binding_conserves_the_total_and_needs_no_newton(domain, on):
    space = blocked(domain())
    x = ufl.SpatialCoordinate(space.mesh)[0]
    rates = on * np.array([[-1, 0.3], [1, -0.3]])
    problem = dgtime.Problem(
        space, terms(space), [2 * x, 0.5], reaction=linear(space, rates), dirichlet=[]
    )
    times = [1e-8, 1e-3, 0.3, 2]
    solution = dgtime.solve(problem, dgtime.Adaptive(2, 1e-7), times)
    # Diffusion moves no amount, so the amounts follow the rate equations.
    settled = 1.5 * np.array([0.3, 1]) / 1.3
    for t in times:
        expected = settled + ([1, 0.5] - settled) * np.exp(-1.3 * on * t)
        np.testing.assert_allclose(amounts(solution(t)), expected, rtol=0, atol=1e-7)
        # Each direction's matrix has its own rounding, which leaks at the rate ε · on.
        assert amounts(solution(t)).sum() == pytest.approx(1.5, abs=1e-12 + 1e-15 * on * t)
    assert solution.statistics.newton_iterations == 0
    assert solution.statistics.steps < 80


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("domain", [rod, plate])
@pytest.mark.parametrize("share", [1e-9, 1e-25])
def test_a_trace_is_right_on_its_own_scale(domain, share):
    """The trace rises from 0, and is forty times faster than the bulk that feeds it."""
    space = blocked(domain())
    x = ufl.SpatialCoordinate(space.mesh)[0]
    rates = np.array([[-1, 0], [40 * share, -40]])
    problem = dgtime.Problem(
        space, terms(space), [2 * x, 0.0], reaction=linear(space, rates), dirichlet=[]
    )
    times = [0.01, 0.05, 0.2, 1]
    solution = dgtime.solve(problem, dgtime.Adaptive(1, 1e-7), sample_at=times)
    for t in times:
        expected = linalg.expm(np.array([[-1, 0], [40, -40]]) * t)[:, 0]
        np.testing.assert_allclose(amounts(solution(t)) / [1, share], expected, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [rod, plate])
def test_a_species_of_nothing_but_round_off_does_not_hold_up_the_run(domain):
    space = fem.functionspace(domain(), ("Lagrange", 2, (3,)))
    x = ufl.SpatialCoordinate(space.mesh)[0]
    problem = dgtime.Problem(
        space,
        terms(space, storage=(1, 1, 1), memory=(0, 0, None)),
        [0.3 * x, 0.1 * x, 0.0],
        reaction=lambda t, u: [0, 0, u[0] - 3 * u[1]],
        dirichlet=[],
    )
    solution = dgtime.solve(problem, dgtime.Adaptive(1, 1e-6), [1])
    np.testing.assert_allclose(amounts(solution(1)), [0.15, 0.05, 0], rtol=0, atol=1e-10)
    assert solution.statistics.steps + solution.statistics.rejected_steps < 40


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make_space", [blocked, mixed])
def test_each_species_balances_what_it_releases(make_space):
    space = make_space(rod())
    problem = dgtime.Problem(
        space,
        terms(space, memory=(0.3, 0)),
        [1.0, 2.0],
        dirichlet=[Dirichlet(side(space, 0), species=0), Dirichlet(side(space, 1), 0.5, species=1)],
        point_sources=[PointSource([0.4], 3.0, species=1)],
        outlets={"left": side(space, 0), "right": side(space, 1)},
    )
    solution = dgtime.solve(problem, dgtime.Adaptive(0.2, 1e-4), [0.2])
    released = solution.released(0.2)
    assert released["left.1"] == released["right.0"] == 0
    gone = [released["left.0"], released["right.1"]]
    np.testing.assert_allclose(amounts(solution(0.2)) + gone, [1, 2 + 3 * 0.2], atol=1e-12)
    assert min(gone) > 0.3


def test_forms_on_the_whole_vector_equal_those_by_component():
    space = blocked(rod())
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    whole = [
        Caputo(1, ufl.inner(u, v) * ufl.dx),
        RiemannLiouville(0.3, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx),
    ]
    start = fem.Function(space)
    start.interpolate(lambda x: [x[0] * (1 - x[0]), np.sin(np.pi * x[0])])
    first, second = (
        dgtime.solve(dgtime.Problem(space, chosen, start), dgtime.Grid.graded(0.1, 4, 2, 2))(0.1)
        for chosen in (whole, terms(space, memory=(0.3, 0.3)))
    )
    np.testing.assert_allclose(first.x.array, second.x.array, atol=1e-13)
    assert 0.1 < first.x.array.max() < 0.5


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"species": ["a"]}, "species is .* must be 2 different names"),
        ({"initial": [1, 2, 3]}, "initial must be a scalar or 2 of them"),
        ({"source": 1.0}, "source must give 2 values"),
        ({"point_sources": [PointSource([0.5])]}, r"point_sources\[0\].species is None"),
        ({"dirichlet": [Dirichlet([0], species="c")]}, r"dirichlet\[0\].species is 'c'"),
    ],
)
def test_wrong_species_are_refused(arguments, complaint):
    space = blocked(rod())
    with pytest.raises(dgtime.InputError, match=complaint):
        dgtime.steps(dgtime.Problem(space, terms(space), **arguments), dgtime.Adaptive(1, 1e-3))
