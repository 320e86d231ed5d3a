"""The flux through a set of facets, taken from the scheme itself so that the balance is exact.

Where u is prescribed, the flux is the residual of the equations that the condition replaced.
Elsewhere it is the equation's own boundary integrals, with the test function 1.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import meshtags

from dgtime.loads.boundary import Boundary
from dgtime.loads.clock import Clock
from dgtime.loads.data import form_load
from dgtime.loads.equation import Equation
from dgtime.loads.reaction import Rate, Reaction
from dgtime.loads.separation import Piece, SeparatedForm
from dgtime.parallel import total
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.facets import Indices, checked_facets, exterior_facets
from dgtime.spatial.jit import compile_form
from dgtime.spatial.operators import Operator, Operators
from dgtime.spatial.species import Species, all_species
from dgtime.spatial.store import remembered
from dgtime.spatial.vectors import as_function, assemble_vector, owned_count
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array
from dgtime.wording import column_names


def all_outlets(
    problem: Problem, equation: Equation, operators: Operators, boundary: Boundary, clock: Clock
) -> dict[str, "Outlet"]:
    """An outlet for each named set of facets and each species, by the name of its column."""
    outlets = {}
    for name, given in (problem.outlets or {}).items():
        facets = checked_facets(f"outlets[{name!r}]", clock.mesh, given)
        columns = column_names(name, problem.species)
        for column, species in zip(columns, all_species(problem.space), strict=True):
            outlets[column] = Outlet(facets, species, problem, equation, operators, boundary, clock)
    return outlets


class Outlet:
    """The outflow is Σ_i functionals[i] · (T_i U) + share · (the load) − (the inflow's load)."""

    def __init__(
        self,
        facets: Indices,
        species: Species,
        problem: Problem,
        equation: Equation,
        operators: Operators,
        boundary: Boundary,
        clock: Clock,
    ) -> None:
        self._space, self.comm = problem.space, operators.comm
        self._facets = facets
        self._species, places = species, [facets, boundary.fixed, species.index]
        self.share = remembered("share", self._space, places, lambda: self._share(boundary.fixed))
        self.functionals = np.array(
            [
                remembered(
                    "outflow",
                    self._space,
                    [places, item.matrix],
                    partial(self._outflow, operators, item),
                )
                for item in operators.items
            ]
        )
        load = self._on_these_facets(equation.load)
        self._inflow = form_load(self._space, load, clock)
        self._reaction = None
        if load.reactive:
            unknown, rates = symbolic_data(problem).unknown, [rate for _, rate in equation.rates]
            self._reaction = Reaction(self._space, load.reactive, unknown, clock, rates)

    def inflow(self, interval: Interval, coefficients: Array, rates: Sequence[Rate] = ()) -> Array:
        """∫ P_l (the source's boundary integrals on these facets) dt."""
        inflow, own = np.zeros(interval.degree + 1), self._species.owned
        if self._inflow:
            inflow += self._inflow.moments(interval)[:, own].sum(axis=1)
        if self._reaction:
            self._reaction.begin(interval, rates)
            inflow += self._reaction.moments(coefficients)[:, own].sum(axis=1)
        return total(self._space.mesh.comm, inflow)

    def _share(self, fixed: Indices) -> Array:
        species = self._species
        own = _share(species.space, self._facets, np.isin(species.owned, fixed).astype(float))
        return species.spread(own, owned_count(self._space))

    def _outflow(self, operators: Operators, item: Operator) -> Array:
        functional = -operators.layout.apply(item.matrix.multTranspose, self.share[None])[0]
        tested, tried = (all_species(self._space)[index] for index in item.block)
        wall = self._restricted(item.form)
        if tested.index == self._species.index and not wall.empty():
            test, trial = wall.arguments()
            one = as_function(tested.space, np.ones(len(tested.owned)))
            form = ufl.replace(wall, {test: one, trial: ufl.TestFunction(tried.space)})
            functional[tried.owned] += assemble_vector(compile_form(form), tried.space)
        return functional

    def _on_these_facets(self, load: SeparatedForm) -> SeparatedForm:
        def pieces(whole: list[Piece]) -> list[Piece]:
            restricted = ((factor, self._restricted(form)) for factor, form in whole)
            return [(factor, form) for factor, form in restricted if not form.empty()]

        moving = self._restricted(load.moving or ufl.Form([]))
        return SeparatedForm(
            pieces(load.fixed), None if moving.empty() else moving, pieces(load.reactive)
        )

    def _restricted(self, form: ufl.Form) -> ufl.Form:
        """The form's boundary integrals, on these facets alone."""
        mesh = self._space.mesh
        walls = form.integrals_by_type("exterior_facet")
        covered = []
        for integral in walls:
            tags, ids = integral.subdomain_data(), np.atleast_1d(integral.subdomain_id())
            tagged = (
                self._facets if ids[0] == "everywhere" else tags.indices[np.isin(tags.values, ids)]
            )
            covered.append(np.isin(self._facets, tagged))
        # A form takes one set of tags, so mark each facet with the integrals that it is in.
        marks = [tuple(np.flatnonzero(row).tolist()) for row in np.array(covered).T]
        kinds = sorted(set().union(*mesh.comm.allgather(set(marks))) - {()})
        if not kinds:
            return ufl.Form([])
        values = np.array([kinds.index(mark) + 1 if mark else 0 for mark in marks], dtype=np.int32)
        tags = meshtags(mesh, mesh.topology.dim - 1, self._facets, values)
        return ufl.Form(
            [
                walls[index].reconstruct(subdomain_id=number, subdomain_data=tags)
                for number, kind in enumerate(kinds, 1)
                for index in kind
            ]
        )


def _share(space: fem.FunctionSpace, facets: Indices, fixed: Array) -> Array:
    """The part of each fixed unknown's residual that belongs to these facets.

    An unknown on a corner is shared among the prescribed facets that meet there.
    """
    mesh = space.mesh
    is_fixed = as_function(space, fixed).x.array > 0
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension + 1, dimension)
    cells_of = mesh.topology.connectivity(dimension, dimension + 1)
    facets_of = mesh.topology.connectivity(dimension + 1, dimension)
    closures = np.array(space.element.basix_element.entity_closure_dofs[dimension])

    def count(among: Indices) -> Array:
        among = among[among < mesh.topology.index_map(dimension).size_local]
        cells = cells_of.array[cells_of.offsets[among]]
        local = (facets_of.array.reshape(-1, len(closures))[cells] == among[:, None]).argmax(axis=1)
        dofs = np.take_along_axis(space.dofmap.list[cells], closures[local], axis=1)
        counts = la.vector(space.dofmap.index_map)
        np.add.at(counts.array, dofs[is_fixed[dofs].all(axis=1)], 1)
        counts.scatter_reverse(la.InsertMode.add)
        return counts.array[: len(fixed)].copy()

    return count(facets) / np.maximum(count(np.union1d(facets, exterior_facets(mesh))), 1)
