"""Every demo runs, and prints what its docstring says."""

import math
import re
import runpy
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

DEMOS = Path(__file__).parents[1] / "demos"


def tables(text):
    """Each run of lines that hold only numbers, as an array. A dash is NaN."""
    text = re.sub(r"(?<= )-(?=\s)", "nan", text)
    blocks = re.findall(r"(?:^(?: +(?:nan|[-+.\de]+))+\n)+", text, re.MULTILINE)
    return [np.loadtxt(block.splitlines()) for block in blocks]


def check_smooth_solution(text):
    """Against the paper's table 1."""
    published = [[1.43e-2, 7.56e-3, 3.95e-3], [3.02e-5, 7.20e-6, 1.71e-6]]
    for m, (table, errors) in enumerate(zip(tables(text), published, strict=True)):
        assert table[:, 1] == pytest.approx(errors, rel=5e-3)
        assert table[-1, 2] == pytest.approx(m + 1, abs=0.1)


def check_singular_solution(text):
    """Against the paper's tables 2 and 3, at J = 64."""
    published = [(8.75e-3, 0.62, 2.76e-3, 0.99), (8.10e-4, 0.60, 6.97e-7, 2.15)]
    for table, row in zip(tables(text), published, strict=True):
        assert table[-1, 1:5] == pytest.approx(row, rel=5e-3)


def check_graded_grids(text):
    """Against the paper's table 7, at J = 64."""
    assert re.findall(r"sigma = (.*)", text) == ["2", "3.2", "4"]
    published = [(1.71e-4, 0.98), (2.53e-5, 1.61), (1.26e-5, 1.93)]
    for table, row in zip(tables(text), published, strict=True):
        assert table[-1, 1:3] == pytest.approx(row, rel=5e-3)


def check_unit_square(text):
    (table,) = tables(text)
    times, mass, exact = table.T
    assert list(times) == [1e-6, 1e-4, 1e-2, 1, 100]
    assert mass == pytest.approx(exact, abs=1e-7)
    assert 1e-5 < mass[-1] < mass[0] < 4 / math.pi**2


def check_open_questions(text):
    for m, table in zip([2, 2, 2, 3, 3, 3], tables(text), strict=True):
        assert m + 0.9 < table[-1, 2] < m + 1.25
        assert table[-1, 1] < 0.03 / 64 ** (m + 1)


def check_exponential_convergence(text):
    (table,) = tables(text)
    _, unknowns, geometric, graded = table.T
    line = np.polyfit(np.sqrt(unknowns), np.log(geometric), 1)
    assert line[0] == pytest.approx(-1.3, abs=0.1)
    assert np.log(geometric) == pytest.approx(np.polyval(line, np.sqrt(unknowns)), abs=1)
    assert geometric[-1] < 1e-10 < 1e-7 < graded[-1]


@pytest.fixture(params=sorted(path.stem for path in DEMOS.glob("*.py")))
def demo(request):
    """The script and its check. A demo without a check fails here."""
    return DEMOS / f"{request.param}.py", globals()[f"check_{request.param}"]


@pytest.mark.slow
def test_demo(demo, capsys):
    script, check = demo
    runpy.run_path(str(script), run_name="__main__")
    check(capsys.readouterr().out)


@pytest.mark.slow
def test_demo_under_mpirun(demo, mpirun):
    script, check = demo
    command = mpirun(2, sys.executable, str(script))
    check(subprocess.run(command, capture_output=True, text=True, check=True, timeout=280).stdout)


@pytest.mark.parallel(2)
def test_only_one_rank_prints(capsys):
    runpy.run_path(str(DEMOS / "singular_solution.py"), run_name="__main__")
    printed = MPI.COMM_WORLD.allgather(capsys.readouterr().out)
    check_singular_solution("".join(printed))
