"""Runs that are killed, stopped or out of disk, against the same runs unbroken."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from cli.support import (
    CASE,
    COMM,
    DGTIME,
    contents,
    read_frames,
    read_rows,
    read_summary,
    run,
    run_arguments,
    write_case,
)
from dgtime.cli.main import main
from dgtime.cli.run import Job
from dgtime.output.recorder import Recorder
from dgtime.parallel import on_root
from output.reader import read_frame, value_at_node

FIXED = ("output.fields=true", 'equation.exact="sin(pi*x)*t"')
ADAPTIVE = (*FIXED, "time.tolerance=1e-7", "output.times=[0, 1e-9, 1e-6, 1e-3, 0.1, 0.5, 1]")
DOOMED_RUN = Path(__file__).with_name("doomed_run.py")
slow = pytest.mark.slow

pytestmark = pytest.mark.usefixtures("no_pictures")


def assert_same_as_unbroken(case, out, settings):
    unbroken = out.with_name("unbroken")
    assert run(case, unbroken, *settings) == 0
    # Each adaptive run is within the tolerance of the truth, and the two are far closer.
    allowance = 1e-7 if settings == ADAPTIVE else 1e-9
    rows, expected = read_rows(out), read_rows(unbroken)
    assert rows[:, 0].tolist() == expected[:, 0].tolist()
    np.testing.assert_allclose(rows, expected, rtol=0, atol=allowance)
    summary = read_summary(out)
    assert summary["status"] == "finished"
    assert summary["errors"] == pytest.approx(read_summary(unbroken)["errors"], abs=allowance)
    frames = read_frames(out)
    assert [t for t, _ in frames] == expected[:, 0].tolist()
    middles = [value_at_node(read_frame(path), [0.5, 0, 0]) for _, path in frames]
    np.testing.assert_allclose(middles, expected[:, 1], rtol=0, atol=allowance)
    listed = "".join(path.read_text() for _, path in frames)
    assert [path for path in out.glob("fields/*.vtu") if path.name not in listed] == []
    assert list(out.glob("*.partial")) == []


@contextmanager
def signal_at_step(number, step):
    """Only the last rank gets the signal."""
    record = Recorder.record

    def record_and_signal(recorder, latest):
        record(recorder, latest)
        if recorder._run.statistics.steps == step and COMM.rank == COMM.size - 1:
            signal.raise_signal(number)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Recorder, "record", record_and_signal)
        yield


@pytest.fixture
def stopped(shared_path):
    """A case, and the folder of its run that stopped halfway."""
    case, out = write_case(shared_path), shared_path / "out"
    with signal_at_step(signal.SIGTERM, 20):
        assert run(case, out) == 1
    return case, out


@pytest.mark.parametrize(
    ("moment", "count", "settings", "before", "after"),
    [
        ("within_checkpoint", 5, FIXED, 2, 1),
        ("between_row_and_field", 24, FIXED, 1, 2),
        ("within_checkpoint", 3, ADAPTIVE, 2, 1),
        pytest.param("between_steps", 3, FIXED, 2, 1, marks=slow),
        pytest.param("between_steps", 39, FIXED, 3, 2, marks=slow),
        pytest.param("within_checkpoint", 1, FIXED, 1, 2, marks=slow),
        pytest.param("before_rename", 4, FIXED, 1, 3, marks=slow),
        pytest.param("before_pictures", 1, FIXED, 2, 1, marks=slow),
        pytest.param("between_steps", 14, ADAPTIVE, 1, 3, marks=slow),
    ],
    ids=lambda value: {FIXED: "fixed", ADAPTIVE: "adaptive"}.get(value),
)
def test_killed_run_resumes_on_other_ranks(
    tmp_path, mpirun, moment, count, settings, before, after
):
    case, out = write_case(tmp_path), tmp_path / "out"
    arguments = run_arguments(case, out, *settings)
    doomed = mpirun(before, sys.executable, DOOMED_RUN, moment, count, *arguments)
    assert subprocess.run(doomed, capture_output=True).returncode != 0
    assert read_summary(out)["status"] == "running"
    if moment in ("within_checkpoint", "before_rename"):
        assert (out / "checkpoint.dgtime.partial").exists()
    saved = (out / "checkpoint.dgtime").exists()
    assert saved == ((moment, count) not in [("between_steps", 3), ("within_checkpoint", 1)])
    if after == 1:
        assert main([*arguments, "--resume"]) == 0
    else:
        subprocess.run(mpirun(after, *DGTIME, *arguments, "--resume"), check=True)
    assert (out / "earlier-1").exists() != saved
    assert read_summary(out)["ranks"] == after
    assert_same_as_unbroken(case, out, settings)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("number", "settings"),
    [(signal.SIGTERM, FIXED), (signal.SIGINT, ADAPTIVE)],
    ids=["term", "int"],
)
def test_signal_to_one_rank_saves_and_stops_all(shared_path, capsys, number, settings):
    case, out = write_case(shared_path), shared_path / "out"
    handler = signal.getsignal(number)
    for step in (3, 17):
        with signal_at_step(number, step):
            assert run(case, out, *settings, resume=True) == 1
        summary = read_summary(out)
        assert (summary["status"], summary["steps"]) == ("stopped", step)
    message = capsys.readouterr().err
    assert (number.name in message and "--resume" in message) == (COMM.rank == 0)
    assert signal.getsignal(number) == handler
    assert run(case, out, *settings, resume=True) == 0
    assert_same_as_unbroken(case, out, settings)


@slow
@pytest.mark.parametrize("launched", [1, 2])
def test_signal_to_the_launcher_leaves_a_checkpoint(tmp_path, mpirun, launched):
    arguments = run_arguments(write_case(tmp_path), tmp_path, "time.steps=20000")
    with subprocess.Popen(mpirun(launched, *DGTIME, *arguments), stdout=subprocess.PIPE) as job:
        next(line for line in job.stdout if b"step 1 of" in line)
        # Open MPI's mpirun answers SIGTERM by killing the ranks.
        brusque = launched > 1 and MPI.get_vendor()[0] == "Open MPI"
        job.send_signal(signal.SIGUSR1 if brusque else signal.SIGTERM)
        job.communicate()
    assert job.returncode != 0
    summary = read_summary(tmp_path)
    assert summary["status"] == "stopped"
    with signal_at_step(signal.SIGTERM, summary["steps"] + 2):
        main([*arguments, "--resume"])
    assert len(read_rows(tmp_path)) == summary["steps"] + 3


@pytest.mark.slow
@pytest.mark.parametrize("nohup", [False, True])
def test_hangup_saves_and_stops_unless_it_is_ignored(tmp_path, nohup):
    script = f"""
import signal, sys
signal.signal(signal.SIGHUP, signal.{"SIG_IGN" if nohup else "SIG_DFL"})
from dgtime.cli.main import main
from dgtime.cli.progress import Progress
Progress.update = lambda *_: signal.raise_signal(signal.SIGHUP)
sys.exit(main())
"""
    arguments = run_arguments(write_case(tmp_path), tmp_path)
    result = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True)
    expected = (0, "finished") if nohup else (1, "stopped")
    assert (result.returncode, read_summary(tmp_path)["status"]) == expected


@pytest.mark.parallel([1, 2])
def test_stopped_run_of_format_1_still_resumes(shared_path):
    """Users keep such folders. Never write this one anew: a change of the state needs a reader."""
    folder = shared_path / "kept"
    on_root(COMM, lambda: shutil.copytree(Path(__file__).with_name("format_1"), folder))
    case, out, unbroken = folder / "case.toml", folder / "out", folder / "unbroken"
    assert run(case, out, resume=True) == run(case, unbroken) == 0
    assert not (out / "earlier-1").exists()
    np.testing.assert_allclose(read_rows(out), read_rows(unbroken), rtol=0, atol=1e-7)
    assert [t for t, _ in read_frames(out)] == [0.01, 0.5, 1]


def test_resumed_run_draws_the_same_times(stopped, monkeypatch):
    monkeypatch.undo()
    drawn = []
    monkeypatch.setattr(
        "dgtime.output.snapshots.draw_solution", lambda _, u, *rest: drawn.append(u)
    )
    case, out = stopped
    assert run(case, out, resume=True) == run(case, out.with_name("unbroken")) == 0
    resumed, unbroken = drawn
    assert list(resumed) == list(unbroken)
    assert len(resumed) == 6
    for t in resumed:
        np.testing.assert_allclose(resumed[t].x.array, unbroken[t].x.array, atol=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("time.steps=41", "time.steps was 40, and is now 41"),
        ("mesh.cells=[9]", "mesh.cells[0] was 8, and is now 9"),
        ("output.probes.other=[0.1]", "output.probes.other was not set"),
    ],
)
def test_changed_case_is_refused(stopped, capsys, setting, cause):
    case, out = stopped
    before = contents(out)
    assert run(case, out, setting, resume=True) == 2
    assert (cause in capsys.readouterr().err) == (COMM.rank == 0)
    assert contents(out) == before


def test_comments_and_the_time_between_checkpoints_may_change(stopped, capsys):
    case, out = stopped
    case.write_text(f"# A comment\n{CASE}checkpoint_seconds = 10\n")
    assert run(case, out, resume=True) == 0
    assert "Resuming" in capsys.readouterr().out


def test_changed_mesh_file_is_refused(tmp_path, capsys):
    main(["example", "photobleaching", "--out", str(tmp_path)])
    case, mesh = tmp_path / "photobleaching.toml", tmp_path / "cell.msh"
    with signal_at_step(signal.SIGTERM, 1):
        assert run(case, tmp_path) == 1
    mesh.write_bytes(mesh.read_bytes() + b"\n")
    assert run(case, tmp_path, resume=True) == 2
    assert "the contents of mesh.file, cell.msh, differ" in capsys.readouterr().err


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "cause"), [("checkpoint.dgtime", "is damaged"), ("observables.csv", "been changed")]
)
def test_damage_is_refused(stopped, capsys, name, cause):
    case, out = stopped
    if COMM.rank == 0:
        data = bytearray((out / name).read_bytes())
        data[-10] ^= 1
        (out / name).write_bytes(data)
    COMM.Barrier()
    before = contents(out)
    assert run(case, out, resume=True) == 2
    assert (cause in capsys.readouterr().err) == (COMM.rank == 0)
    assert contents(out) == before


def test_finished_run_is_left_as_it_is(tmp_path, capsys):
    case, out = write_case(tmp_path), tmp_path / "out"
    assert run(case, out, resume=True) == 0
    assert "no checkpoint" in capsys.readouterr().out
    before = contents(out)
    assert run(case, out, resume=True) == 0
    assert "has finished" in capsys.readouterr().out
    assert run(case, out, "time.end=2", resume=True) == 2
    assert contents(out) == before


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("owner", "method", "name"),
    [(Job, "_save", "checkpoint.dgtime"), (Recorder, "record", "observables.csv")],
    ids=["checkpoint", "row"],
)
def test_full_disk_leaves_the_last_checkpoint_good(shared_path, capsys, owner, method, name):
    """The limit on a file's size fails a write partway, as a full disk does."""
    case, out = write_case(shared_path), shared_path / "out"
    original, limits = getattr(owner, method), resource.getrlimit(resource.RLIMIT_FSIZE)

    def without_room(self, *arguments):
        if len(read_rows(out)) > 20:
            room = os.path.getsize(out / name) + (10 if method == "record" else -3000)
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            original(self, *arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, without_room)
        assert run(case, out, *FIXED, "output.checkpoint_seconds=0") == 1
    message = capsys.readouterr().err
    assert (f"{out / name}: File too large" in message) == (COMM.rank == 0)
    assert len(read_rows(out)) == 21
    assert run(case, out, *FIXED, resume=True) == 0
    assert not (out / "earlier-1").exists()
    assert_same_as_unbroken(case, out, FIXED)
