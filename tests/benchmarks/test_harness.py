import subprocess
import sys

from mpi4py import MPI  # noqa: F401

import pytest

from benchmarks import race, reference
from benchmarks.model import Setting
from benchmarks.report import Row, publish, write_json
from benchmarks.tuning import BDF4, CONTOUR, fewest_steps


def test_search_finds_the_fewest_steps():
    assert fewest_steps(lambda n: n**-4.0, 36.5**-4, order=4) == 37


def test_search_predicts_long_runs_from_the_order():
    assert 10_000 <= fewest_steps(lambda n: 1 / n, 1e-4, order=1) <= 10_200


@pytest.mark.parametrize(("shared", "plan"), [(9, {(1, 2): 9}), (11, {(1,): 5, (2,): 5})])
def test_contour_takes_the_plan_with_fewer_nodes(shared, plan):
    def error(times, nodes):
        return 0 if nodes >= (5 if len(times) == 1 else shared) else 1

    assert CONTOUR.tune(error, (1, 2), target=0.5) == plan


@pytest.mark.parametrize(
    ("value", "fields", "verdict"),
    [
        (0.9, {"at_most": 1}, "met"),
        (1.1, {"at_most": 1}, "missed"),
        (0.9, {"at_most": 1, "valid": False}, "error too large"),
        (90, {"at_least": 100}, "missed"),
        (90, {"at_least": 100, "lower_bound": True}, "undecided"),
        (110, {"at_least": 100, "lower_bound": True}, "met"),
    ],
)
def test_verdict(value, fields, verdict):
    assert Row("measure", value, "basis", **fields).verdict == verdict


def test_a_rival_gets_as_many_tries_as_dgtime(monkeypatch, tmp_path):
    tries, best_time = [], race.best_time

    def counted(function, **settings):
        tries.append(settings["tries"])
        return best_time(function, **settings)

    monkeypatch.setattr(race, "best_time", counted)
    monkeypatch.setattr(reference, "FOLDER", tmp_path)
    contest = race.Race(Setting(8, dimension=1), tries=3)
    assert contest.time_dgtime(1e-5).valid
    assert sum(tries) == 3
    assert contest.time_rival(BDF4, 1e-5).valid
    assert sum(tries) == 6


def test_publishing_replaces_only_the_tables_that_have_new_figures(tmp_path):
    page, other = tmp_path / "page.md", "\nText.\n\n<!-- parts: other -->\n| kept |\n"
    page.write_text(f"<!-- parts: race -->\n| old |\n{other}", encoding="utf-8")
    write_json(tmp_path / "race.json", [Row("time", 2, "basis", at_most=1)], {})
    publish(page, tmp_path)
    text = page.read_text(encoding="utf-8")
    assert text.endswith(f"| time | ≤ 1 × | 2 × | missed | basis |\n{other}")
    assert "old" not in text


@pytest.mark.slow
def test_quick_run_reaches_every_target_error(pytestconfig):
    parts = ["race", "moving-source", "first-order", "two-ranks"]
    command = [sys.executable, "-m", "benchmarks", "--quick", *parts]
    table = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True)
    rows = [line.split(" | ") for line in table.splitlines() if line.startswith("| ")][2:]
    assert len(rows) == 6
    assert {row[3] for row in rows} <= {"met", "missed", "undecided"}
