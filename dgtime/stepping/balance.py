"""The books of a run: no mass is lost to an inexact solve, and each outlet's share is tallied."""

from dataclasses import dataclass

import numpy as np

from dgtime.loads.outlets import Outlet
from dgtime.parallel import total
from dgtime.spatial.operators import Operators
from dgtime.stepping.time_operators import Known
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, derivative_block, left_values


@dataclass(frozen=True)
class Terms:
    """B_i U + known_i for each form i, to which the matrices are still to be applied."""

    blocks: Array
    known: list[Known]

    def seen_by(self, functionals: Array, coefficients: Array) -> Array:
        """This rank's part of Σ_i functionals[i] · (B_i U + known_i), for each test degree."""
        result = np.einsum("ilk,ki->l", self.blocks, coefficients @ functionals.T)
        return result + sum(part.mixed(part.rows @ functionals[part.index]) for part in self.known)


class Conservation:
    """Shifts U by the constant that makes the residuals of the free unknowns sum to zero."""

    def __init__(self, operators: Operators, fixed: np.ndarray) -> None:
        self._comm = operators.comm
        self._free = np.ones(operators.layout.owned)
        self._free[fixed] = 0
        self._sums = np.empty((len(operators.items), len(self._free)))
        for sums, item in zip(self._sums, operators.items, strict=True):
            sums[:] = operators.layout.apply(item.matrix.multTranspose, self._free[None])
            # Diffusion's columns sum to zero but for round-off, which a long step would amplify.
            sums[np.abs(sums) < 1e-13 * np.abs(item.diagonal)] = 0
        self._responses = total(self._comm, self._sums @ self._free)

    def shift(self, terms: Terms, load: Array, coefficients: Array) -> None:
        defect = total(self._comm, load @ self._free - terms.seen_by(self._sums, coefficients))
        response = np.tensordot(self._responses, terms.blocks, 1)
        coefficients += np.outer(np.linalg.lstsq(response, defect, rcond=None)[0], self._free)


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
    outflow = total(outlet.comm, outflow) - outlet.inflow(interval, coefficients)
    start = before * left_values(interval.degree)
    return np.linalg.solve(derivative_block(interval.degree), outflow + start)
