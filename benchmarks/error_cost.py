"""What the error check costs, and what local refinement saves."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.report import Row, say
from dgtime.accuracy.levels import Levels
from dgtime.accuracy.refine import final_subject, refine
from dgtime.accuracy.subject import unknowns_of
from dgtime.case import load_case
from dgtime.case.examples import example_files, list_examples
from dgtime.cli.verdict import why_unchecked

TESTS = Path(__file__).parents[1] / "tests"
ROUNDS = 2  # after one that compiles the forms
TOLERANCE = 1e-4
# For each case: its file, and the settings that halve its cells so many times.
SINGULAR = {
    "L-shape": (TESTS / "accuracy/inputs/l_shape.toml", lambda n: f"mesh.refinements={3 + n}"),
    "point source": (TESTS / "cases/mesh_well.toml", lambda n: f"mesh.cells={16 * 2**n}"),
}


def seconds_of(case, *settings):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dgtime", "run", str(case), "--out", folder, *settings]
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


def check_cost(options):
    """The whole time of `dgtime run` for each example, with its error check and without."""
    for name in options.size(list(list_examples()), ["nerve_cable"]):
        path = example_files(name)[0]
        case = load_case(str(path))
        if why_unchecked(case) or "tolerance" in case.resolved["mesh"]:
            say(f"  {name} has no check to leave out")
            continue
        seconds_of(path)
        rounds = [
            (seconds_of(path), seconds_of(path, "--set=output.errors=false")) for _ in range(ROUNDS)
        ]
        checked, plain = np.min(rounds, axis=0)
        basis = f"{checked:.2f} s against {plain:.2f} s"
        yield Row(f"{name}, checked against unchecked", checked / plain, basis, at_most=1.5)


def refined(path, tolerance):
    levels = Levels(load_case(path))
    result = refine(levels, tolerance)
    return unknowns_of(final_subject(levels, result)[0]), result.values


def local_refinement(options):
    """The unknowns that mesh.tolerance takes, against halving every cell of the case's mesh."""
    tolerance, most = options.size(TOLERANCE, 1e-2), options.size(300_000, 5_000)
    for name, (path, halved) in SINGULAR.items():
        local, values = refined(path, tolerance)
        reference = refined(path, tolerance / 30)[1]
        sizes = abs(reference).max(axis=0)
        own_error, errors, unknowns = (abs(values - reference) / sizes).max(), [np.inf], 0
        while errors[-1] > tolerance and 4 * unknowns <= most:
            case = load_case(path, [halved(len(errors) - 1)])
            errors.append((abs(case.observables.follow(case.start())[1] - reference) / sizes).max())
            unknowns = unknowns_of(case)
            say(f"  {name}: {unknowns:,} uniform unknowns are off by {errors[-1]:.1e}")
        yield Row(
            f"{name}, unknowns of uniform over local refinement",
            unknowns / local,
            f"{unknowns:,} give {errors[-1]:.1e}; {local:,} give {own_error:.1e}",
            at_least=10,
            valid=bool(own_error <= tolerance),
            lower_bound=bool(errors[-1] > tolerance),
        )
