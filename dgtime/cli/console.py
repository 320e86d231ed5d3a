"""What the user sees. Only rank 0 prints, also before MPI has started."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

# Set by the launchers of MPICH and Intel MPI, of Open MPI, and of PMIx.
RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")

_warnings: list[str] = []


def world() -> Any:
    """MPI.COMM_WORLD if MPI is loaded, else None. Loading it is too slow for `--help`."""
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def is_root() -> bool:
    if (comm := world()) is not None:
        return comm.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def is_terminal() -> bool:
    """Open MPI shows its ranks a terminal even when it writes to a log."""
    launched = any(name in os.environ for name in RANK_VARIABLES)
    return sys.stdout is not None and sys.stdout.isatty() and not launched


def warn_of_foreign_launcher() -> None:
    """Another MPI's mpirun starts copies that each take themselves for the only rank."""
    if world().size == 1 and any(os.environ.get(name, "1") != "1" for name in SIZE_VARIABLES):
        complain(
            "Warning: mpirun started several ranks, but this one is running alone."
            " Use the mpirun of the MPI that mpi4py uses: `python -m mpi4py --mpi-lib-version`."
        )


def say(text: str = "", end: str = "\n") -> None:
    """Print on rank 0."""
    if is_root():
        _write(sys.stdout, text + end)


def complain(text: str, from_any_rank: bool = False) -> None:
    """Print to the standard error of rank 0."""
    if from_any_rank or is_root():
        _write(sys.stderr, text + "\n")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, without the source line that raised it."""
    _warnings.clear()

    def show(message: Warning | str, *_origin: Any, **_options: Any) -> None:
        if str(message) not in _warnings:
            _warnings.append(str(message))
            complain(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def shown_warnings() -> list[str]:
    """What `plain_warnings` has shown in this command."""
    return list(_warnings)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # it was closed before the start
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # A closed pipe or a full log must not end a run.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
