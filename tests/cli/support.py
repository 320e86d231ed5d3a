"""A small case, and readers of what a run writes."""

import csv
import json
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from dgtime.cli.main import main
from dgtime.parallel import on_root

COMM = MPI.COMM_WORLD
DGTIME = (sys.executable, "-m", "dgtime")
CASE = """
[mesh]
lower = [0]
upper = [1]
cells = [8]
degree = 8

[equation]
diffusion = [{ order = 0.2, coefficient = 1 }, { order = 0.8, coefficient = 1 }]
initial = "sin(pi*x)"

[time]
end = 1
steps = 40
grading = 2

[output]
probes = { middle = [0.5] }
integrals = { mass = "u" }
released = { left = "xmin" }
"""


def write_case(folder, text=CASE):
    path = folder / "case.toml"
    on_root(COMM, lambda: path.write_text(text, encoding="utf-8"))
    return path


def run_arguments(case, out, *settings, resume=False):
    flags = [f"--set={setting}" for setting in settings]
    return ["run", str(case), "--out", str(out), *flags, *["--resume"] * resume]


def run(case, out, *settings, resume=False):
    """The exit code of `dgtime run`, in this process."""
    return main(run_arguments(case, out, *settings, resume=resume))


def read_table(path):
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, dtype=float).reshape(-1, len(header))


def read_rows(out):
    return read_table(out / "observables.csv")[1]


def read_summary(out):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads((out / "summary.json").read_text(), parse_constant=refuse)


def read_frames(out):
    """The time and the file of each frame in the series."""
    frames = ElementTree.parse(out / "fields" / "u.pvd").iter("DataSet")
    return [(float(f.get("timestep")), out / "fields" / f.get("file")) for f in frames]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
