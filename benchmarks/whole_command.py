"""The race by the user's clock: each program from its start to its exit."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.model import Setting
from benchmarks.race import Race
from benchmarks.report import Row, say
from benchmarks.scaling import ROOT
from benchmarks.tuning import BDF4

CASE = Path(__file__).with_name("race.toml")
ROUNDS = 3


def seconds(arguments):
    """Python may keep its bytecode, as it does for an installed package."""
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    command = [sys.executable, "-m", *map(str, arguments)]
    subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def part(options):
    """The whole `dgtime run` of the race, against a whole BDF4 script that draws nothing."""
    cells = options.size(128, 24)
    rival = Race(Setting(cells), tries=1).time_rival(BDF4, 1e-8)
    with TemporaryDirectory() as name:
        tables = [Path(name, table) for table in ("script.csv", "run/observables.csv")]
        request = {key: rival.details[key] for key in ("plan", "factorisation")}
        request |= {"cells": cells, "path": str(tables[0])}
        run = ["dgtime", "run", CASE, "--out", tables[1].parent, "--set", f"mesh.cells={cells}"]
        programs = [
            ["benchmarks.rivals.script", json.dumps(request)],
            run,
            [*run, "--set", "output.pictures=false"],
        ]
        rounds = []
        for _ in range(1 + options.size(ROUNDS, 1)):
            rounds.append([seconds(program) for program in programs])
            say(f"  {', '.join(f'{taken:.3g}' for taken in rounds[-1])} s")
        theirs, ours = (np.loadtxt(table, delimiter=",", skiprows=1) for table in tables)
    script, *runs = np.min(rounds[1:], axis=0).tolist()  # the first round compiles
    # The script interpolates u0 and the case projects it, so they differ by the mesh's error.
    valid = rival.valid and np.allclose(ours, theirs, rtol=(4 / cells) ** 3 * 10, atol=2e-8)
    for words, taken, target in zip(("with", "without"), runs, (1, 0.7), strict=True):
        label = f"the whole `dgtime run` over a whole BDF4 script, {words} pictures"
        basis = f"{taken:.3g} s against {script:.3g} s"
        yield Row(label, taken / script, basis, at_most=target, valid=valid, data=rounds)
