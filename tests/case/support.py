"""Small cases for the tests, changed by overrides."""

import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from dgtime.case import load_case
from dgtime.errors import InputError
from dgtime.spatial.jit import compile_form, integrate
from dgtime.spatial.points import PointValues

COMM = MPI.COMM_WORLD
MESHES = Path(__file__).parents[1] / "meshes" / "files"

ROD = """\
# A rod, 1 µm long.
[parameters]
r = 0.5

[mesh]
lower = [0]
upper = [1]
cells = [8]

[equation]
diffusion = [{ order = 0.2, coefficient = 1 }, { order = 0.8, coefficient = 1 }]

[time]
end = 1
steps = 4
"""
SQUARE = ("mesh.lower=[0, 0]", "mesh.upper=[1, 1]", "mesh.cells=[4, 4]")


def on_file(name):
    return f"mesh.file='{MESHES / name}'"


def write(path, content):
    if COMM.rank == 0:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.barrier()
    return path


def load(folder, *overrides, text=ROD):
    return load_case(write(folder / "case.toml", text), overrides)


def refusal(folder, *overrides, text=ROD):
    """The message with which the case is refused, which must be one line and name the file."""
    with pytest.raises(InputError) as caught:
        load(folder, *overrides, text=text).start()
    message = str(caught.value)
    assert message.startswith(f"{folder / 'case.toml'}: ")
    assert "\n" not in message
    # Each rank may quote a value and a point from its own cells.
    assert len(set(COMM.allgather(re.sub(r"-?\d[\d.e-]*", "", message)))) == 1
    return message.partition("case.toml: ")[2]


def observe(case):
    """Each probe, integral and released amount at the output times, or else at the end."""
    times = list(case.times or [case.schedule.end])
    points = list(case.probes.values())
    probe = PointValues(case.problem.space, np.array(points)) if points else lambda u: []
    rows = []
    for step in case.start():
        while times and times[0] <= step.end:
            time = times.pop(0)
            u = step(time)
            row = dict(zip(case.probes, probe(u), strict=True)) | step.released(time)
            for name, integral in case.integrals.items():
                row[name] = integrate(compile_form(integral(time, u)), COMM)
            rows.append(row)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
