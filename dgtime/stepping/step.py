"""The solution on one interval."""

from collections.abc import Mapping

from dolfinx import fem

from dgtime.errors import InputError
from dgtime.spatial.vectors import as_function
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
    ) -> None:
        self._space, self._interval, self._released = space, interval, released
        self.start, self.end = start, interval.end
        self.length, self.degree = interval.length, interval.degree
        self.coefficients = coefficients

    def __call__(self, t: float, out: fem.Function | None = None) -> fem.Function:
        """U(t), in `out` if it is given. At `start` this is the limit from the right."""
        return as_function(self._space, self._basis(t) @ self.coefficients, out)

    def released(self, t: float) -> dict[str, float]:
        """The amount that has left through each outlet from time 0 to t."""
        basis = self._basis(t)
        return {name: float(basis @ series) for name, series in self._released.items()}

    def __repr__(self) -> str:
        return f"<Step of degree {self.degree} {self._interval}>"

    def _basis(self, t: float) -> Array:
        if not self.start <= t <= self.end:
            raise InputError(f"t is {t}, but this step goes from {self.start} to {self.end}.")
        interval = self._interval
        fraction = ((t - interval.origin) - interval.offset) / self.length
        return legendre_values(self.degree, 1 if t == self.end else min(max(fraction, 0), 1))[0]
