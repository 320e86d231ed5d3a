"""What an install brings, and how make and the container script choose their route.

`make check-packaging` does the real installs. Here the scripts meet stand-ins for other programs.
"""

import os
import shutil
import subprocess
import tomllib
from fnmatch import fnmatch
from pathlib import Path

from mpi4py import MPI

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
TOOLS = "awk bash cat chown cksum dirname env grep id mkdir mktemp rm"


def test_plain_install_leaves_fenicsx_alone():
    names = [Requirement(line).name for line in PYPROJECT["project"]["dependencies"]]
    parts = ("dolfinx", "fenics", "petsc", "mpi")
    assert [name for name in names if any(part in name for part in parts)] == []


def test_every_bundled_file_is_package_data():
    patterns = ["*.py", "*.pyc", *PYPROJECT["tool"]["setuptools"]["package-data"]["*"]]
    names = [path.name for path in (ROOT / "dgtime").rglob("[!.]*") if path.is_file()]
    assert [name for name in names if not any(fnmatch(name, p) for p in patterns)] == []


@pytest.mark.parallel([2, 4])
def test_parallel_tests_get_their_ranks(ranks, shared_path):
    assert MPI.COMM_WORLD.allgather(shared_path) == [shared_path] * ranks


@pytest.fixture
def make(tmp_path):
    """Runs make in a copy of the scripts, on a machine with no Python and a stand-in for Docker."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    tools = tmp_path / "tools"
    tools.mkdir()
    for name in TOOLS.split():
        (tools / name).symlink_to(shutil.which(name))
    (tmp_path / "python").mkdir()
    (tmp_path / "python" / "sitecustomize.py").write_text("import os; os._exit(1)")

    def run(target, machine):
        stand_ins = {
            "uname": f'[ "$1" = -s ] && echo Linux || echo {machine}',
            "getconf": "echo glibc 2.36",
            "docker": 'echo docker "$@"',
        }
        for name, body in stand_ins.items():
            (tools / name).write_text(f"#!/bin/sh\n{body}\n")
            (tools / name).chmod(0o755)
        variables = {"PATH": tools, "HOME": tmp_path, "PYTHONPATH": tmp_path / "python"}
        command = [shutil.which("make"), target]
        return subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)

    return run


def test_demo_goes_through_the_container_where_no_wheel_exists(make, tmp_path):
    result = make("demo", "aarch64")
    assert result.returncode == 0
    assert "does not exist for this platform (Linux aarch64)" in result.stdout
    mount = f"--user {os.getuid()}:{os.getgid()} --volume {tmp_path}/results:"
    assert mount in result.stdout
    assert result.stdout.endswith("scripts/demo.sh\n")


def test_tests_go_through_the_container_where_no_wheel_exists(make):
    last_command = make("test", "aarch64").stdout.splitlines()[-1]
    assert last_command.startswith("docker run")
    assert "pytest" in last_command


def test_setup_says_what_to_do_without_a_python(make):
    result = make("demo", "x86_64")
    assert result.returncode != 0
    assert "uv python install 3.12" in result.stderr
    assert "docker" not in result.stdout
