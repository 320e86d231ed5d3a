"""The entry point: run a command, and turn whatever ends it into a message and an exit code."""

import argparse
import gc
import importlib
import os
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from types import ModuleType, TracebackType
from typing import Any

from dgtime.cli.arguments import parse_arguments
from dgtime.cli.console import complain, plain_warnings, warn_of_foreign_launcher, world
from dgtime.cli.signals import reclaim_signals
from dgtime.environment import EnvironmentProblem, check_environment
from dgtime.errors import InputError, SolveError

DONE, FAILED, WRONG_INPUT = 0, 1, 2
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
SECONDS_TO_AWAIT_OTHER_RANKS = 10


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dgtime` with these arguments, and return its exit code."""
    try:
        arguments = parse_arguments(argv)
    except SystemExit as request:
        return int(request.code or DONE)
    _use_one_thread()
    sys.excepthook = _abort_on_bug
    try:
        with plain_warnings():
            with _uncollected() if argv is None else nullcontext():
                if arguments.command != "example":
                    check_environment()
                    reclaim_signals()
                    warn_of_foreign_launcher()
                command = importlib.import_module(f"dgtime.cli.{arguments.command}")
            return _execute(command, arguments)
    except EnvironmentProblem as problem:
        complain(str(problem))
    except KeyboardInterrupt:
        complain("Interrupted.")
        _abort_other_ranks(FAILED)
    return FAILED


@contextmanager
def _uncollected() -> Iterator[None]:
    """Imports make many objects that last, so searching them for cycles only wastes time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _execute(command: ModuleType, arguments: argparse.Namespace) -> int:
    # A communicator of its own cannot be confused with one in which other ranks still wait.
    comm = None if world() is None else world().Dup()
    try:
        command.execute(arguments)
    except (InputError, SolveError, OSError, MemoryError) as error:
        code = WRONG_INPUT if isinstance(error, InputError) else FAILED
        alone = comm is not None and not _all_arrive(comm)
        complain(_describe(error), from_any_rank=alone)
        if alone:
            _abort_other_ranks(code)
        return code
    finally:
        if comm is not None:
            comm.Free()
    return DONE


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        message = "The memory ran out. Use a coarser mesh, a lower degree or more machines."
    elif isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}."
    else:
        message = str(error)
    return "\n".join([message, *getattr(error, "__notes__", [])])


def _use_one_thread() -> None:
    """The ranks fill the cores already. BLAS reads these variables when it loads."""
    if not any(os.environ.get(name) for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def _all_arrive(comm: Any) -> bool:
    arrived = comm.Ibarrier()
    deadline = time.monotonic() + SECONDS_TO_AWAIT_OTHER_RANKS
    while not arrived.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _abort_on_bug(
    kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    complain("".join(traceback.format_exception(kind, error, trace)), from_any_rank=True)
    _abort_other_ranks(FAILED)


def _abort_other_ranks(code: int) -> None:
    """They would wait for this rank for ever."""
    if world() is not None and world().size > 1:
        time.sleep(0.2)  # an abort discards what mpirun has not yet passed on
        world().Abort(code)
