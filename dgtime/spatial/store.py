"""What one run has assembled or factorised, kept for the later runs of the same model.

A thing is found again by what it was made from: forms with the values of their Constants, arrays
by their entries. So a parameter renews just what depends on it, and nothing can be stale.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dgtime.spatial.jit import compile_form
from dgtime.spatial.vectors import assemble_vector
from dgtime.temporal.legendre import Array

T = TypeVar("T")

# Runs that a thing may lie unused. Differences for a Jacobian come back to the same point.
PATIENCE = 4

_open: ContextVar["Store | None"] = ContextVar("store", default=None)


@dataclass
class _Entry:
    thing: Any
    last_run: int


class Store:
    """The values of Functions and of mesh tags must not change while it is in use."""

    def __init__(self) -> None:
        self._entries: dict[tuple[Hashable, Hashable], _Entry] = {}
        self._runs = 0

    def begin_run(self) -> None:
        """Let go of what has lain unused for some runs."""
        self._runs += 1
        oldest = self._runs - PATIENCE
        self._entries = {key: e for key, e in self._entries.items() if e.last_run >= oldest}

    @contextmanager
    def open(self) -> Iterator[None]:
        """Have `remembered` use this store."""
        token = _open.set(self)
        try:
            yield
        finally:
            _open.reset(token)

    def get(
        self, kind: Hashable, key: Hashable, make: Callable[[], T], comm: MPI.Comm, alone: bool
    ) -> T:
        if not comm.allreduce((kind, key) in self._entries, MPI.LAND):
            if alone:
                self._entries = {k: e for k, e in self._entries.items() if k[0] != kind}
            self._entries[kind, key] = _Entry(make(), self._runs)
        entry = self._entries[kind, key]
        entry.last_run = self._runs
        thing: T = entry.thing
        return thing


def remembered(
    kind: str,
    space: fem.FunctionSpace,
    ingredients: Any,
    make: Callable[[], T],
    alone: bool = False,
) -> T:
    """`make()`, or what it gave for equal ingredients if a store is open. Collective.

    The result is shared, so do not change it. A large one is kept `alone` of its kind.
    """
    store = _open.get()
    if store is None:
        return make()
    key = _key(ingredients, space)
    return store.get((kind, _Itself(space)), key, make, space.mesh.comm, alone)


def assembled(form: ufl.Form, space: fem.FunctionSpace) -> Array:
    """The owned entries of a linear form whose Functions never change."""
    return remembered("vector", space, form, lambda: assemble_vector(compile_form(form), space))


class _Itself:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.thing is self.thing


def _key(value: Any, space: fem.FunctionSpace) -> Hashable:
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list | tuple):
        return tuple(_key(entry, space) for entry in value)
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
    if isinstance(value, ufl.core.expr.Expr):
        value = (ufl.inner(value, value) if value.ufl_shape else value) * ufl.dx(space.mesh)
    if not isinstance(value, ufl.Form):
        return _Itself(value)
    if value.empty():
        return ()
    tags = [integral.subdomain_data() for integral in value.integrals()]
    return (
        value.signature(),
        tuple(np.asarray(constant.value).tobytes() for constant in value.constants()),
        tuple(_Itself(function) for function in value.coefficients()),
        _key([(own.indices, own.values) for own in tags if own is not None], space),
    )
