"""The weak form of Σ c ∂t^a u + div q + Σ μ D^γ u = f, with q = −Σ κ D^γ grad u + Σ b D^γ u.

div q becomes −∫ q·grad v plus ∫ q·n v over the boundary, so an unset q·n is 0 and every
boundary condition speaks of the whole flux, memory and advection included.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl

from dgtime.case.boundary import Boundary, Part
from dgtime.case.entry import Table
from dgtime.case.field import Field
from dgtime.case.forms import Forms
from dgtime.case.operators import make_term
from dgtime.case.schema import plain
from dgtime.errors import InputError
from dgtime.expressions.expression import Expression
from dgtime.parallel import together
from dgtime.problem import Dirichlet, PointSource, Problem
from dgtime.terms import RiemannLiouville, Term
from dgtime.wording import subkey


def build_problem(settings: Table, forms: Forms) -> Problem:
    equation = settings["equation"]
    boundary = Boundary(forms.domain, settings["boundary"])
    outlets = {
        name: boundary.outlet(subkey("output.released", name), part)
        for name, part in settings["output"]["released"].items()
    }
    weak = _WeakForm(equation, forms, boundary)
    starts = {
        name: _initial(forms, equation[name])
        for name in ("initial", "initial_rate")
        if name in equation
    }
    for value in (equation["source"], *(v for p in boundary.parts for v in p.condition.values())):
        if isinstance(value, Field):
            forms.owners(value)
    return Problem(
        forms.space,
        terms=[*weak.cell_terms(), *weak.exchange_terms()],
        source=weak.source(),
        reaction=weak.reaction(),
        dirichlet=weak.dirichlet(),
        point_sources=[_point_source(**source) for source in equation["point_sources"]],
        projection=equation["projection"],
        outlets=outlets or None,
        **starts,
    )


def _initial(forms: Forms, field: Field) -> Any:
    forms.check(field)
    return forms.field(field) if field.constant is None else field.constant


def _point_source(at: list[float], rate: Expression) -> PointSource:
    if rate.constant is not None:
        return PointSource(at, rate.constant)
    return PointSource(at, lambda t: rate.to_ufl({"t": t}))


class _WeakForm:
    def __init__(self, equation: Table, forms: Forms, boundary: Boundary) -> None:
        self.equation, self.forms, self.boundary = equation, forms, boundary
        self._shared: dict[str, ufl.Form] = {}

    def parts(self, kind: str) -> list[Part]:
        return [part for part in self.boundary.parts if kind in part.condition]

    def ds(self, part: Part, arguments: int, *factors: Field) -> ufl.Measure:
        return ufl.Measure(
            "ds",
            domain=self.forms.mesh,
            subdomain_id=part.tag,
            subdomain_data=self.boundary.tags,
            metadata=self.forms.quadrature(arguments, *factors),
        )

    def cell_terms(self) -> Iterator[Term]:
        storage = [e for term in self.equation["storage"] for e in term["coefficient"].expressions]
        if all(expression.constant == 0 for expression in storage):
            raise InputError("equation.storage has only the coefficient 0, but needs one above 0.")
        for kind, build in (
            ("storage", self._mass),
            ("diffusion", self._stiffness),
            ("decay", self._mass),
        ):
            for term in self.equation[kind]:
                field: Field = term["coefficient"]
                if field.constant is None:
                    yield make_term(kind, term, self._form(build, field))
                else:
                    yield make_term(kind, term, build(None), field.constant)
        for term in self.equation["advection"]:
            yield make_term("advection", term, self._form(self._advection, term["velocity"]))

    def exchange_terms(self) -> Iterator[Term]:
        product = self.forms.trial * self.forms.test
        for part in self.parts("transfer"):
            transfer: Field = part.condition["transfer"]
            self._check_on(part, transfer)
            yield RiemannLiouville(
                0, self.forms.field(transfer) * product * self.ds(part, 2, transfer)
            )

    def source(self) -> Callable[[Any], ufl.Form] | None:
        """The loads that do not depend on u: f, the inflows and transfer·ambient."""
        forms, source = self.forms, self.equation["source"]
        loads = [] if "u" in source.variables else [([source], forms.dx(1, source))]
        for part in self.parts("flux") + self.parts("transfer"):
            factors = list(part.condition.values())
            # The rule of transfer·u·v, or a constant u = ambient would not be at rest.
            loads.append((factors, self.ds(part, len(factors), *factors)))
        loads = [load for load in loads if all(not factor.vanishes for factor in load[0])]

        def linear_form(t: Any) -> ufl.Form:
            return sum(
                math.prod(forms.field(factor, t=t) for factor in factors) * forms.test * measure
                for factors, measure in loads
            )

        return linear_form if loads else None

    def reaction(self) -> Callable[[Any, Any], ufl.Form] | None:
        forms, source = self.forms, self.equation["source"]
        if "u" not in source.variables:
            return None
        return lambda t, u: forms.field(source, t=t, u=u) * forms.test * forms.dx(1, source)

    def dirichlet(self) -> list[Dirichlet]:
        return [
            Dirichlet(part.facets, self._value(part.condition["value"]))
            for part in self.parts("value")
        ]

    def _value(self, value: Field) -> Any:
        if "t" in value.variables:
            return lambda t: self.forms.field(value, t=t)
        return self.forms.field(value) if value.constant is None else value.constant

    def _form(self, build: Callable[[Field], ufl.Form], field: Field) -> ufl.Form:
        """Terms with the same coefficient get the same form, and so share one matrix."""
        signature = f"{build.__name__} {field.signed} {plain(field)}"
        if signature not in self._shared:
            self.forms.check(field)
            self._shared[signature] = build(field)
        return self._shared[signature]

    def _mass(self, field: Field | None) -> ufl.Form:
        forms = self.forms
        if field is None:
            return forms.trial * forms.test * ufl.dx
        return forms.field(field) * forms.trial * forms.test * forms.dx(2, field)

    def _stiffness(self, field: Field | None) -> ufl.Form:
        forms = self.forms
        gradient, test_gradient = ufl.grad(forms.trial), ufl.grad(forms.test)
        if field is None:
            return ufl.inner(gradient, test_gradient) * ufl.dx
        return ufl.inner(forms.field(field) * gradient, test_gradient) * forms.dx(2, field)

    def _advection(self, field: Field) -> ufl.Form:
        forms = self.forms
        u, v, velocity = forms.trial, forms.test, forms.field(field)
        form = -u * ufl.dot(velocity, ufl.grad(v)) * forms.dx(2, field)
        outward = ufl.dot(velocity, ufl.FacetNormal(forms.mesh))
        for part in self.parts("outflow"):
            form += outward * u * v * self.ds(part, 2, field)
        return form

    def _check_on(self, part: Part, field: Field) -> None:
        """A coefficient of the boundary need only be valid there."""
        mesh, owners = self.forms.mesh, self.forms.owners(field)
        dimension = mesh.topology.dim
        links = mesh.topology.connectivity(dimension - 1, dimension)
        cells = links.array[links.offsets[part.facets]]
        mesh.topology.create_connectivity(dimension, dimension - 1)
        middles = dolfinx.mesh.compute_midpoints(mesh, dimension - 1, part.facets)[:, :dimension]
        with together(mesh.comm):
            for index, piece in enumerate(field.pieces.values()):
                if np.any(here := owners[cells] == index):
                    self.forms.check_at(field.key, piece, middles[here], field.signed)
