"""The parts that compare dgtime with itself, each run in a new process."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.report import Row, say
from benchmarks.species import COUPLINGS

TOLERANCE = 1e-6
ROOT = Path(__file__).parents[1]
RELEASE = "3026f98"  # the commit of release 0.1
ROUNDS, PATIENCE = 5, 15  # no further round starts after this many seconds


def fastest(*requests):
    """The fastest of a few runs of each. They take turns, so that a slow spell hits all alike."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < ROUNDS and time.perf_counter() - start < PATIENCE:
        rounds.append([run_once(**request) for request in requests])
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]


@contextmanager
def release():
    """A folder with release 0.1 and these benchmarks, or None without the history of git."""
    archive = subprocess.run(["git", "archive", RELEASE, "dgtime"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        say(f"Skipping release 0.1, since this checkout lacks the commit {RELEASE}.")
        yield None
        return
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")
        yield folder


def run_once(ranks=1, folder=ROOT, **request):
    command = [sys.executable, "-m", "benchmarks.single_run", json.dumps(request)]
    if ranks > 1:
        launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        command = [launcher, "-n", str(ranks), *command]
    # os.environ lacks the variables that this process's own MPI has set, which upset mpirun.
    output = subprocess.check_output(command, cwd=folder, env=os.environ)
    run = json.loads(output.splitlines()[-1]) | {"request": request}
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
    uniform, heat, graded = fastest(request, request | {"orders": (0, 0)}, request | {"grading": 4})
    yield time_ratio("1,000 uniform steps, against both orders 0", uniform, heat, at_most=1.3)
    yield time_ratio("1,000 steps with σ = 4, against uniform", graded, uniform, at_most=2)


def long_run(options):
    """20,000 uniform steps against 2,000."""
    request = {"cells": options.size(32, 8), "times": (1.0,)}
    steps = options.size(2_000, 50)
    short, long = fastest(request | {"steps": steps}, request | {"steps": 10 * steps})
    yield time_ratio("20,000 steps against 2,000: time", long, short, at_most=12)
    yield memory_ratio("20,000 steps against 2,000: memory", long, short, at_most=1.25)


def tenfold(dimension, small_cells, large_cells):
    request = {"dimension": dimension, "tolerance": TOLERANCE}
    small, large = fastest(request | {"cells": small_cells}, request | {"cells": large_cells})
    counts = " against ".join(f"{run['statistics']['unknowns']:,}" for run in (large, small))
    label = f"{counts} unknowns in {dimension}D"
    yield time_ratio(f"{label}: time", large, small, at_most=15)
    yield memory_ratio(f"{label}: memory", large, small, at_most=11)
    return large


def size_2d(options):
    """Ten times the unknowns in 2D, up to a million."""
    run = yield from tenfold(2, options.size(158, 10), options.size(501, 32))
    label = f"peak memory for {run['statistics']['unknowns']:,} unknowns in 2D, to 1e-6"
    basis = f"{run['seconds']:.3g} s"
    yield Row(label, run["peak_gigabytes"], basis, at_most=4, unit="GB", data=[run])


def size_3d(options):
    """Ten times the unknowns in 3D."""
    yield from tenfold(3, options.size(15, 3), options.size(33, 7))


def species(options):
    """Two linearly coupled species against one, on two meshes."""
    for cells in options.size((63, 200), (6,)):
        request = {"kind": "species", "cells": cells, "tolerance": TOLERANCE}
        one, *pairs = fastest(request, *(request | {"coupling": name} for name in COUPLINGS))
        for name, two in zip(COUPLINGS, pairs, strict=True):
            label = f"two species over one, {one['statistics']['unknowns']:,} unknowns each: {name}"
            yield time_ratio(label, two, one, at_most=4)


def two_ranks(options):
    """Two ranks against one, in 3D."""
    request = {"cells": options.size(33, 7), "dimension": 3, "tolerance": TOLERANCE}
    one, two = fastest(request, request | {"ranks": 2})
    label = f"speed-up on 2 ranks, {one['statistics']['unknowns']:,} unknowns in 3D"
    yield time_ratio(label, one, two, at_least=1.5)
