"""Collective operations. An exception on one rank alone would hang the others."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on any. The body must not be collective."""
    own = None
    try:
        yield
    except Exception as error:
        own = error
    errors = [error for error in comm.allgather(own) if error is not None]
    if errors:
        raise own or errors[0]


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Call `function` on rank 0. Its result, or its exception, reaches every rank."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = function()
    return comm.bcast(result)


def total(comm: MPI.Comm, values: Any, op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """The elementwise sum, or other reduction, of an array over all ranks."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def bounding_box(comm: MPI.Comm, points: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The lowest and highest coordinates of all ranks' points. A rank may have none."""
    lower = total(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    return lower, total(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
