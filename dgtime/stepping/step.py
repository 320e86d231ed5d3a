"""The solution on one interval."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dgtime.errors import InputError
from dgtime.parallel import total
from dgtime.spatial.vectors import as_function
from dgtime.stepping.coordinates import Coordinates
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, legendre_values


class Step:
    """U(t) = Σ_k coefficients[k] P_k(2 (t − start)/length − 1), with P_k the Legendre polynomials.

    A row of `coefficients` holds the unknowns that this rank owns.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        interval: Interval,
        start: float,
        coefficients: Array,
        released: Mapping[str, Array],
        coordinates: Coordinates | None = None,
    ) -> None:
        self._space, self._interval, self.released_series = space, interval, released
        self.start, self.end = start, interval.end
        self.length, self.degree = interval.length, interval.degree
        self._rows, self._coordinates = coefficients, coordinates

    @cached_property
    def coefficients(self) -> Array:
        """A run in a subspace's coordinates forms these only if they are asked for."""
        return self._coordinates.expanded(self._rows) if self._coordinates else self._rows

    def __call__(self, t: float, out: fem.Function | None = None) -> fem.Function:
        """U(t), in `out` if it is given. At `start` this is the limit from the right."""
        return as_function(self._space, self.basis(t)[0] @ self.coefficients, out)

    def released(self, t: float) -> dict[str, float]:
        """The amount that has left through each outlet from time 0 to t."""
        (basis,) = self.basis(t)
        return {name: float(basis @ series) for name, series in self.released_series.items()}

    def seen_by(self, functionals: Array) -> Array:
        """The Legendre coefficients of each row's product with U, as columns. Collective."""
        if self._coordinates:
            return self._rows @ self._coordinates.tested(functionals).T
        return total(self._space.mesh.comm, self._rows @ functionals.T)

    def __repr__(self) -> str:
        return f"<Step of degree {self.degree} {self._interval}>"

    def basis(self, times: ArrayLike) -> Array:
        """A row of the P_k for each time."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        for t in times[~((self.start <= times) & (times <= self.end))]:
            raise InputError(f"t is {t}, but this step goes from {self.start} to {self.end}.")
        interval = self._interval
        fractions = ((times - interval.origin) - interval.offset) / self.length
        return legendre_values(self.degree, np.where(times == self.end, 1, fractions.clip(0, 1)))
