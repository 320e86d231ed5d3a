"""One dgtime run in a process of its own, so that its peak memory is its own too.

The argument is JSON: the fields of a `Setting`, with either a tolerance or steps and a grading.
Rank 0 prints the measurements as JSON.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dgtime
from benchmarks.model import Model, Setting


def peak_gigabytes():
    """The ranks' peak resident memory, added up. `getrusage` would count the parent's too."""
    lines = Path("/proc/self/status").read_text().splitlines()
    (kibibytes,) = (int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return MPI.COMM_WORLD.allreduce(kibibytes * 1024 / 1e9)


def solve(model, schedule):
    return dgtime.solve(model.problem(), schedule, save_at=model.setting.times).statistics


def measure(tolerance=None, steps=None, grading=1, **fields):
    setting = Setting(**fields)
    solve(Model(replace(setting, cells=4)), dgtime.Grid.uniform(1.0, 2))  # compiles the forms
    idle = peak_gigabytes()
    model = Model(setting)
    if tolerance:
        schedule = dgtime.Adaptive(1.0, tolerance)
    else:
        schedule = dgtime.Grid.graded(1.0, steps, grading, degree=1)
    MPI.COMM_WORLD.barrier()
    start = MPI.Wtime()
    statistics = solve(model, schedule)
    MPI.COMM_WORLD.barrier()
    return {
        "seconds": MPI.Wtime() - start,
        "peak_gigabytes": peak_gigabytes(),
        "idle_gigabytes": idle,
        "ranks": MPI.COMM_WORLD.size,
        "statistics": vars(statistics),
    }


if __name__ == "__main__":
    measurements = measure(**json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measurements))
