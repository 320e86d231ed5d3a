import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dgtime
from dgtime import Caputo, Dirichlet, PointSource, Problem, RiemannLiouville, subdiffusion
from spaces import forms, interval, side

WRONG = {
    "alpha is 1, but must be at least 0 and below 1": lambda V: subdiffusion(V, 1, 0.5),
    "beta is nan": lambda V: subdiffusion(V, 0.2, np.nan),
    "kappa2 is -1, but a diffusion coefficient": lambda V: subdiffusion(V, 0.2, 0.8, 1, -1),
    "order is 0, but must be above 0": lambda V: Caputo(0, forms(V)[0]),
    "must be a bilinear UFL form": lambda V: Caputo(1, ufl.TestFunction(V) * ufl.dx),
    "no time derivative": lambda V: Problem(V, [RiemannLiouville(0.5, forms(V)[1])]),
    "negative diffusion": lambda V: Problem(
        V, [Caputo(1, forms(V)[0]), RiemannLiouville(0.5, forms(V)[1], -1)]
    ),
    "not of the problem's space": lambda V: Problem(V, [Caputo(1, forms(interval(3))[0])]),
    "continuous Lagrange": lambda V: subdiffusion(fem.functionspace(V.mesh, ("DG", 1)), 0, 0),
    "projection is 'h1'": lambda V: subdiffusion(V, 0, 0, projection="h1"),
    "initial must be a number": lambda V: subdiffusion(V, 0, 0, initial=np.sin),
    "source failed when called with a symbolic t": lambda V: subdiffusion(V, 0, 0, source=math.exp),
    "source must give a linear form": lambda V: subdiffusion(V, 0, 0, source=forms(V)[0]),
    r"point_sources\[0\].at: .* outside the mesh": lambda V: subdiffusion(
        V, 0, 0, point_sources=[PointSource([1.001])]
    ),
    "facets is empty on every rank": lambda V: subdiffusion(
        V, 0, 0, dirichlet=[Dirichlet(side(V, 0.5))]
    ),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cause", WRONG)
def test_a_wrong_problem_is_refused_on_every_rank_with_its_cause(cause):
    with pytest.raises(dgtime.InputError, match=cause):
        dgtime.solve(WRONG[cause](interval()), dgtime.Grid([0, 1]))


def test_every_public_name_is_documented():
    assert [name for name in dgtime.__all__ if not getattr(dgtime, name).__doc__] == []
