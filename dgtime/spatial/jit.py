"""Form compilation that is done once, and survives a run killed in the middle of it.

FFCx marks a form as being compiled by creating its C file, and later runs wait for that file's
owner in vain. Here a compiler also holds a shared lock on the cache, which dies with it. Whoever
gets the lock alone knows that every unfinished file is stale.
"""

import atexit
import fcntl
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh
from ffcx.naming import compute_signature

from dgtime.parallel import on_root
from dgtime.temporal.legendre import Array

PATIENCE_SECONDS = 300  # for another live run that compiles the same form

_ffcx_jit = jit.ffcx_jit
_LOADED: dict[str, Any] = {}

# UFL orders the Constants in a sum or a product by their numbers as text, in which 10 comes before
# 9. Equal forms would then differ now and then, and compile anew. These numbers have equal lengths.
ufl.Constant._counter = itertools.count(10**12)


def compile_form(form: ufl.Form) -> Any:
    with _remembering():
        return fem.form(form)


def compile_expression(expression: Any, points: Array, mesh: Mesh) -> fem.Expression:
    with _remembering():
        return fem.Expression(on_mesh(expression, mesh), points, mesh.comm)


def integrate(functional: Any, comm: MPI.Comm) -> float:
    """The value of a compiled functional, summed over the ranks."""
    return float(comm.allreduce(fem.assemble_scalar(functional)))


def interpolate(expression: Any, space: fem.FunctionSpace) -> fem.Function:
    function = fem.Function(space)
    function.interpolate(interpolant(expression, space))
    function.x.scatter_forward()
    return function


def interpolant(expression: Any, space: fem.FunctionSpace) -> fem.Expression:
    """The expression compiled at the points where `space` interpolates."""
    return compile_expression(expression, space.element.basix_element.points, space.mesh)


def on_mesh(expression: Any, mesh: Mesh) -> Any:
    """A plain number as a Constant, which has a mesh and compiles once for all its values."""
    expression = ufl.as_ufl(expression)
    if ufl.domain.extract_domains(expression):
        return expression
    return fem.Constant(mesh, np.float64(float(expression)))


@contextmanager
def _remembering() -> Iterator[None]:
    """DOLFINx binds a form's own coefficients to whatever its `ffcx_jit` returns."""
    original, jit.ffcx_jit = jit.ffcx_jit, _compiled
    try:
        yield
    finally:
        jit.ffcx_jit = original


def _compiled(comm: MPI.Comm, subject: Any, form_compiler_options: Any, jit_options: Any) -> Any:
    """The code for a form, or for an expression and its points. It refers to no mesh."""
    key = compute_signature([subject], repr(form_compiler_options))
    # Ranks may have compiled other things on other communicators, and must all take one way.
    if not comm.allreduce(key in _LOADED, op=MPI.LAND):
        folder = _writable(Path(jit.get_options()["cache_dir"]) / "dgtime")
        with ExitStack() as held:
            on_root(comm, lambda: _lock(folder, held))
            options = {"cache_dir": folder, "timeout": PATIENCE_SECONDS}
            _LOADED[key] = _ffcx_jit(comm, subject, form_compiler_options, options)
    return _LOADED[key]


def _writable(folder: Path) -> Path:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK | os.X_OK) else _stand_in(folder)


@cache
def _stand_in(folder: Path) -> Path:
    """For a read-only cache: a folder of this process, with links to the finished forms."""
    temporary = Path(tempfile.mkdtemp(prefix="dgtime-forms-"))
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    with suppress(OSError):
        names = set(os.listdir(folder))
        for name in names:
            if name.partition(".")[0] + ".c.cached" in names and not name.endswith(".o"):
                (temporary / name).symlink_to(folder.absolute() / name)
    return temporary


def _lock(folder: Path, held: ExitStack) -> None:
    with suppress(OSError):  # the lock is another user's, or the file system has no locks
        # On NFS a shared lock needs a file that is open for reading, and a sole one for writing.
        lock = held.enter_context((folder / "lock").open("a+"))
        with suppress(OSError):  # someone is compiling
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _remove_unfinished(folder, folder.stat().st_mtime_ns)
        fcntl.flock(lock, fcntl.LOCK_SH)


@cache
def _remove_unfinished(folder: Path, modified: int) -> None:
    """`modified` keys the cache, so that an unchanged folder is not read again."""
    names = {path.name for path in folder.iterdir()}
    for name in names:
        if name.endswith(".c") and f"{name}.cached" not in names:
            (folder / name).unlink(missing_ok=True)
