"""How a run is computed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dgtime.errors import InputError
from dgtime.temporal.grid import Adaptive, Grid

CHOICES = {"history": ("fast", "direct"), "linear": ("auto", "krylov", "direct")}


@dataclass(frozen=True)
class Solver:
    """The route to the same answer. `Solver("direct", "direct")` is the slow reference.

    history: "fast" is a sum of exponentials, "direct" the plain sum over all earlier intervals.
    linear: "auto" tries a subspace of earlier solutions before "krylov", which is preconditioned
        GMRES; "direct" factorises the assembled coupled matrix on every interval.
    petsc_options: `pc_*` set the solver in space, `ksp_*` GMRES, and `snes_*` Newton's method.
    """

    history: str = "fast"
    linear: str = "auto"
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError.about(
                    name, f"is {getattr(self, name)!r}, but must be one of {choices}."
                )
        if not isinstance(self.petsc_options, Mapping | None):
            raise InputError.about("petsc_options", 'must be a dict, such as {"pc_type": "gamg"}.')
        options = {key.lstrip("-"): value for key, value in (self.petsc_options or {}).items()}
        object.__setattr__(self, "petsc_options", options)


@dataclass(frozen=True)
class Accuracy:
    """The relative errors allowed in the history and the load. On a fixed grid, near round-off."""

    history: float = 1e-14
    load: float | None = None

    @classmethod
    def of(cls, schedule: Grid | Adaptive) -> "Accuracy":
        if isinstance(schedule, Grid):
            return cls()
        tolerance = schedule.tolerance
        # A kernel's error grows with t/τ, since the history cancels most of the own block.
        history = min(max(tolerance * 1e-3, 1e-15), 1e-8)
        return cls(history, load=tolerance * 0.1)
