"""The books of a run: no mass is lost to an inexact solve, and each outlet's share is tallied."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dgtime.loads.outlets import Outlet
from dgtime.loads.reaction import Rate
from dgtime.parallel import total
from dgtime.spatial.operators import Operators
from dgtime.spatial.species import Species
from dgtime.stepping.time_operators import Known
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, derivative_block, left_values


@dataclass(frozen=True)
class Terms:
    """B_i U + known_i for each form i, to which the matrices are still to be applied."""

    blocks: Array
    known: list[Known]
    rates: Sequence[Rate] = ()  # for the terms that have no fixed matrix

    def seen_by(self, functionals: Array, coefficients: Array) -> Array:
        """This rank's part of Σ_i functionals[i] · (B_i U + known_i), for each test degree."""
        result = np.einsum("ilk,ki->l", self.blocks, coefficients @ functionals.T)
        return result + sum(part.mixed(part.rows @ functionals[part.index]) for part in self.known)


class Conservation:
    """Shifts each species by the constant that makes its free unknowns' residuals sum to zero."""

    def __init__(self, operators: Operators, fixed: np.ndarray, species: Sequence[Species]) -> None:
        self._comm = operators.comm
        self._free = np.zeros((len(species), operators.layout.owned))
        for free, own in zip(self._free, species, strict=True):
            free[own.owned] = 1
        self._free[:, fixed] = 0
        self._sums = np.empty((len(species), len(operators.items), operators.layout.owned))
        for index, item in enumerate(operators.items):
            sums = operators.layout.apply(item.matrix.multTranspose, self._free)
            # Diffusion's columns sum to zero but for round-off, which a long step would amplify.
            self._sums[:, index] = np.where(np.abs(sums) < 1e-13 * np.abs(item.diagonal), 0, sums)
        self._responses = total(self._comm, self._sums @ self._free.T)

    def shift(self, terms: Terms, load: Array, coefficients: Array, units: ArrayLike = 1.0) -> None:
        """`units` are the species' relative sizes."""
        seen = [terms.seen_by(sums, coefficients) for sums in self._sums]
        defect = total(self._comm, self._free @ load.T - seen)
        response = np.einsum("aib,ilk->albk", self._responses, terms.blocks)
        sizes = np.repeat(np.broadcast_to(units, len(defect)), len(load))
        scaled = response.reshape(len(sizes), -1) * sizes / sizes[:, None]
        shifts = sizes * np.linalg.lstsq(scaled, defect.ravel() / sizes, rcond=None)[0]
        coefficients += shifts.reshape(defect.shape).T @ self._free


def released_series(
    outlet: Outlet,
    before: float,
    interval: Interval,
    terms: Terms,
    load: Array,
    coefficients: Array,
    change: Array,
) -> Array:
    """The amount released, as the DG solution of (amount)' = outflow from the amount `before`.

    The `terms` act on `change`, which differs from U's `coefficients` only in a wave.
    """
    outflow = terms.seen_by(outlet.functionals, change) + load @ outlet.share
    outflow = total(outlet.comm, outflow) - outlet.inflow(interval, coefficients, terms.rates)
    start = before * left_values(interval.degree)
    return np.linalg.solve(derivative_block(interval.degree), outflow + start)
