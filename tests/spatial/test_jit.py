import fcntl
import itertools
import os
import subprocess
import sys
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dgtime.spatial import jit
from dgtime.spatial.jit import compile_form, integrate, interpolate

COMM = MPI.COMM_WORLD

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


def weighted(domain, *numbers):
    """a + b·x, which is the same form for all numbers and all intervals."""
    a, b = (fem.Constant(domain, float(number)) for number in numbers)
    return a * b / b + b * ufl.SpatialCoordinate(domain)[0]


@pytest.mark.parallel([1, 2])
def test_an_equal_form_is_loaded_once_and_has_its_own_constants_and_mesh(monkeypatch):
    def results(length, a, b):
        domain = mesh.create_interval(COMM, 4, [0, length])
        u = interpolate(weighted(domain, a, b), fem.functionspace(domain, ("Lagrange", 1)))
        x = u.function_space.tabulate_dof_coordinates()[:, 0]
        np.testing.assert_allclose(u.x.array, a + b * x)
        return integrate(compile_form(weighted(domain, a, b) * ufl.dx), COMM)

    results(1, 1, 1)
    monkeypatch.setattr(jit, "_ffcx_jit", None)
    for length, a, b in itertools.product([1, 2], range(1, 5), range(1, 5)):
        assert results(length, a, b) == pytest.approx(a * length + b * length**2 / 2)


def test_a_product_of_constants_has_one_signature_however_many_came_before():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    constants = [ufl.Constant(domain) for _ in range(1100)]
    forms = ((a * b + a) * ufl.dx for a, b in itertools.pairwise(constants))
    assert len({form.signature() for form in forms}) == 1


@pytest.mark.parallel(2)
def test_ranks_agree_though_one_has_compiled_the_form_alone():
    for comm in [MPI.COMM_SELF] * (COMM.rank == 1) + [COMM]:
        domain = mesh.create_unit_interval(comm, 4)
        assert integrate(compile_form(7 * ufl.dx(domain)), comm) == pytest.approx(7)


def test_a_read_only_cache_serves_what_it_has_and_is_left_as_it_is(tmp_path, monkeypatch):
    domain = mesh.create_unit_interval(COMM, 2)
    options = jit.jit.get_options
    monkeypatch.setattr(
        jit.jit, "get_options", lambda o=None: options(o or {"cache_dir": tmp_path})
    )

    def value(factor):
        monkeypatch.setattr(jit, "_LOADED", {})
        form = compile_form(factor * ufl.dx(domain))
        return integrate(form, COMM), any(form.code)

    assert value(3) == (3, True)
    (tmp_path / "dgtime" / "lock").unlink()
    before = sorted(tmp_path.rglob("*"))
    # Permissions do not bind root, who may be running the tests.
    monkeypatch.setattr(os, "access", lambda path, _: not str(path).startswith(str(tmp_path)))
    assert value(3) == (3, False)
    assert value(5) == (5, True)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_lock_is_shared_and_held_where_it_works_as_on_nfs(tmp_path, monkeypatch):
    """NFS makes flock a lock on the file's bytes, which depends on how the file was opened."""
    monkeypatch.setattr(fcntl, "flock", fcntl.lockf)

    def another_process_gets(kind):
        script = f"from fcntl import *; lockf(open('lock', 'a+'), LOCK_{kind} | LOCK_NB)"
        command = [sys.executable, "-S", "-c", script]
        return not subprocess.run(command, cwd=tmp_path, capture_output=True).returncode

    with ExitStack() as held:
        jit._lock(tmp_path, held)
        assert another_process_gets("SH")
        assert not another_process_gets("EX")
