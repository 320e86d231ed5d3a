"""What all commands share: help, exit codes, one voice, and no hang."""

import os
import resource
import subprocess
import sys
import warnings

import pytest

import dgtime
from cli.support import COMM, DGTIME, run, run_arguments, write_case
from dgtime.case.examples import list_examples
from dgtime.cli import main as entry
from dgtime.cli.main import main
from dgtime.cli.progress import Progress


def launch(command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["run", "-h"], ["example"]])
def test_quick_commands_import_nothing_heavy(arguments):
    result = launch([sys.executable, "-X", "importtime", "-m", "dgtime", *arguments])
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert "dgtime" in result.stdout
    assert "dgtime.cli.main" in imported
    assert not imported & {"numpy", "mpi4py", "dolfinx", "matplotlib"}


def test_version_is_printed_once_under_mpirun(mpirun):
    assert launch(mpirun(2, *DGTIME, "--version")).stdout == f"dgtime {dgtime.__version__}\n"


def test_wrong_flag_is_named_once_under_mpirun(mpirun):
    result = launch(mpirun(2, *DGTIME, "run", "case.toml", "--fast"))
    assert result.returncode == 2
    assert result.stderr.count("unrecognized arguments: --fast") == 1


@pytest.mark.parallel([1, 2])
def test_wrong_case_gets_exit_2_and_one_message(shared_path, capsys):
    assert run(write_case(shared_path), shared_path / "out", "time.stepz=3") == 2
    message = capsys.readouterr().err
    assert message.count("stepz") == (COMM.rank == 0)
    assert not (shared_path / "out").exists()


def test_unusable_environment_gets_its_remedy(monkeypatch, capsys):
    monkeypatch.setenv("CC", "no-such-compiler")
    assert main(["run", "case.toml"]) == 1
    assert capsys.readouterr().err.startswith('The C compiler "no-such-compiler" was not found')


@pytest.mark.parametrize(
    ("error", "text"), [("ZeroDivisionError('bug')", "Traceback"), ("MemoryError()", "memory")]
)
def test_error_on_one_rank_ends_the_job(mpirun, error, text):
    script = f"""
import sys
from mpi4py import MPI
import dgtime.cli.example, dgtime.cli.main

def execute(arguments):
    if MPI.COMM_WORLD.rank == 1:
        raise {error}
    MPI.COMM_WORLD.Barrier()

dgtime.cli.example.execute = execute
dgtime.cli.main.SECONDS_TO_AWAIT_OTHER_RANKS = 0.1
sys.exit(dgtime.cli.main.main(["example"]))
"""
    result = launch(mpirun(2, sys.executable, "-c", script))
    assert result.returncode != 0
    assert text in result.stderr


@pytest.mark.filterwarnings("always")
def test_warning_is_shown_once_and_plainly(monkeypatch, capsys):
    def execute(arguments):
        for _ in range(2):
            warnings.warn("The mesh is coarse.", stacklevel=1)

    monkeypatch.setattr("dgtime.cli.example.execute", execute)
    assert main(["example"]) == 0
    assert capsys.readouterr().err == "Warning: The mesh is coarse.\n"


@pytest.mark.parametrize(("given", "expected"), [(None, ["1", "1"]), ("4", ["4", None])])
def test_one_thread_unless_the_user_chose(monkeypatch, given, expected):
    for name in entry.THREAD_VARIABLES:
        monkeypatch.delenv(name)
    if given:
        monkeypatch.setenv("OMP_NUM_THREADS", given)
    main(["example"])
    assert [os.getenv("OMP_NUM_THREADS"), os.getenv("OPENBLAS_NUM_THREADS")] == expected


@pytest.mark.parametrize("launched", [False, True])
def test_progress_rewrites_its_line_only_on_a_real_terminal(monkeypatch, capsys, launched):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    if launched:
        monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "0")
    progress = Progress(end=1, steps=2)
    progress.update(1, 0.5)
    progress.update(2, 1)
    progress.close()
    shown = capsys.readouterr().out
    assert (shown.count("\r"), shown.count("\n")) == ((0, 2) if launched else (2, 1))


def test_closed_pipe_does_not_end_a_command(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*DGTIME, "example", "paper", "--out", tmp_path]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (0, b"")


@pytest.mark.slow
def test_closed_pipe_does_not_end_a_run(tmp_path):
    """Unlike `example`, a run loads PETSc, which takes SIGPIPE for a crash."""
    reader, writer = os.pipe()
    os.close(reader)
    command = [*DGTIME, *run_arguments(write_case(tmp_path), tmp_path)]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (0, b"")


def test_run_needs_no_standard_output(tmp_path, monkeypatch, no_pictures):
    monkeypatch.setattr(sys, "stdout", None)
    assert run(write_case(tmp_path), tmp_path) == 0


@pytest.mark.parallel([1, 2])
def test_launcher_of_another_mpi_is_pointed_out(monkeypatch, capsys, ranks):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert main(["run", "missing.toml"]) == 2
    assert ("running alone" in capsys.readouterr().err) == (ranks == 1)


def test_example_on_a_full_disk_leaves_no_half_file(tmp_path, capsys):
    arguments = ["example", "tablet", "--out", str(tmp_path)]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        code = main(arguments)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 1
    assert "tablet.msh: File too large" in capsys.readouterr().err
    assert main(arguments) == 0


def test_examples_are_listed(capsys):
    assert main(["example"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[:-2]] == list(list_examples())


def test_example_is_written_with_its_mesh_and_never_over_an_edit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "photobleaching"]) == main(["example", "photobleaching"]) == 0
    assert sorted(os.listdir()) == ["cell.geo", "cell.msh", "photobleaching.toml"]
    (tmp_path / "photobleaching.toml").write_text("mine")
    assert main(["example", "photobleaching"]) == 2
    assert "photobleaching.toml exists" in capsys.readouterr().err
    assert (tmp_path / "photobleaching.toml").read_text() == "mine"


def test_unknown_example_gets_the_nearest(capsys):
    assert main(["example", "tablets"]) == 2
    assert '"tablet"' in capsys.readouterr().err
