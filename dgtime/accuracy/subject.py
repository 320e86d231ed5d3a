"""What the estimates need of a problem: that it can be built again, and run."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol

from dgtime.meshes.domain import Domain
from dgtime.observables import Integral, Observables
from dgtime.problem import Problem
from dgtime.stepping.run import Run
from dgtime.temporal.grid import Adaptive, Grid


class Subject(Protocol):
    """A frozen dataclass, such as a Case, whose `schedule` and `times` may be replaced."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def domain(self) -> Domain: ...
    @property
    def problem(self) -> Problem: ...
    @property
    def schedule(self) -> Grid | Adaptive: ...
    @property
    def times(self) -> tuple[float, ...] | None: ...
    @property
    def probes(self) -> Mapping[str, Sequence[float]]: ...
    @property
    def integrals(self) -> Mapping[str, Integral]: ...
    @property
    def observables(self) -> Observables: ...
    def on(self, domain: Domain | None = None, degree: int | None = None) -> Any: ...
    def start(self) -> Run: ...


def degree_of(subject: Subject) -> int:
    return int(subject.problem.space.ufl_element().degree)


def unknowns_of(subject: Subject) -> int:
    dofmap = subject.problem.space.dofmap
    return int(dofmap.index_map.size_global * dofmap.index_map_bs)
