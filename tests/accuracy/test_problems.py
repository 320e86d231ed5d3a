"""Errors and refinement for problems and functionals that are written in Python."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dgtime
from benchmarks.error_sweep import invert

TIMES = [0.1, 1]
SCHEDULE = dgtime.Adaptive(1, 1e-6)


def build(space, _):
    """A slab that empties through both sides, in layers far thinner than its cells."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = 1e-4 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    terms = [dgtime.Caputo(1, u * v * ufl.dx), dgtime.RiemannLiouville(0.4, stiffness)]
    return dgtime.Problem(space, terms, 1.0)


def solved(**options):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 10, ghost_mode=mesh.GhostMode.shared_facet)
    left = mesh.locate_entities(domain, 1, lambda x: x[0] < 0.5 + 1e-9)
    options = {
        "probes": {"skin": [0.01]},
        "integrals": {"lost": lambda t, u, tags: (1 - u) * ufl.dx(7, subdomain_data=tags)},
        "tags": [mesh.meshtags(domain, 1, left, 7)],
    } | options
    space = fem.functionspace(domain, ("Lagrange", 2))
    return dgtime.solve_with_errors(build, space, SCHEDULE, TIMES, **options)


def true_errors(result):
    def transform(s):
        return [-np.expm1(-(s**0.3)) / s, 0.01 / s**1.3]

    exact = np.transpose([invert(transform, t) for t in TIMES])
    return abs(np.array(list(result.values.values())) - exact), exact.max(axis=1, keepdims=True)


@pytest.mark.parallel([1, 2])
def test_the_errors_are_the_true_ones():
    result = solved()
    np.testing.assert_allclose(list(result.errors.values()), true_errors(result)[0], rtol=0.3)


@pytest.mark.parallel([1, 2])
def test_a_tolerance_is_met_with_the_tags_kept():
    result = solved(tolerance=1e-5)
    true, sizes = true_errors(result)
    assert result.shortfall is None and (true <= 1e-5 * sizes).all()


def test_a_spent_budget_is_a_warning():
    with pytest.warns(RuntimeWarning, match="budget of 30 unknowns"):
        assert "may still be off" in solved(tolerance=1e-5, max_unknowns=30).shortfall


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 2}, "between 0 and 1"),
        ({"tags": [3]}, r"tags\[0\]"),
        ({"probes": {}, "integrals": {}}, "there must be some"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(dgtime.InputError, match=message):
        solved(**options)
