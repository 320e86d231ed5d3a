"""The parts that compare dgtime with itself, each run in a new process."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from benchmarks.race import REPEAT_WITHIN_SECONDS, REPEATS
from benchmarks.report import Row, say

TOLERANCE = 1e-6


@cache
def measure(ranks=1, **request):
    """The fastest of a few runs of `single_run`."""
    command = [sys.executable, "-m", "benchmarks.single_run", json.dumps(request)]
    if ranks > 1:
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [launcher, "-n", str(ranks), *command]
    runs = []
    while len(runs) < REPEATS and sum(run["seconds"] for run in runs) < REPEAT_WITHIN_SECONDS:
        # os.environ lacks the variables that this process's own MPI has set, which upset mpirun.
        output = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=os.environ)
        runs.append(json.loads(output.splitlines()[-1]) | {"request": request})
    run = min(runs, key=lambda run: run["seconds"])
    if run["ranks"] != ranks:
        raise RuntimeError(f"{command[0]} does not belong to the MPI that mpi4py uses.")
    say(f"  {request}, ranks {ranks}: {run['seconds']:.3g} s, {run['peak_gigabytes']:.3g} GB")
    return run


def time_ratio(label, run, base, **target):
    basis = f"{run['seconds']:.3g} s against {base['seconds']:.3g} s"
    return Row(label, run["seconds"] / base["seconds"], basis, data=[run, base], **target)


def memory_ratio(label, run, base, **target):
    peak, base_peak = run["peak_gigabytes"], base["peak_gigabytes"]
    basis = f"{peak:.3g} GB against {base_peak:.3g} GB, with {base['idle_gigabytes']:.2g} GB idle"
    return Row(label, peak / base_peak, basis, data=[run, base], **target)


def fixed_grids(options):
    """The cost of the history, and of a graded grid, in 1,000 steps of degree 1."""
    request = {"cells": options.size(64, 8), "steps": options.size(1000, 100), "times": (1.0,)}
    uniform = measure(**request)
    heat = measure(**request, orders=(0, 0))
    graded = measure(**request, grading=4)
    yield time_ratio("1,000 uniform steps, against both orders 0", uniform, heat, at_most=1.3)
    yield time_ratio("1,000 steps with σ = 4, against uniform", graded, uniform, at_most=2)


def long_run(options):
    """20,000 uniform steps against 2,000."""
    request = {"cells": options.size(32, 8), "times": (1.0,)}
    short = measure(**request, steps=options.size(2_000, 50))
    long = measure(**request, steps=options.size(20_000, 500))
    yield time_ratio("20,000 steps against 2,000: time", long, short, at_most=12)
    yield memory_ratio("20,000 steps against 2,000: memory", long, short, at_most=1.25)


def tenfold(dimension, small_cells, large_cells):
    small = measure(cells=small_cells, dimension=dimension, tolerance=TOLERANCE)
    large = measure(cells=large_cells, dimension=dimension, tolerance=TOLERANCE)
    counts = " against ".join(f"{run['statistics']['unknowns']:,}" for run in (large, small))
    label = f"{counts} unknowns in {dimension}D"
    yield time_ratio(f"{label}: time", large, small, at_most=15)
    yield memory_ratio(f"{label}: memory", large, small, at_most=11)


def size_2d(options):
    """Ten times the unknowns in 2D, up to a million."""
    cells = options.size(501, 32)
    yield from tenfold(2, options.size(158, 10), cells)
    run = measure(cells=cells, dimension=2, tolerance=TOLERANCE)
    label = f"peak memory for {run['statistics']['unknowns']:,} unknowns in 2D, to 1e-6"
    basis = f"{run['seconds']:.3g} s"
    yield Row(label, run["peak_gigabytes"], basis, at_most=4, unit="GB", data=[run])


def size_3d(options):
    """Ten times the unknowns in 3D."""
    yield from tenfold(3, options.size(15, 3), options.size(33, 7))


def two_ranks(options):
    """Two ranks against one, in 3D."""
    request = {"cells": options.size(33, 7), "dimension": 3, "tolerance": TOLERANCE}
    one, two = measure(**request), measure(ranks=2, **request)
    label = f"speed-up on 2 ranks, {one['statistics']['unknowns']:,} unknowns in 3D"
    yield time_ratio(label, one, two, at_least=1.5)
