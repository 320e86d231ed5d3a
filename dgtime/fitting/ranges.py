"""The varied parameters, and the coordinates in which they all have a scale of about 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dgtime.temporal.legendre import Array

Mask = NDArray[np.bool_]

ON_BOUND = 1e-9  # in z. SciPy keeps its points 1e-10 inside the bounds.
LOGARITHMIC_RATIO = 30  # bounds this far apart show that the user thinks in decades
UNBOUNDED_REACH = 7.0  # in z: three decades, for other starts where there is no bound


@dataclass(frozen=True)
class Ranges:
    """Each parameter p is searched as z = asinh(p / knee).

    That is log p where the bounds exclude 0, and turns linear near 0 where they allow it.
    """

    names: list[str]
    lower: Array
    upper: Array
    start: Array

    @cached_property
    def knee(self) -> Array:
        nearest = np.minimum(abs(self.lower), abs(self.upper))
        width = self.upper - self.lower
        guess = np.where(self.start != 0, abs(self.start), np.where(width < np.inf, width / 100, 1))
        signed = (self.lower < 0) & (self.upper > 0)
        return np.select([signed, nearest == 0], [guess, guess / 10], nearest / 1000)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The bounds in z."""
        return self.to_search(self.lower), self.to_search(self.upper)

    @cached_property
    def logarithmic(self) -> Mask:
        """The parameters that are known to within a factor, rather than a difference."""
        return (self.lower > 0) & (self.upper >= LOGARITHMIC_RATIO * self.lower)

    def to_search(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.arcsinh(values / self.knee)

    def values(self, z: Array) -> Array:
        """The parameters at z. Those on a bound, or at the start, are that very number."""
        with np.errstate(over="ignore"):
            inside = self.knee * np.sinh(z)
        low, high = self.box
        places = [z <= low + ON_BOUND, z >= high - ON_BOUND, z == self.to_search(self.start)]
        return np.select(places, [self.lower, self.upper, self.start], inside)

    def named(self, z: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(z).tolist(), strict=True))

    def slopes(self, z: Array) -> Array:
        """dp/dz."""
        return self.knee * np.cosh(z)

    def at_bound(self, z: Array) -> Mask:
        values = self.values(z)
        return (values == self.lower) | (values == self.upper)

    def interval(self, z: Array, half_widths: Array) -> tuple[Array, Array]:
        """The ends of the intervals with these half-widths in z, within the bounds."""
        ends = [
            np.where(
                self.logarithmic,
                self.values(z + sign * half_widths),
                self.values(z) + sign * half_widths * self.slopes(z),
            )
            for sign in (-1, 1)
        ]
        return np.maximum(ends[0], self.lower), np.minimum(ends[1], self.upper)

    def scatter(self, count: int) -> Array:
        """A Latin hypercube of points in z, which is the same each time and on each rank."""
        random, centre = np.random.default_rng(0), self.to_search(self.start)
        low, high = self.box
        low = np.where(np.isfinite(low), low, centre - UNBOUNDED_REACH)
        high = np.where(np.isfinite(high), high, centre + UNBOUNDED_REACH)
        strata = np.column_stack([random.permutation(count) for _ in self.names])
        return low + (high - low) * (strata + 0.5) / count
