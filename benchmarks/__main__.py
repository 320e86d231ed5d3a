"""Measure dgtime against its targets, and print the figures as a Markdown table.

Run it on a quiet machine, without mpirun. The first run also computes the reference solutions.
"""

import os

# These are read when BLAS loads, so they precede the imports.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import platform
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import dolfinx
import threadpoolctl
from petsc4py import PETSc

import dgtime
from benchmarks import (
    against_rivals,
    choices,
    coverage,
    error_cost,
    error_sweep,
    fit_speed,
    many_runs,
    memory_cost,
    memory_sweep,
    scaling,
    tables,
    tolerance_sweep,
    whole_command,
)
from benchmarks.report import PAGE, RESULTS, markdown_table, publish, say, write_json


@dataclass(frozen=True)
class Options:
    quick: bool
    folder: Path

    def size(self, full, quick):
        return quick if self.quick else full


PARTS = {
    "race": against_rivals.main_race,
    "whole-command": whole_command.part,
    "lanczos": against_rivals.against_lanczos,
    "reaction": against_rivals.reaction,
    "column": against_rivals.column,
    "moving-source": against_rivals.moving_source,
    "first-order": against_rivals.first_order,
    "pycaputo": against_rivals.pycaputo,
    "work-precision": against_rivals.work_precision,
    "fixed-grids": scaling.fixed_grids,
    "long-run": scaling.long_run,
    "size-2d": scaling.size_2d,
    "size-3d": scaling.size_3d,
    "two-ranks": scaling.two_ranks,
    "fit-large": fit_speed.against_a_run,
    "fit-column": fit_speed.against_release_0_1,
    "coverage": coverage.white,
    "coverage-ar1": coverage.correlated,
    "many-runs": many_runs.part,
    "choices": choices.part,
    "species": scaling.species,
    "tables": tables.part,
    "tolerance": tolerance_sweep.part,
    "error-sweep": error_sweep.part,
    "error-cost": error_cost.check_cost,
    "refinement": error_cost.local_refinement,
    "memory-sweep": memory_sweep.part,
    "memory-cost": memory_cost.part,
}


def describe_machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    kernels = {library.get("architecture") for library in threadpoolctl.threadpool_info()}
    return {
        "processor": next(names, platform.machine()),
        "cores": os.cpu_count(),
        "BLAS kernels": ", ".join(sorted(kernels - {None})),
        "dgtime": dgtime.__version__,
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
    }


def parse_arguments():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:16}{part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to measure; all by default")
    parser.add_argument("--quick", action="store_true", help="check the harness on tiny problems")
    parser.add_argument(
        "--publish", action="store_true", help="run nothing, and put the last figures in the docs"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is named {min(unknown)}. The parts are: {', '.join(PARTS)}")
    if MPI.COMM_WORLD.size > 1:
        parser.error("run this without mpirun: it starts the ranks that it needs")
    return arguments


def main():
    arguments = parse_arguments()
    if arguments.publish:
        return publish(PAGE, RESULTS)
    options = Options(arguments.quick, RESULTS / "quick" if arguments.quick else RESULTS)
    options.folder.mkdir(parents=True, exist_ok=True)
    machine, table, failed = describe_machine(), [], []
    try:
        for name in arguments.parts or PARTS:
            say(f"{name}: {PARTS[name].__doc__}")
            start = time.perf_counter()
            try:
                rows = list(PARTS[name](options))
            except Exception:  # one part's failure should not cost the others' figures
                traceback.print_exc()
                failed.append(name)
                continue
            write_json(options.folder / f"{name}.json", rows, machine)
            table += rows
            say(f"{name} took {time.perf_counter() - start:.0f} s.\n")
    finally:
        if table:
            print(markdown_table(table), end="\n\n")
            print("; ".join(f"{key} {value}" for key, value in machine.items()))
            say(f"The details are in {options.folder}.")
    if options.quick:
        print("These problems were tiny: the figures and verdicts say nothing about the targets.")
    if failed:
        raise SystemExit(f"These parts failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
