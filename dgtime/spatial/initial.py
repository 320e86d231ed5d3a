"""The initial value on the whole space: each species is projected by itself."""

from dataclasses import replace

import numpy as np
import ufl

from dgtime.errors import SolveError
from dgtime.problem import Problem, projections, symbolic_data
from dgtime.spatial.facets import Indices
from dgtime.spatial.operators import Operators
from dgtime.spatial.projection import interpolated_initial, project_initial
from dgtime.spatial.species import Species, all_species
from dgtime.spatial.vectors import owned_count
from dgtime.temporal.legendre import Array
from dgtime.terms import Caputo


def initial_value(
    problem: Problem, operators: Operators, fixed: Indices, prescribed: Array
) -> tuple[Array, str]:
    """The owned values of the projected u0, and "ritz" if R_h served for all of it, else "l2"."""
    if not problem.space.num_sub_spaces:
        return project_initial(problem, operators, fixed, prescribed)
    whole, on_boundary = np.empty(operators.layout.owned), np.full(operators.layout.owned, np.nan)
    on_boundary[fixed] = prescribed
    used = set()
    for species in all_species(problem.space):
        alone = _alone(species, problem, operators)
        own = np.flatnonzero(np.isin(species.owned, fixed)).astype(np.int32)
        whole[species.owned], projection = project_initial(
            alone, Operators(alone), own, on_boundary[species.owned[own]]
        )
        used.add(projection)
    return whole, "l2" if "l2" in used else "ritz"


def initial_rate(problem: Problem, operators: Operators) -> Array:
    """Its L2 projection. The equation takes it only in products with the test functions."""
    as_value = replace(problem, initial=problem.initial_rate, projection="l2")
    try:
        return initial_value(as_value, operators, np.empty(0, dtype=np.int32), np.empty(0))[0]
    except SolveError as error:
        raise SolveError(str(error).replace("initial value", "initial rate")) from None


def initial_at_nodes(problem: Problem) -> Array:
    """u0 at the owned nodes."""
    whole = np.empty(owned_count(problem.space))
    for species in all_species(problem.space):
        initial = species.part_of(symbolic_data(problem).initial)
        whole[species.owned] = interpolated_initial(initial, species.space)
    return whole


def _alone(species: Species, problem: Problem, operators: Operators) -> Problem:
    """As much of one species' problem as its projection needs: u0, and the storage."""
    space = species.space
    storage = [
        replace(term, form=item.form)
        for item in operators.items
        for term in item.terms
        if term.acts_on_change and item.block == (species.index, species.index)
    ]
    mass = Caputo(1, ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
    initial = species.part_of(symbolic_data(problem).initial)
    return Problem(
        space, storage or [mass], initial, projection=projections(problem)[species.index]
    )
