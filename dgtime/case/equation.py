"""A case's equations as a Problem."""

from collections.abc import Callable, Sequence
from typing import Any

import ufl

from dgtime.case.boundary import Boundary, Walls
from dgtime.case.entry import Table
from dgtime.case.equation_table import Unknown, unknowns
from dgtime.case.field import Field
from dgtime.case.forms import Forms
from dgtime.case.weak_form import Load, WeakForm
from dgtime.expressions.expression import Expression
from dgtime.problem import PointSource, Problem
from dgtime.wording import subkey


def build_walls(settings: Table, forms: Forms) -> Walls:
    axis = forms.symmetry.axis
    return Walls(
        [Boundary(forms.domain, own.boundary, own.boundary_key, axis) for own in unknowns(settings)]
    )


def build_problem(settings: Table, forms: Forms, walls: Walls) -> Problem:
    every = unknowns(settings)
    outlets = {
        name: walls.outlet(subkey("output.released", name), part)
        for name, part in settings["output"]["released"].items()
    }
    weak = [WeakForm(index, unknown, forms, walls) for index, unknown in enumerate(every)]
    loads = [load for form in weak for load in form.loads()]
    projections = [unknown.equation["projection"] for unknown in every]
    return Problem(
        forms.space,
        terms=[term for form in weak for term in form.terms()],
        initial=_initial(forms, every, "initial"),
        initial_rate=_initial(forms, every, "initial_rate"),
        source=_summed([load for load in loads if not load.needs_u]),
        reaction=_summed([load for load in loads if load.needs_u]),
        dirichlet=[condition for form in weak for condition in form.dirichlet()],
        point_sources=[
            _point_source(index, **source)
            for index, unknown in enumerate(every)
            for source in unknown.equation["point_sources"]
        ],
        projection=projections if len(every) > 1 else projections[0],
        outlets=outlets or None,
        species=forms.species,
    )


def _summed(loads: Sequence[Load]) -> Callable[..., ufl.Form] | None:
    return (lambda *symbols: sum(load.form(*symbols) for load in loads)) if loads else None


def _initial(forms: Forms, every: Sequence[Unknown], key: str) -> Any:
    def value(field: Field | None) -> Any:
        if field is None:
            return 0.0
        forms.check(field)
        return forms.field(field) if field.constant is None else field.constant

    values = [value(unknown.equation.get(key)) for unknown in every]
    return values if len(values) > 1 else values[0]


def _point_source(species: int, at: list[float], rate: Expression) -> PointSource:
    if rate.constant is not None:
        return PointSource(at, rate.constant, species)
    return PointSource(at, lambda t: rate.to_ufl({"t": t}), species)
