"""The default solver against dgtime's other choices, on a dozen kinds of problem."""

import math
import time
import tomllib
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI  # noqa: F401

import numpy as np

import dgtime
from benchmarks.report import Row, say
from benchmarks.rivals.convolution import OutOfTime
from dgtime.case import load_case

CASES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
SHARED = "time = { end = 1, tolerance = 1e-6 }\noutput.times = [0.01, 0.1, 1]\n"
ROUNDS = 3
HOPELESS = 1.5  # a choice is dropped once it takes this many times as long as the best so far
LARGEST_DIRECT = 2_000  # unknowns. Beyond them, one coupled factor takes longer than a whole run.


def choices(case):
    space = case.problem.space
    # Any option for PETSc turns the banded solver off. Only in 3D is a factor not the default.
    factor = {"pc_factor_mat_solver_type": "petsc"}
    if space.mesh.topology.dim == 3:
        factor = {"pc_type": "lu" if "advection" in case.document["equation"] else "cholesky"}
    found = {
        "default": dgtime.Solver(),
        "krylov": dgtime.Solver(linear="krylov"),
        "subspace with a factor": dgtime.Solver(petsc_options=factor),
        "subspace with multigrid": dgtime.Solver(petsc_options={"pc_type": "gamg"}),
    }
    if space.dofmap.index_map.size_global * space.dofmap.index_map_bs <= LARGEST_DIRECT:
        found["direct"] = dgtime.Solver(linear="direct")
    return found


def timed(case, solver, patience=math.inf):
    """The seconds of a run, and u at its end."""
    start = time.process_time()
    for step in dgtime.steps(case.problem, case.schedule, sample_at=case.times, solver=solver):
        if time.process_time() - start > patience:
            raise OutOfTime
        last = step
    return time.process_time() - start, last(last.end).x.array


def compare(case, rounds):
    """The least seconds of each choice that is not hopeless, and whether all agree."""
    solvers, seconds, agree = choices(case), {}, True
    expected = timed(case, solvers["default"])[1]  # compiles the forms
    for _ in range(rounds):
        for name, solver in solvers.items():
            best = math.inf if name == "default" else min(seconds.values())
            with suppress(OutOfTime):
                taken, values = timed(case, solver, HOPELESS * best)
                seconds[name] = min(taken, seconds.get(name, math.inf))
                agree &= np.allclose(values, expected, rtol=0, atol=1e-4 * abs(expected).max())
        solvers = {name: solvers[name] for name in seconds}
    return seconds, agree


def part(options, names=CASES):
    """The default solver over the best of dgtime's own choices, on a dozen problems."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "case.toml")
        path.write_text(SHARED, encoding="utf-8")
        for name in names:
            tables = CASES[name]
            cells = tables["mesh"]["cells"]
            mesh = tables["mesh"] | {"cells": options.size(cells, round(cells**0.6))}
            case = load_case(path, tables | {"mesh": mesh})
            seconds, agree = compare(case, options.size(ROUNDS, 1))
            basis = ", ".join(f"{key} {value:.3g} s" for key, value in seconds.items())
            say(f"  {name}: {basis}")
            ratio = seconds["default"] / min(seconds.values())
            label = f"the default solver over the best choice: {name}"
            yield Row(label, ratio, basis, at_most=1.25, valid=agree)
