"""Dirichlet conditions: which unknowns they fix, and to what."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dgtime.errors import InputError
from dgtime.loads.clock import Clock
from dgtime.loads.data import Data
from dgtime.loads.separation import ONE, holds
from dgtime.problem import Problem, species_index, symbolic_data
from dgtime.spatial.facets import Indices, checked_facets, exterior_facets, facet_dofs
from dgtime.spatial.jit import interpolant
from dgtime.spatial.species import Species, all_species
from dgtime.spatial.vectors import owned_count
from dgtime.temporal.legendre import Array


class Boundary:
    """`fixed` lists the owned unknowns that are prescribed, and `values` gives them in time."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._space, self._clock = problem.space, clock
        prescribed = list(self._prescribed(problem))
        winner = np.full(owned_count(problem.space), -1)
        for index, (dofs, _, _) in enumerate(prescribed):
            winner[dofs] = index
        self.fixed = np.flatnonzero(winner >= 0).astype(np.int32)
        self.count = int(clock.mesh.comm.allreduce(len(self.fixed)))
        self.values = Data("the boundary value", clock, len(self.fixed))
        for index, (_, species, value) in enumerate(prescribed):
            self._add(species, value, winner[self.fixed] == index)

    def _prescribed(self, problem: Problem) -> Iterator[tuple[Indices, Species | None, Any]]:
        """Unknowns with their species and value. DOLFINx's own conditions come with no species."""
        mesh, every = self._clock.mesh, all_species(self._space)
        everywhere = exterior_facets(mesh)
        if problem.dirichlet is None:
            for species in every:
                yield species.dofs[facet_dofs(species.space, everywhere)], species, ufl.as_ufl(0.0)
        values = symbolic_data(problem).boundary_values
        for index, (condition, value) in enumerate(
            zip(problem.dirichlet or (), values, strict=True)
        ):
            name = f"dirichlet[{index}]"
            if isinstance(condition, fem.DirichletBC):
                dofs, owned = condition.dof_indices()
                yield dofs[:owned], None, condition
                continue
            if not hasattr(condition, "facets"):
                raise InputError.about(
                    name, "must be a dgtime.Dirichlet, or made by fem.dirichletbc."
                )
            facets, chosen = checked_facets(f"{name}.facets", mesh, condition.facets), every
            if condition.species is not None:
                chosen = [every[species_index(problem, f"{name}.species", condition.species)]]
            for species in chosen:
                dofs = species.dofs[facet_dofs(species.space, facets)]
                yield dofs, species, species.part_of(value)

    def _add(self, species: Species | None, value: Any, here: NDArray[np.bool_]) -> None:
        if species is None:
            values = fem.Function(self._space).x.array.copy()
            value.set(values)
            self.values.add(ONE, np.where(here, values[self.fixed], 0))
            return
        separator = self._clock.separator
        for factor, rest in separator.expression(value):
            if holds(rest, separator.time):
                running = self._clock.running(factor * rest)
                self.values.add_sampler(self._sampler(species, running, here))
            elif isinstance(rest, ufl.classes.RealValue):
                self.values.add(factor, np.where(here, float(rest), 0.0))
            else:
                self.values.add(factor, self._sampler(species, rest, here)())

    def _sampler(
        self, species: Species, expression: Any, here: NDArray[np.bool_]
    ) -> Callable[[], Array]:
        space = species.space
        compiled, function = interpolant(expression, space), fem.Function(space)
        places = np.zeros(owned_count(self._space), dtype=np.int32)
        places[species.owned] = np.arange(len(species.owned))
        places = places[self.fixed]
        touching = np.isin(space.dofmap.list, places[here]).any(axis=1)
        cells = np.flatnonzero(touching).astype(np.int32)

        def sample() -> Array:
            function.interpolate(compiled, cells)
            return np.where(here, function.x.array[places], 0)

        return sample
