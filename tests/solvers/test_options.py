"""PETSc's options and failures: the tolerance holds, or the message names the cause."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from petsc4py import PETSc

import dgtime
from dgtime import Caputo, Grid, Problem, RiemannLiouville, Solver
from dgtime.spatial.solvers import SpatialSolver, check_factor
from dgtime.spatial.vectors import Layout, assemble_matrix, largest
from spaces import bump, distance, forms, function, interval, square

pytestmark = pytest.mark.filterwarnings("error")
GRID = Grid.graded(1, 4, 3, 2)
NO_ROWS = np.empty(0, dtype=PETSc.IntType)


@contextmanager
def in_database(**options):
    """Where PETSc puts what it reads from PETSC_OPTIONS."""
    database = PETSc.Options("dgtime_")
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def diffusion(space):
    return dgtime.subdiffusion(space, 0.2, 0.8, initial=bump(space))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options", [{"pc_type": "jacobi"}, {"pc_type": "gamg", "ksp_type": "bcgs"}]
)
def test_options_from_the_environment_keep_the_tolerance(options):
    problem, schedule = diffusion(square(16)), dgtime.Adaptive(1, 1e-6)
    exact = dgtime.solve(problem, dgtime.Adaptive(1, 1e-10), [0.01, 1])
    with in_database(**options):
        solution = dgtime.solve(problem, schedule, [0.01, 1])
    assert solution.statistics.solves > 3 * exact.statistics.solves
    assert max(distance(solution(t), exact(t)) for t in (0.01, 1)) < 1e-6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("linear", "key", "value"),
    [
        ("auto", "pc_type", "gamgg"),
        ("auto", "pc_factor_mat_solver_type", "mump"),
        ("auto", "ksp_type", "gmress"),
        ("auto", "ksp_max_it", "many"),
        ("direct", "pc_type", "jacobi"),
    ],
)
def test_a_wrong_value_is_refused(linear, key, value):
    with pytest.raises(dgtime.InputError, match=rf"^petsc_options .*{key}.* {value}"):
        dgtime.solve(diffusion(interval()), GRID, solver=Solver("fast", linear, {key: value}))
    assert not any(key.startswith("dgtime_") for key in PETSc.Options().getAll())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("key", ["pc_typ", "ksp_typ", "preconditioner"])
def test_a_misspelt_option_gets_one_warning(key):
    problem = diffusion(interval())
    with pytest.warns(RuntimeWarning, match=f"no effect: {key}\\.") as caught:
        dgtime.solve(problem, GRID, solver=Solver(petsc_options={key: "gamg"}))
    assert len(caught) == 1
    with in_database(**{key: "gamg"}), pytest.warns(RuntimeWarning, match=f"no effect: {key}"):
        dgtime.solve(problem, GRID)


@pytest.mark.parallel([1, 2])
def test_growth_in_one_half_does_not_end_a_multigrid_run():
    space = square(12)
    (mass, stiffness), rate = forms(space), function(space, lambda x: 400 * (x[0] - 0.45))
    weighted = rate * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    terms = [Caputo(1, mass), RiemannLiouville(0, stiffness), RiemannLiouville(0, weighted)]
    problem, grid = Problem(space, terms, bump(space)), Grid.uniform(1, 2, 1)
    solution = dgtime.solve(problem, grid, solver=Solver(petsc_options={"pc_type": "gamg"}))
    reference = dgtime.solve(problem, grid, solver=Solver(linear="direct"))(1)
    assert distance(solution(1), reference) < 1e-9 * largest(space.mesh.comm, reference.x.array)


@pytest.mark.parallel([1, 2])
def test_multigrid_hands_an_indefinite_matrix_on():
    space = square(12)
    matrix, stiffness = map(assemble_matrix, forms(space))
    matrix.scale(-3000)
    matrix.axpy(1, stiffness)
    layout = Layout(space)
    exact = bump(space).x.array[None, : layout.owned]
    rhs = layout.apply(matrix.mult, exact)
    solver = SpatialSolver(layout, 2, NO_ROWS, True, {"pc_type": "gamg"})
    solver.set_matrix(matrix)
    assert largest(layout.comm, solver.solve(rhs, 1e-12) - exact) < 1e-7


@pytest.mark.parallel([1, 2])
def test_every_rank_learns_why_one_failed_to_factorise():
    comm, reasons = MPI.COMM_WORLD, PETSc.PC.FailedReason
    reason = reasons.FACTOR_OUTMEMORY if comm.rank == comm.size - 1 else reasons.NOERROR
    pc = SimpleNamespace(getFailedReason=lambda: reason, getType=lambda: "ilu")
    with pytest.raises(dgtime.SolveError, match="ran out of memory"):
        check_factor(pc, comm)


def test_a_singular_matrix_is_called_singular():
    space = interval()
    solver = SpatialSolver(Layout(space), 1, NO_ROWS, True)
    matrix = assemble_matrix(forms(space)[0])
    matrix.zeroEntries()
    with pytest.raises(dgtime.SolveError, match="singular"):
        solver.set_matrix(matrix)


STARVED = """
import resource
from mpi4py import MPI
import dgtime
from spaces import bump, square

space = square(160)
problem = dgtime.subdiffusion(space, 0.2, 0.8, initial=bump(space))
run = dgtime.steps(problem, dgtime.Adaptive(1, 1e-6))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 80 * 2**20, -1))
try:
    next(run)
except Exception as error:
    print(type(error).__name__, error)
"""


@pytest.mark.slow
def test_a_factor_that_does_not_fit_in_memory_says_so(pytestconfig):
    folder = pytestconfig.rootpath / "tests"
    command = [sys.executable, "-c", f"import sys; sys.path.append({str(folder)!r}){STARVED}"]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True)
    assert "SolveError the linear solver ran out of memory (allow more" in output


@pytest.mark.slow
def test_the_command_keeps_the_tolerance_with_jacobi_from_the_environment(pytestconfig, tmp_path):
    case, settings = pytestconfig.rootpath / "benchmarks/race.toml", {"mesh.cells": 48}
    exact = dgtime.Model(case, settings).run()["centre"]
    settings |= {"time.tolerance": 1e-6, "output.errors": "false", "output.pictures": "false"}
    command = [sys.executable, "-m", "dgtime", "run", case, "--out", tmp_path]
    command += [f"--set={key}={value}" for key, value in settings.items()]
    environment = os.environ | {"PETSC_OPTIONS": "-dgtime_pc_type jacobi"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads((tmp_path / "summary.json").read_text())["solves"] > 500
    centre = np.loadtxt(tmp_path / "observables.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(centre, exact, rtol=0, atol=1e-6)
