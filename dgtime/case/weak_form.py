"""The weak form of Σ c ∂t^a u + div q + Σ μ D^γ u = f, with q = −Σ κ D^γ grad u + Σ b D^γ u.

div q becomes −∫ q·grad v plus ∫ q·n v over the boundary, so an unset q·n is 0 and every
boundary condition speaks of the whole flux, memory and advection included.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl

from dgtime.case.boundary import Part, Walls
from dgtime.case.equation_table import Unknown
from dgtime.case.field import Field
from dgtime.case.forms import Forms
from dgtime.case.operators import make_term
from dgtime.case.schema import plain
from dgtime.errors import InputError
from dgtime.parallel import together
from dgtime.problem import Dirichlet
from dgtime.terms import RiemannLiouville, Term

Builder = Callable[[Field, Any], ufl.Form]  # a form from a coefficient's field and its UFL


@dataclass(frozen=True)
class Load:
    """∫ (the product of the factors) v."""

    forms: Forms
    factors: list[Field]
    test: Any
    measure: Any

    @property
    def needs_u(self) -> bool:
        return any(factor.variables & {*self.forms.names} for factor in self.factors)

    def form(self, t: Any, u: Any = None) -> ufl.Form:
        symbols = {"t": t, **({} if u is None else self.forms.by_name(u))}
        product = math.prod(self.forms.field(factor, **symbols) for factor in self.factors)
        return product * self.test * self.measure


@dataclass(frozen=True)
class _Varying:
    """A form whose coefficient depends on t or u. Messages call it by its `key`."""

    forms: Forms
    field: Field
    build: Builder

    @property
    def key(self) -> str:
        return self.field.key

    def __call__(self, t: Any, u: Any) -> ufl.Form:
        return self.build(self.field, self.forms.field(self.field, t=t, **self.forms.by_name(u)))


class WeakForm:
    """The equation of the unknown with this index."""

    def __init__(self, index: int, unknown: Unknown, forms: Forms, walls: Walls) -> None:
        self._index, self._unknown, self._forms, self._walls = index, unknown, forms, walls
        self._trial = forms.by_name(forms.trial)[unknown.name]
        self._test = forms.by_name(forms.test)[unknown.name]
        self._shared: dict[str, ufl.Form] = {}
        conditions = (part.condition.values() for part in walls.boundaries[index].parts)
        for value in (unknown.equation["source"], *(v for values in conditions for v in values)):
            if isinstance(value, Field):
                forms.owners(value)

    def terms(self) -> Iterator[Term]:
        equation = self._unknown.equation
        storage = [e for term in equation["storage"] for e in term["coefficient"].expressions]
        if all(expression.constant == 0 for expression in storage):
            raise InputError(
                f"{self._unknown.key}.storage has only the coefficient 0, but needs one above 0."
            )
        for kind, build in (
            ("storage", self._mass),
            ("diffusion", self._stiffness),
            ("decay", self._mass),
        ):
            for term in equation[kind]:
                field: Field = term["coefficient"]
                if field.constant is None:
                    yield make_term(kind, term, self._form(build, field))
                else:
                    yield make_term(kind, term, build(None, 1), field.constant)
        for term in equation["advection"]:
            yield make_term("advection", term, self._form(self._advection, term["velocity"]))
        for part in self._parts("transfer"):
            field, exchange = part.condition["transfer"], partial(self._exchange, part)
            if self._forms.varies(field):
                yield RiemannLiouville(0, _Varying(self._forms, field, exchange))
            else:
                self._check_on(part, field)
                yield RiemannLiouville(0, exchange(field, self._forms.field(field)))

    def loads(self) -> list[Load]:
        """f, the inflows and transfer·ambient."""
        forms, source = self._forms, self._unknown.equation["source"]
        loads = [Load(forms, [source], self._test, forms.dx(1, source))]
        for part in self._parts("flux") + self._parts("transfer"):
            factors = list(part.condition.values())
            # The rule of transfer·u·v, or a constant u = ambient would not be at rest.
            loads.append(Load(forms, factors, self._test, self._ds(part, len(factors), *factors)))
        return [load for load in loads if not any(factor.vanishes for factor in load.factors)]

    def dirichlet(self) -> list[Dirichlet]:
        return [
            Dirichlet(part.facets, self._value(part.condition["value"]), self._index)
            for part in self._parts("value")
        ]

    def _parts(self, kind: str) -> list[Part]:
        return [
            part for part in self._walls.boundaries[self._index].parts if kind in part.condition
        ]

    def _ds(self, part: Part, arguments: int, *factors: Field) -> Any:
        measure = ufl.Measure(
            "ds",
            domain=self._forms.mesh,
            subdomain_id=self._walls.ids(self._index, part),
            subdomain_data=self._walls.tags,
            metadata=self._forms.quadrature(arguments, *factors),
        )
        return self._forms.symmetry.whole_body(measure)

    def _dx(self, field: Field | None) -> Any:
        return self._forms.dx(2, field) if field else self._forms.symmetry.whole_body(ufl.dx)

    def _value(self, value: Field) -> Any:
        if "t" in value.variables:
            return lambda t: self._forms.field(value, t=t)
        return self._forms.field(value) if value.constant is None else value.constant

    def _form(self, build: Builder, field: Field) -> ufl.Form | _Varying:
        """Terms with the same coefficient get the same form, and so share one matrix."""
        if self._forms.varies(field):
            self._forms.owners(field)
            return _Varying(self._forms, field, build)
        signature = f"{build.__name__} {field.signed} {plain(field)}"
        if signature not in self._shared:
            self._forms.check(field)
            self._shared[signature] = build(field, self._forms.field(field))
        return self._shared[signature]

    def _mass(self, field: Field | None, value: Any) -> ufl.Form:
        return value * self._trial * self._test * self._dx(field)

    def _stiffness(self, field: Field | None, value: Any) -> ufl.Form:
        gradient = ufl.grad(self._trial) if field is None else value * ufl.grad(self._trial)
        return ufl.inner(gradient, ufl.grad(self._test)) * self._dx(field)

    def _advection(self, field: Field, velocity: Any) -> ufl.Form:
        u, v, mesh = self._trial, self._test, self._forms.mesh
        # Component by component, so that a factor g(t) in each is found.
        form = -u * sum(b * v.dx(axis) for axis, b in enumerate(velocity)) * self._dx(field)
        outward = sum(b * n for b, n in zip(velocity, ufl.FacetNormal(mesh), strict=True))
        for part in self._parts("outflow"):
            form += outward * u * v * self._ds(part, 2, field)
        return form

    def _exchange(self, part: Part, field: Field, transfer: Any) -> ufl.Form:
        return transfer * self._trial * self._test * self._ds(part, 2, field)

    def _check_on(self, part: Part, field: Field) -> None:
        """A coefficient of the boundary need only be valid there."""
        mesh, owners = self._forms.mesh, self._forms.owners(field)
        dimension = mesh.topology.dim
        links = mesh.topology.connectivity(dimension - 1, dimension)
        cells = links.array[links.offsets[part.facets]]
        mesh.topology.create_connectivity(dimension, dimension - 1)
        middles = dolfinx.mesh.compute_midpoints(mesh, dimension - 1, part.facets)
        middles = middles[:, : mesh.geometry.dim]
        with together(mesh.comm):
            for index, piece in enumerate(field.pieces.values()):
                if np.any(here := owners[cells] == index):
                    self._forms.check_at(field.key, piece, middles[here], field.signed)
