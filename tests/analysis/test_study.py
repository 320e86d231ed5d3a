"""Convergence studies: observed orders, and a finer run in place of the exact solution."""

import math
import re
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import fem, mesh

import dgtime
from analysis.manufactured import bubble_problem
from dgtime.analysis import Convergence, compare_runs, space_time_projection, study_in_time


def test_orders_are_slopes_between_levels():
    study = Convergence([10, 30, 60, 120], {"E": [9.0, 1.0, 0.125, 0.0]})
    assert study.orders["E"] == pytest.approx([math.nan, 2, 3, math.nan], nan_ok=True)
    assert [line.split() for line in str(study).splitlines()[:3]] == [
        ["J", "E", "order"],
        ["10", "9.000e+00", "-"],
        ["30", "1.000e+00", "2.00"],
    ]


@pytest.mark.parametrize(
    ("resolutions", "errors", "name"),
    [([0.5, 0.25], [2, 1], "resolutions"), ([1, 2], [1], "errors")],
)
def test_a_wrong_table_is_refused(resolutions, errors, name):
    with pytest.raises(dgtime.InputError, match=f"^{name}"):
        Convergence(resolutions, {"E": errors})


@pytest.mark.parametrize(("m", "grading"), [(0, 1), (1, 1), (2, 4)])
def test_a_finer_run_gives_the_errors_of_the_exact_solution(m, grading):
    problem, exact = bubble_problem(0.2)
    grids = [dgtime.Grid.graded(1, steps, grading, m) for steps in (3, 8)]
    estimated, true = study_in_time(problem, grids), study_in_time(problem, grids, exact)
    for norm, errors in true.errors.items():
        assert estimated.errors[norm] == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize(
    "grids", [[], [dgtime.Adaptive(1)], [dgtime.Grid.uniform(1, 4), dgtime.Grid.uniform(1, 2)]]
)
def test_grids_must_get_finer(grids):
    with pytest.raises(dgtime.InputError, match=r"^grids must"):
        study_in_time(bubble_problem(1)[0], grids)


def parabola(cells, degree, size=1.0, end=1.0):
    """t (x/size)², projected on a square of that size."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [size, size]], [cells, cells])
    space = fem.functionspace(square, ("Lagrange", degree))
    shape = fem.Function(fem.functionspace(square, ("Lagrange", 2)))
    shape.interpolate(lambda x: (x[0] / size) ** 2)
    return space_time_projection(space, dgtime.Grid.uniform(end, 1), [(float, shape)])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("size", [1e-8, pytest.param(1e5, marks=pytest.mark.slow)])
def test_runs_on_coarser_meshes_are_compared_exactly(size):
    """On these meshes R_h of x² is its interpolant, which errs by h²/√30, and h/√3 in H¹."""
    errors = compare_runs([parabola(cells, 1, size) for cells in (1, 4)], parabola(8, 2, size))
    for cells, level in zip((1, 4), errors, strict=True):
        assert level.E2 / size == pytest.approx(cells**-2 / math.sqrt(30), rel=1e-10)
        assert pytest.approx(1 / cells / math.sqrt(3), rel=1e-10) == level.H1


def test_a_reference_that_does_not_match_the_runs_is_refused():
    with pytest.raises(dgtime.InputError, match=r"^reference has a mesh that reaches outside"):
        compare_runs([parabola(2, 1)], parabola(4, 2, size=2.0))
    with pytest.raises(dgtime.InputError, match=r"^reference ends at t = 0\.5"):
        compare_runs([parabola(2, 1)], parabola(4, 2, end=0.5))


def test_the_manuals_example_runs():
    page = (Path(__file__).parents[2] / "docs/verification.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["study"].orders["E2"][-1] == pytest.approx(2, abs=0.15)
    assert names["study"].errors["E2"][-1] < 1e-5
    assert 0 < names["energy"] < 0.01
