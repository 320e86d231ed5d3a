"""PETSc's options: dgtime's defaults, overridden by the user's from Python or PETSC_OPTIONS."""

import ctypes
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from dgtime.errors import InputError, SolveError

PREFIX = "dgtime_"
NO_MEMORY = 55  # PETSC_ERR_MEM


def with_environment(options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options. Those in PETSc's database, such as -dgtime_pc_type, come first."""
    stored = PETSc.Options().getAll()
    own = {key.removeprefix(PREFIX): stored[key] for key in stored if key.startswith(PREFIX)}
    return {**options, **own}


@contextmanager
def petsc_options(
    defaults: Mapping[str, Any],
    given: Mapping[str, Any] | None = None,
    comm: MPI.Comm | None = None,
) -> Iterator[None]:
    """Put options under dgtime's prefix for a while, and leave PETSc's database as it was.

    An error of PETSc's is blamed on the options that the user has `given`. With `comm`, the body
    is expected to read them all, and one that no rank reads gets a warning.
    """
    database, given = PETSc.Options(PREFIX), given or {}
    stored = with_environment({})
    added = {key: value for key, value in {**defaults, **given}.items() if key not in stored}
    try:
        for key, value in added.items():
            database[key] = value
        yield
        if comm is not None and given:
            _warn_of_unread(given, comm)
    except PETSc.Error as error:
        if error.ierr == NO_MEMORY:
            raise out_of_memory() from error
        if not given:
            raise SolveError(f"PETSc failed ({_cause(error)})") from error
        listed = ", ".join(f"{key} = {value}" for key, value in given.items())
        complaint = f"({listed}) cannot be used. PETSc says: {_cause(error)}."
        raise InputError.about("petsc_options", complaint) from error
    finally:
        for key in added:
            del database[key]


def out_of_memory() -> SolveError:
    return SolveError(
        "the linear solver ran out of memory (allow more, or use a coarser mesh, a lower degree, "
        "more machines or multigrid: PETSC_OPTIONS='-dgtime_pc_type gamg')"
    )


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def _cause(error: PETSc.Error) -> str:
    """The end of PETSc's report, after the stack of its own functions."""
    lines = [line.partition("] ")[2].strip(" .") for line in str(error).splitlines()[1:]]
    return next((line for line in reversed(lines) if line), f"error code {error.ierr}")


def _warn_of_unread(keys: Iterable[str], comm: MPI.Comm) -> None:
    unread = [key for key in keys if not comm.allreduce(_was_read(key), MPI.LOR)]
    if unread:
        warnings.warn(
            f"PETSc did not read these options, so they have no effect: {', '.join(unread)}. "
            "Check their spelling, and that they suit the solver.",
            RuntimeWarning,
            stacklevel=2,
        )


def _was_read(key: str) -> bool:
    """Debian 13's petsc4py lacks `Options.used`, so this calls the C function behind it."""
    read = ctypes.c_int(0)
    library = ctypes.CDLL(PETSc.__file__)
    library.PetscOptionsUsed(None, f"{PREFIX}{key}".encode(), ctypes.byref(read))
    return bool(read.value)
