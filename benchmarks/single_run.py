"""One dgtime run in a process of its own, so that its peak memory is its own too.

The argument is JSON: the `kind` of problem and the fields of its setting, with either a tolerance
or steps and a grading.
Rank 0 prints the measurements as JSON.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dgtime
from benchmarks.model import Setting
from benchmarks.species import Species
from benchmarks.transport import Column

KINDS = {"box": Setting, "column": Column, "species": Species}


def peak_gigabytes():
    """The ranks' peak resident memory, added up. `getrusage` would count the parent's too."""
    lines = Path("/proc/self/status").read_text().splitlines()
    (kibibytes,) = (int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return MPI.COMM_WORLD.allreduce(kibibytes * 1024 / 1e9)


def solve(model, schedule):
    return dgtime.solve(model.problem(), schedule, save_at=model.setting.times).statistics


def measure(kind="box", tolerance=None, steps=None, grading=1, **fields):
    setting = KINDS[kind](**fields)
    end = setting.times[-1]
    solve(replace(setting, cells=4).model(), dgtime.Grid.uniform(end, 2))  # compiles the forms
    idle = peak_gigabytes()
    model = setting.model()
    if tolerance:
        schedule = dgtime.Adaptive(end, tolerance)
    else:
        schedule = dgtime.Grid.graded(end, steps, grading, degree=1)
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
