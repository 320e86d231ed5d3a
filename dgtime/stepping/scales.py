"""Each species on its own scale, so that a trace beside a bulk is as accurate as the bulk.

An interval is solved for U/unit, in which all species are about as large as the largest. That
changes only the terms that join two species, each by a number. Errors are weighted likewise.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgtime.loads.reaction import Reaction
from dgtime.spatial.operators import Operators
from dgtime.spatial.species import all_species
from dgtime.spatial.vectors import row_norms
from dgtime.stepping.equations import Equations
from dgtime.temporal.legendre import Array

SLACK = 8.0  # a unit is kept while it is within this factor of its species' share
LEAST_SHARE = 1e-100  # squares of smaller ones would underflow
# A species whose sources cancel is held to this share of what one of them would make of it. The
# other species' own errors leave nothing finer to be had.
CANCELLED = 1e-4


class Scales:
    """`sizes` holds each species' largest norm so far, or the norm that it is expected to reach."""

    def __init__(self, space: fem.FunctionSpace, operators: Operators, initial: Array) -> None:
        self._operators, self._species = operators, all_species(space)
        self.sizes = self._norms(initial[None])[:, 0]
        self._shares = np.ones(len(self.sizes))
        self._cancels = False
        self._set_units(self._shares)
        self.refit(initial[None])

    def _measured(self, coefficients: Array) -> Array:
        """Each species' norm on an interval: the larger of that of its mean and that at the end."""
        return self._norms(np.array([coefficients[0], coefficients.sum(axis=0)])).max(axis=1)

    def expect(self, coefficients: Array, trust: float = 1.0) -> None:
        """Let the species' sizes be at least this share of their norms on an interval."""
        self.sizes = np.maximum(self.sizes, trust * self._measured(coefficients))

    def refit(self, coefficients: Array, equations: Equations | None = None) -> bool:
        """Take the scales from `sizes` and this trial. True if it was solved in the wrong units."""
        measured = self._measured(coefficients)
        if equations and (self._cancels or self._units_for(measured) is not None):
            floors = measured * self._cancellation(coefficients, equations)
            self._cancels = self._cancels or bool((floors > measured).any())
            self.sizes = np.where(floors > measured, np.maximum(self.sizes, floors), self.sizes)
        units = self._units_for(measured)
        if units is not None:
            self._set_units(units)
        return units is not None

    def norms(self, rows: Array) -> Array:
        """Each row's largest norm among the species, as if all were of the largest's size."""
        return (self._norms(rows) / self._shares[:, None]).max(axis=0)

    def scaled(self, equations: Equations) -> Equations:
        """The equations for U/unit."""
        system, reaction, units = equations.system, equations.reaction, self.of_unknowns
        return Equations(
            replace(system, blocks=self.blocks(system.blocks)),
            equations.rhs / units,
            equations.lift / units,
            reaction and _ScaledReaction(reaction, units, self._operators),
            equations.guess / units,
        )

    def blocks(self, blocks: Array) -> Array:
        """The blocks of the system for U/unit."""
        tested, tried = np.array([item.block for item in self._operators.items]).T
        return blocks * (self.units[tried] / self.units[tested])[:, None, None]

    def _units_for(self, measured: Array) -> Array | None:
        """Sets the shares, and gives new units if the present ones are too far from them."""
        sizes = np.maximum(self.sizes, measured)
        if not 0 < sizes.max() < np.inf:
            return None
        self._shares = np.where(sizes > 0, np.maximum(sizes / sizes.max(), LEAST_SHARE), 1.0)
        wanted = np.where(sizes > 0, self._shares, self.units)
        if np.abs(np.log(wanted / self.units)).max() <= np.log(SLACK):
            return None
        return 2.0 ** np.round(np.log2(wanted))  # a power of two loses no digit

    def _cancellation(self, coefficients: Array, equations: Equations) -> Array:
        """For each species, CANCELLED times what the others feed it, over its own terms.

        If that is above 1, the species is a small difference, perhaps of nothing but round-off.
        """
        reaction, effects = equations.reaction, []
        whole = reaction.moments(coefficients) if reaction else 0
        for species in self._species:
            alone = np.zeros_like(coefficients)
            alone[:, species.owned] = coefficients[:, species.owned]
            effect = equations.system.apply(alone)
            if reaction:
                effect -= 2 * (whole - reaction.moments(coefficients - alone / 2))
            effect[:, equations.system.fixed] = 0
            effects.append(self._norms(np.nan_to_num(effect, posinf=0, neginf=0)).max(axis=1))
        own = np.diag(effects)
        fed = np.sum(effects - np.diag(own), axis=0)
        return np.divide(CANCELLED * fed, own, out=np.zeros(len(own)), where=own > 0)

    def _set_units(self, units: Array) -> None:
        self.units = units
        self.of_unknowns = np.empty(self._operators.layout.owned)
        for species, unit in zip(self._species, units, strict=True):
            self.of_unknowns[species.owned] = unit

    def _norms(self, rows: Array) -> Array:
        comm, weights = self._operators.comm, self._operators.weights
        return np.array(
            [row_norms(comm, rows[:, s.owned], weights[s.owned]) for s in self._species]
        )


class _ScaledReaction:
    """The reaction of the system for U/unit."""

    def __init__(self, reaction: Reaction, units: Array, operators: Operators) -> None:
        self._reaction, self._units = reaction, units
        self._left, self._right = operators.layout.vector(), operators.layout.vector()
        self._left.array_w[:], self._right.array_w[:] = 1 / units, units

    def __getattr__(self, name: str) -> Any:
        return getattr(self._reaction, name)

    def moments(self, coefficients: Array) -> Array:
        return self._reaction.moments(coefficients * self._units) / self._units

    def jacobian(self, coefficients: Array) -> list[tuple[Array, Array, PETSc.Mat]]:
        terms = self._reaction.jacobian(coefficients * self._units)
        for _, _, matrix in terms:
            matrix.diagonalScale(self._left, self._right)
        return terms
