"""What a checkpoint needs of a run."""

from dataclasses import dataclass
from typing import Any, Protocol

from dgtime.problem import Problem
from dgtime.temporal.legendre import Array


@dataclass(frozen=True)
class State:
    """A run between two steps: JSON values equal on all ranks, and rows of owned unknowns."""

    values: dict[str, Any]
    vectors: dict[str, Array]


@dataclass(frozen=True)
class Signature:
    """What must not change before a resume: `values` exactly, `numbers` up to round-off."""

    values: dict[str, Any]
    numbers: dict[str, list[float]]


class Resumable(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def time(self) -> float: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...

    def signature(self) -> Signature: ...
