"""Sums over the unknowns that share a cell: local sizes that do not vanish at a zero of u."""

import numpy as np

from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array


class Patches:
    def __init__(self, operators: Operators) -> None:
        self._layout = operators.layout
        self._neighbours = operators.mass.matrix.duplicate()
        starts, columns, values = self._neighbours.getValuesCSR()
        self._neighbours.setValuesCSR(starts, columns, np.ones_like(values))
        self._neighbours.assemble()
        ones = np.ones((1, self._layout.owned))
        volumes = operators.apply(operators.mass, ones)
        self._signs = np.sign(volumes[0])  # ∫ φ is negative for some basis functions
        self._counts, self._volumes = self._sums(np.vstack([ones, np.abs(volumes)]))

    def magnitude(self, values: Array) -> Array:
        """The mean of |u| near each unknown."""
        return self._sums(np.abs(values)[None])[0] / self._counts

    def density(self, load: Array) -> Array:
        """The mean of f near each unknown, from the load ∫ f φ."""
        return self._sums((self._signs * load)[None])[0] / self._volumes

    def load_magnitude(self, load: Array) -> Array:
        """The mean of |f| near each unknown, from the load ∫ f φ."""
        return self._sums(np.abs(load)[None])[0] / self._volumes

    def _sums(self, rows: Array) -> Array:
        return self._layout.apply(self._neighbours.mult, rows)
