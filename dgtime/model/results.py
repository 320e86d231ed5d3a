"""What a run of a model gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from dgtime.solvers.statistics import Statistics
from dgtime.temporal.grid import Adaptive, Grid
from dgtime.temporal.legendre import Array
from dgtime.wording import listing, show, suggestion


@dataclass(frozen=True, eq=False, repr=False)
class Results(Mapping[str, Array]):
    """`results[name]` holds an observable's value at each of the `times`, the same on all ranks.

    `errors[name]` estimates each value's distance from the PDE's own, if the run was asked to.
    `parameters` has all the values that were used, and `statistics` tells what the run cost.
    """

    times: Array
    errors: dict[str, Array] | None
    parameters: dict[str, float]
    statistics: Statistics
    _values: dict[str, Array]
    _steps: Grid | Adaptive = field(kw_only=True)
    _refinements: int = field(kw_only=True)  # how many meshes the model had chosen by then

    # Mapping's own equality would ask for the truth of an array.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise KeyError(
                f"no observable is named {show(name)}.{suggestion(str(name), self._values)}"
                f" There are: {listing(self._values) or 'none'}."
            )
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return (
            f"<Results of {listing(self._values) or 'no observables'} at {len(self.times):,} times"
            f" from {self.times.min():g} to {self.times.max():g}>"
        )
