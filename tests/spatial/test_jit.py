import subprocess
import sys

SCRIPT = """
from mpi4py import MPI
import os, sys, cffi, ufl
from dolfinx import mesh
from dgtime.spatial.jit import compile_form, integrate
if sys.argv[1] == "killed":
    cffi.FFI.compile = lambda *arguments, **options: os._exit(9)
domain = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
print(integrate(compile_form(3 * ufl.dx(domain)), domain.comm))
"""


def test_a_run_killed_while_compiling_does_not_break_the_next(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def run(fate):
        command = [sys.executable, "-c", SCRIPT, fate]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)

    assert run("killed").returncode == 9
    assert list(tmp_path.rglob("*.c")) and not list(tmp_path.rglob("*.cached"))
    assert float(run("spared").stdout) == 3
