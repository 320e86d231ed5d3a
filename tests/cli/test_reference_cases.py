"""`dgtime run` against the exact discrete solutions (grid_*) and the exact ones."""

import re
from pathlib import Path

import numpy as np
import pytest

from cli.support import read_rows, read_summary, read_table, run

CASES = Path(__file__).parents[1] / "cases"

pytestmark = pytest.mark.usefixtures("no_pictures")


def named(*patterns):
    cases = sorted(path for pattern in patterns for path in CASES.glob(pattern))
    return pytest.mark.parametrize("case", cases, ids=lambda path: path.stem)


def check(case, out):
    allowance = float(re.search(r"each value within (\S+)\.", case.read_text())[1])
    names, expected = read_table(case.with_suffix(".csv"))
    assert run(case, out, "output.errors=false") == 0
    header, rows = read_table(out / "observables.csv")
    assert header == names
    if case.stem.startswith("grid"):
        assert rows[0, 0] == 0
        rows = rows[1:]
    np.testing.assert_allclose(rows[:, 0], expected[:, 0], rtol=1e-13)
    np.testing.assert_allclose(rows[:, 1:], expected[:, 1:], rtol=0, atol=allowance)


@pytest.mark.parallel([1, 2, 3])
@named("grid_*.toml")
def test_fixed_grid_gives_the_exact_discrete_solution(case, shared_path, ranks):
    check(case, shared_path)
    assert read_summary(shared_path)["ranks"] == ranks


@pytest.mark.parallel([1, 2])
@named("model_*.toml")
def test_tolerance_gives_the_exact_solution(case, shared_path):
    check(case, shared_path)
    summary = read_summary(shared_path)
    assert 0 < summary["error_estimate"] <= summary["case"]["time"]["tolerance"]


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@named("memory_*.toml", "varying_*.toml", "species_*.toml", "shape_*.toml")
def test_a_model_gives_the_exact_solution(case, shared_path):
    check(case, shared_path)


@pytest.mark.parallel(3)
def test_fewer_cells_than_ranks(shared_path, monkeypatch):
    monkeypatch.undo()  # the pictures too must cope with ranks that have no cells
    case = CASES / "grid_irregular.toml"
    settings = "mesh.cells=[2]", "output.fields=true", "output.checkpoint_seconds=0"
    assert run(case, shared_path, *settings) == 0
    expected = read_table(case.with_suffix(".csv"))[1]
    np.testing.assert_allclose(read_rows(shared_path)[1:], expected, rtol=0, atol=1e-7)
    assert (shared_path / "solution.png").exists()
