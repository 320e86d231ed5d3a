"""Rayleigh quotients on a few sample functions, which tell how alike two sums of matrices are.

The samples are a smooth function, and the basis functions at which one matrix stands out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dgtime.parallel import total
from dgtime.spatial.operators import Operator, Operators
from dgtime.spatial.species import all_species
from dgtime.temporal.legendre import Array

TINY = 1e-300


@dataclass(frozen=True)
class Quotients:
    """`table[j, i]` is a_i(φ_j, φ_j)/‖φ_j‖², or its modulus if A_i is one of the operators.

    Exchange between species cancels on a slow mode, which no sample of one species shows. So
    `exchange[j, s, t, i]` is a_i between the parts of a sample in the species s and t.
    """

    table: Array
    signed: Array  # the table with the signs of growth
    exchange: Array

    def ratios(self, scales: Array, weights: Array) -> Array:
        """Σ scales_i A_i over Σ weights_i A_i on each sample: first the table's, then the rest."""
        with np.errstate(all="ignore"):
            ratios = np.abs(self.table @ scales / (self.table @ weights))
        if self.exchange.shape[1] == 1:
            return ratios
        try:
            quotient = np.linalg.solve(self.exchange @ weights, self.exchange @ scales)
            return np.append(ratios, np.abs(np.linalg.eigvals(quotient)))
        except np.linalg.LinAlgError:
            return np.append(ratios, np.inf)

    def condition(self, scales: Array, weights: Array) -> float:
        """The condition number of one sum, preconditioned by the other."""
        ratios = self.ratios(scales, weights)
        with np.errstate(all="ignore"):
            return float(np.fmax.reduce(ratios) / np.fmin.reduce(ratios))


class Samples:
    def __init__(self, operators: Operators, fixed: np.ndarray) -> None:
        self._operators, self._comm = operators, operators.comm
        self._free = np.ones(operators.layout.owned)
        self._free[fixed] = 0
        self.parts = _species_masks(operators)
        self.exchanges = np.array([item.block[0] != item.block[1] for item in operators.items])
        self._rough = np.zeros((len(operators.items), len(self._free)))
        for index in np.flatnonzero(~self.exchanges):
            self._rough[index] = _rough_quotients(operators.items[index], operators)
        self._nodes = self._where_a_form_stands_out()
        self._at_nodes = self._gathered(self._rough, self._nodes)
        self._is_rough = np.array([item.differentiates for item in operators.items])
        self.take_smooth(np.ones(len(self._free)), constant=True)

    def take_smooth(self, function: Array, constant: bool = False) -> None:
        """Make this the smooth sample. Where it vanishes in a species, a constant stands in."""
        norms = self._operators.norms
        pieces = self.parts * function
        pieces[norms(pieces) == 0] = self.parts[norms(pieces) == 0]
        self._smooth = pieces / norms(pieces)[:, None]
        smooth = self._energies([item.matrix for item in self._operators.items])
        if constant:
            smooth[:, :, self._is_rough] = 0
        signed = np.vstack([np.einsum("ssi->si", smooth), self._at_nodes])
        own = np.arange(len(pieces))
        smooth[own, own] = np.abs(smooth[own, own])
        # The same function with random signs at the nodes, alike for all species.
        means = total(self._comm, self._smooth**2 * self._operators.weights @ self._rough.T)
        rough = smooth.copy()
        rough[own, own] = np.where(self._is_rough, np.abs(means), smooth[own, own])
        self.quotients = Quotients(np.abs(signed), signed, np.array([smooth, rough]))

    def with_further(
        self, matrices: Sequence[PETSc.Mat], scales: Array, weights: Array
    ) -> Quotients:
        """The quotients with further matrices, also where the two sums are least alike."""
        operators = self._operators
        diagonals = np.empty((len(matrices), len(self._free)))
        for diagonal, matrix in zip(diagonals, matrices, strict=True):
            matrix.getDiagonal(operators.layout.scratch)
            diagonal[:] = operators.layout.scratch.array_r / operators.weights
        rough = np.vstack([np.abs(self._rough), diagonals])
        nodes, free = self._nodes, np.flatnonzero(self._free)
        if free.size:
            ratios = (np.abs(scales @ rough) / (np.abs(weights @ rough) + TINY))[free]
            nodes = np.append(nodes, free[[ratios.argmin(), ratios.argmax()]])
        energies = self._energies(matrices)
        exchange = np.concatenate([self.quotients.exchange, [energies, energies]], axis=-1)
        smooth = np.hstack([self.quotients.signed[: len(energies)], np.einsum("ssi->si", energies)])
        signed = np.vstack([smooth, self._gathered(np.vstack([self._rough, diagonals]), nodes)])
        table, count = signed.copy(), len(self._rough)
        table[:, :count] = np.abs(table[:, :count])
        return Quotients(table, signed, exchange)

    def _energies(self, matrices: Sequence[PETSc.Mat]) -> Array:
        apply, smooth = self._operators.layout.apply, self._smooth
        energies = [smooth @ apply(matrix.mult, smooth).T for matrix in matrices]
        return np.moveaxis(total(self._comm, energies), 0, -1)

    def _gathered(self, rough: Array, nodes: np.ndarray) -> Array:
        return np.vstack(self._comm.allgather(rough[:, nodes].T))

    def _where_a_form_stands_out(self) -> np.ndarray:
        shares = np.abs(self._rough)
        shares /= np.maximum(total(self._comm, shares.sum(axis=1)), TINY)[:, None]
        shares /= np.maximum(shares.sum(axis=0), TINY)
        nodes = [np.empty(0, dtype=int)]
        for part in self.parts * self._free:
            if (own := np.flatnonzero(part)).size:
                among = shares[:, own]
                nodes += [own[among.argmax(axis=1)], own[among.argmin(axis=1)]]
        return np.unique(np.concatenate(nodes))


def _species_masks(operators: Operators) -> Array:
    """Row s is 1 at the unknowns of the species s, and else 0."""
    every = all_species(operators.space)
    masks = np.zeros((len(every), operators.layout.owned))
    for mask, species in zip(masks, every, strict=True):
        mask[species.owned] = 1
    return masks


def _rough_quotients(item: Operator, operators: Operators) -> Array:
    """The quotient of each basis function. Drift has none, so the size of its row stands in."""
    if item.symmetric or not item.differentiates:
        return item.diagonal / operators.weights
    starts, _, values = item.matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(item.diagonal)), np.diff(starts))
    return np.bincount(rows, np.abs(values), len(item.diagonal)) / (2 * operators.weights)
