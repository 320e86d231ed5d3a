"""Form compilation that survives a run killed in the middle of it.

FFCx marks a form as being compiled by creating its C file, and later runs wait for that file's
owner in vain. Here a compiler also holds a shared lock on the cache, which dies with it. Whoever
gets the lock alone knows that every unfinished file is stale.
"""

import fcntl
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

from dgtime.parallel import on_root
from dgtime.temporal.legendre import Array

PATIENCE_SECONDS = 300  # for another live run that compiles the same form


def compile_form(form: ufl.Form) -> Any:
    with _guarded_cache(form.ufl_domain().ufl_cargo().comm) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Array, mesh: Mesh) -> fem.Expression:
    with _guarded_cache(mesh.comm) as options:
        return fem.Expression(on_mesh(expression, mesh), points, mesh.comm, jit_options=options)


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
def _guarded_cache(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    folder = Path(jit.get_options()["cache_dir"]) / "dgtime"
    with ExitStack() as held:
        on_root(comm, lambda: _lock(folder, held))
        yield {"cache_dir": folder, "timeout": PATIENCE_SECONDS}


def _lock(folder: Path, held: ExitStack) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    lock = held.enter_context((folder / "lock").open("a"))
    with suppress(OSError):  # someone is compiling, or the file system has no locks
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _remove_unfinished(folder, folder.stat().st_mtime_ns)
    with suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_SH)


@cache
def _remove_unfinished(folder: Path, modified: int) -> None:
    """`modified` keys the cache, so that an unchanged folder is not read again."""
    names = {path.name for path in folder.iterdir()}
    for name in names:
        if name.endswith(".c") and f"{name}.cached" not in names:
            (folder / name).unlink(missing_ok=True)
