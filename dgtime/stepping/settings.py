"""How a run is computed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dgtime.errors import InputError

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
