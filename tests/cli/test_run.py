"""What `dgtime run` writes, and what it leaves alone."""

import math
import shutil
import tracemalloc

import numpy as np
import pytest
from matplotlib.image import imread

import dgtime
from cli.support import (
    CASE,
    COMM,
    contents,
    read_frames,
    read_rows,
    read_summary,
    read_table,
    run,
    write_case,
)
from dgtime.case import load_case
from dgtime.cli.main import main
from dgtime.output.folder import claim_folder
from dgtime.output.recorder import Recorder


@pytest.mark.parallel([1, 2])
def test_run_writes_its_files_and_says_where(shared_path, monkeypatch, capsys, ranks):
    monkeypatch.chdir(shared_path)
    assert main(["run", write_case(shared_path).name]) == 0
    out, said = shared_path / "results" / "case", capsys.readouterr()
    assert said.err == ""
    for name in ("observables.csv", "summary.json", "observables.png", "solution.png"):
        assert (f"results/case/{name}" in said.out) == (COMM.rank == 0)
    assert ("step 40 of 40" in said.out) == (COMM.rank == 0)
    assert all(imread(out / name).std() > 0 for name in ("observables.png", "solution.png"))
    header, rows = read_table(out / "observables.csv")
    assert header == ["t", "middle", "mass", "left"]
    assert rows[:, 0].tolist() == dgtime.Grid.graded(1, 40, 2).nodes.tolist()
    np.testing.assert_allclose(rows[:, 2] + 2 * rows[:, 3], 2 / np.pi, atol=1e-10)
    summary = read_summary(out)
    expected = {"status": "finished", "ranks": ranks, "unknowns": 65, "steps": 40, "time": 1}
    expected |= {"rejected_steps": 0, "time_unknowns": 80, "projection": "ritz"}
    assert {key: summary[key] for key in expected} == expected
    assert min(summary["solves"], summary["factorisations"], summary["seconds"]) > 0
    assert summary["case"]["time"] == {"end": 1, "steps": 40, "grading": 2, "degree": 1}
    assert summary["versions"]["dgtime"] == dgtime.__version__
    assert summary["error_estimate"] is None
    assert "errors" not in summary


def test_rows_between_nodes_have_every_digit(tmp_path, no_pictures):
    path, settings = write_case(tmp_path), "output.times=[0.25, 0.011, 0, 0.012, 0.25]"
    assert run(path, tmp_path / "out", settings) == 0
    case = load_case(path, [settings])
    solution = dgtime.solve(case.problem, case.schedule, save_at=case.times)
    expected = [[t, solution.released(t)["left"]] for t in (0, 0.011, 0.012, 0.25)]
    assert read_rows(tmp_path / "out")[:, [0, 3]].tolist() == expected


@pytest.mark.parallel([1, 2])
def test_errors_are_measured_accurately_on_a_coarse_mesh(shared_path, no_pictures):
    settings = ["mesh.cells=[2]", "equation.initial=0", 'equation.exact="t*(3 - 4*t)*sin(3*pi*x)"']
    assert run(write_case(shared_path), shared_path, *settings, "output.times=[0.25]") == 0
    norm = math.sqrt(0.5)
    expected = {"l2_last": norm, "l2_last_time": 1, "l2_max": norm, "l2_max_time": 1}
    assert read_summary(shared_path)["errors"] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parallel([1, 2])
def test_nan_observable_ends_the_run_and_keeps_the_rest(shared_path, capsys):
    settings = 'output.integrals.mass="sqrt(0.26 - t)*u"', "output.fields=true"
    assert run(write_case(shared_path), shared_path, *settings) == 1
    cause = '"mass" is NaN at t = 0.275625'
    assert (cause in capsys.readouterr().err) == (COMM.rank == 0)
    assert read_rows(shared_path)[-1, 0] == read_frames(shared_path)[-1][0] == 0.25
    summary = read_summary(shared_path)
    assert summary["status"] == "failed"
    assert cause in summary["message"]
    assert (shared_path / "solution.png").exists()


def test_failed_step_keeps_what_was_computed(tmp_path, capsys):
    assert run(write_case(tmp_path), tmp_path, 'equation.source="sqrt(0.25 - t)"') == 1
    assert "NaN" in capsys.readouterr().err
    assert read_rows(tmp_path)[-1, 0] == read_summary(tmp_path)["time"] == 0.25


def test_failure_before_the_first_row_is_reported(tmp_path, capsys):
    assert run(write_case(tmp_path), tmp_path, 'output.integrals.mass="sqrt(-1 - t)*u"') == 1
    assert "is NaN at t = 0." in capsys.readouterr().err
    assert read_summary(tmp_path)["status"] == "failed"


def test_names_stay_text(tmp_path, capsys):
    names = ["=1+1", " @a", "-b;+c", 'd,"e"\nf', "$\\nonsense{$", "_g <&> 温度"]
    keys = [name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") for name in names]
    probes = ", ".join(f'"{key}" = [0.5]' for key in keys)
    assert run(write_case(tmp_path, CASE.replace("middle = [0.5]", probes)), tmp_path) == 0
    header = read_table(tmp_path / "observables.csv")[0]
    assert header[1:-2] == ["'=1+1", "' @a", "'-b;'+c", *names[3:]]
    assert list(read_summary(tmp_path)["case"]["output"]["probes"]) == names
    assert capsys.readouterr().err == ""


def test_case_without_observables_runs(tmp_path):
    assert run(write_case(tmp_path, CASE.partition("[output]")[0]), tmp_path) == 0
    assert read_rows(tmp_path).shape == (41, 1)


def test_recording_takes_no_more_memory_as_rows_add_up(tmp_path):
    case = load_case(write_case(tmp_path), ["time.steps=400"])
    steps = case.start()
    recorder = Recorder(tmp_path, steps, case.observables, exact=None, fields=True)
    recorder.begin()
    tracemalloc.start()
    for step in steps:
        recorder.record(step)
    kept = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/output/*")])
    tracemalloc.stop()
    assert len(kept.traces) < 200
    assert sum(trace.size for trace in kept.traces) < 30_000


@pytest.mark.parallel([1, 2])
def test_second_run_moves_only_its_own_earlier_files_aside(shared_path, no_pictures, capsys):
    case, out = write_case(shared_path), shared_path / "out"
    assert run(case, out, "output.fields=true", "time.steps=2") == 0
    first = contents(out)
    del first[".dgtime"]
    COMM.Barrier()
    mine = {"notes.txt": b"a", "fields/u_best.vtu": b"b", "earlier-1/summary.json": b"c"}
    for name, content in mine.items():
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_bytes(content)
    assert run(case, out, "time.steps=3") == 0
    assert (f"to {out / 'earlier-2'}" in capsys.readouterr().out) == (COMM.rank == 0)
    assert contents(out / "earlier-2") == first
    assert contents(out).items() >= mine.items()
    assert len(read_rows(out)) == 4


@pytest.mark.parametrize("name", ["observables.csv", "solution.png", "fields", "fields/u.pvd"])
@pytest.mark.parametrize("resume", [False, True])
def test_foreign_file_in_the_way_is_refused(tmp_path, capsys, name, resume):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_text("mine")
    assert run(write_case(tmp_path), tmp_path, "output.fields=true", resume=resume) == 2
    assert f"{path} is in the way" in capsys.readouterr().err
    assert path.read_text() == "mine"


def test_wrong_case_leaves_earlier_results_in_place(tmp_path, no_pictures):
    case, out = write_case(tmp_path), tmp_path / "out"
    run(case, out)
    before = contents(out)
    assert run(case, out, "output.probes.middle=[2]") == 2
    assert contents(out) == before


def test_file_for_a_folder_is_refused(tmp_path, capsys):
    case = write_case(tmp_path)
    assert run(case, case) == 2
    assert "it is a file" in capsys.readouterr().err


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("resume", [False, True])
def test_folder_in_use_is_refused(shared_path, monkeypatch, capsys, resume):
    monkeypatch.setattr("dgtime.output.folder.SECONDS_TO_AWAIT_LOCK", 0)
    with claim_folder(shared_path, ["observables.csv"], COMM):
        assert run(write_case(shared_path), shared_path, resume=resume) == 2
    assert ("in use by another run" in capsys.readouterr().err) == (COMM.rank == 0)


def test_commands_with_other_files_share_a_folder(tmp_path, no_pictures):
    with claim_folder(tmp_path, ["table_#.png"], COMM):
        shutil.copy(__file__, tmp_path / "table_3.png")
    assert run(write_case(tmp_path), tmp_path) == 0
    assert (tmp_path / "table_3.png").exists()
    with claim_folder(tmp_path, ["table_#.png"], COMM) as aside:
        assert list(contents(aside)) == ["table_3.png"]
