"""The description of an equation: Σ_i T_i a_i(u, v) = ℓ(t, u; v), with u(0) = u0."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dgtime.errors import InputError
from dgtime.limits import finite_number
from dgtime.symbolic import (
    SymbolicData,
    Time,
    Unknown,
    called,
    check_arguments,
    checked_value,
    linear_form,
)
from dgtime.temporal.varying_order import VaryingOrder
from dgtime.terms import Caputo, RiemannLiouville, Term, check_bilinear, checked_order
from dgtime.well_posed import check_well_posed
from dgtime.wording import column_names

PROJECTIONS = ("auto", "ritz", "l2")


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value on these facets: a number, a UFL expression, or a function of a symbolic t.

    It holds for every species, unless `species` gives the name or the index of one.
    """

    facets: ArrayLike
    value: Any = 0.0
    species: str | int | None = None


@dataclass(frozen=True, eq=False)
class PointSource:
    """The source rate · δ(x − at). The rate is a number, or a function of a symbolic t.

    Where there are several, `species` gives the name or the index of the one that it feeds.
    """

    at: ArrayLike
    rate: Any = 1.0
    species: str | int | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Σ terms = source(t) + reaction(t, u) on a Lagrange space, with u(0) = initial.

    `source` and `reaction` are called once, with a symbolic t and u, and give a linear form or a
    scalar UFL expression. With `dirichlet=None`, u is 0 on the whole boundary. Otherwise it lists
    `Dirichlet` conditions or DOLFINx's own, the later winning where they meet, and the rest of the
    boundary is natural. `outlets` names sets of facets whose released amount is tallied.
    `initial_rate` is ∂u/∂t at t = 0, for a `Caputo` term of an order above 1.

    On a mixed or blocked space, u has a component for each species, and so may the data.
    `species` names them; by default they go by their indices.
    """

    space: Any
    terms: Sequence[Term]
    initial: Any = 0.0
    source: Any = None
    _: KW_ONLY
    reaction: Callable[[Any, Any], Any] | None = None
    dirichlet: Sequence[Any] | None = None
    point_sources: Sequence[PointSource] = ()
    projection: str | Sequence[str] = "auto"
    outlets: Mapping[str, ArrayLike] | None = None
    initial_rate: Any = 0.0
    species: Sequence[str] = ()
    _data: SymbolicData = field(init=False, repr=False)

    def __post_init__(self) -> None:
        _check_space(self.space)
        object.__setattr__(self, "species", _species_names(self.space, self.species))
        object.__setattr__(self, "terms", _listed("terms", self.terms, Term))
        sources = _listed("point_sources", self.point_sources, PointSource)
        object.__setattr__(self, "point_sources", sources)
        if self.dirichlet is not None:
            object.__setattr__(self, "dirichlet", _listed("dirichlet", self.dirichlet, object))
        object.__setattr__(self, "outlets", dict(self.outlets or {}))
        if not any(term.acts_on_change and not term.vanishes for term in self.terms):
            raise InputError.about(
                "terms", "has no time derivative. Add one, such as Caputo(1, u*v*dx)."
            )
        chosen = projections(self)
        if len(chosen) != max(len(self.species), 1) or any(p not in PROJECTIONS for p in chosen):
            raise InputError.about(
                "projection", f"is {self.projection!r}, but must be one of {PROJECTIONS}."
            )
        object.__setattr__(self, "_data", _evaluate_data(self))
        if not self.space.num_sub_spaces:  # species are checked once their terms are told apart
            check_well_posed(fixed_terms(self))
        takes_rate = any(isinstance(term.order, float) and term.order > 1 for term in self.terms)
        if has_initial_rate(self) and not takes_rate:
            raise InputError.about(
                "initial_rate",
                "is given, but only storage of an order above 1 takes it, and a symbol does not. "
                "Remove it, or give such an order.",
            )


def symbolic_data(problem: Problem) -> SymbolicData:
    return problem._data


def fixed_terms(problem: Problem) -> list[Term]:
    """The terms, each with its symbolic form in place of a function that gives it."""
    pairs = zip(problem.terms, problem._data.forms, strict=True)
    return [replace(term, form=form) if term.varies else term for term, form in pairs]


def has_initial_rate(problem: Problem) -> bool:
    return not isinstance(problem._data.initial_rate, ufl.classes.Zero)


def projections(problem: Problem) -> list[str]:
    """The projection of each species' initial value."""
    if problem.space.num_sub_spaces and isinstance(problem.projection, list | tuple):
        return list(problem.projection)
    return [str(problem.projection)] * max(len(problem.species), 1)


def species_index(problem: Problem, name: str, species: str | int | None) -> int:
    """The position of the species that the argument `name` gives."""
    names = tuple(problem.species) or ("u",)
    if species is None and len(names) == 1:
        return 0
    if isinstance(species, str) and species in names:
        return names.index(species)
    if isinstance(species, int | np.integer) and 0 <= species < len(names):
        return int(species)
    raise InputError.about(name, f"is {species!r}, but must be one of {names}, or its index.")


def outlet_columns(problem: Problem) -> list[str]:
    return [col for name in problem.outlets or () for col in column_names(name, problem.species)]


def subdiffusion(
    space: Any,
    alpha: float,
    beta: float,
    kappa1: Any = 1.0,
    kappa2: Any = 1.0,
    initial: Any = 0.0,
    source: Any = None,
    *,
    reaction: Callable[[Any, Any], Any] | None = None,
    dirichlet: Sequence[Any] | None = None,
    point_sources: Sequence[PointSource] = (),
    projection: str = "auto",
    outlets: Mapping[str, ArrayLike] | None = None,
) -> Problem:
    """The paper's problem, u_t − div (κ1 D^α + κ2 D^β) grad u = f.

    Each κ is a number, or a scalar or matrix UFL expression. The rest is as for `Problem`.
    """
    _check_space(space)
    if space.num_sub_spaces:
        raise InputError.about("space", "must be a scalar space. For species, use Problem.")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    terms: list[Term] = [Caputo(1, u * v * ufl.dx)]
    for order, kappa, name, kappa_name in (
        (alpha, kappa1, "alpha", "kappa1"),
        (beta, kappa2, "beta", "kappa2"),
    ):
        flux, number = ufl.grad(u), 1.0
        if isinstance(kappa, ufl.core.expr.Expr) and not _is_number(kappa):
            flux = kappa * flux
        elif (number := finite_number(kappa_name, kappa)) < 0:
            raise InputError.about(
                kappa_name, f"is {number:g}, but a diffusion coefficient must not be negative."
            )
        form = ufl.inner(flux, ufl.grad(v)) * ufl.dx
        terms.append(RiemannLiouville(checked_order(name, order, caputo=False), form, number))
    return Problem(
        space,
        terms,
        initial,
        source,
        reaction=reaction,
        dirichlet=dirichlet,
        point_sources=point_sources,
        projection=projection,
        outlets=outlets,
    )


def _is_number(expression: Any) -> bool:
    constant = isinstance(expression, ufl.Constant | ufl.constantvalue.ConstantValue)
    return constant and not expression.ufl_shape


def _check_space(space: Any) -> None:
    element = space.ufl_element() if isinstance(space, ufl.FunctionSpace) else None
    if (
        element is None
        or len(element.reference_value_shape) > 1
        or not all(map(_is_lagrange, element.sub_elements or [element]))
    ):
        raise InputError.about(
            "space",
            "must be a scalar, continuous Lagrange space in double precision, "
            'such as fem.functionspace(mesh, ("Lagrange", 2)), or a mixed or blocked one of them.',
        )


def _is_lagrange(element: Any) -> bool:
    return bool(
        not element.reference_value_shape
        and element.family_name in ("P", "Q", "Lagrange")
        and not element.discontinuous
        and element.dtype == np.float64
    )


def _species_names(space: Any, given: Sequence[str]) -> tuple[str, ...]:
    count = space.num_sub_spaces
    if space.ufl_element().reference_value_shape == (1,):
        raise InputError.about("space", "has one component. Use a scalar space for one species.")
    names = _listed("species", [given] if isinstance(given, str) else given, str)
    if names and not len(set(names)) == len(names) == max(count, 1):
        raise InputError.about(
            "species", f"is {names}, but must be {max(count, 1)} different names, as the space has."
        )
    return names or tuple(map(str, range(count)))


def _listed(name: str, items: Any, kind: type) -> tuple[Any, ...]:
    listed = tuple(items) if isinstance(items, Sequence) else (items,)
    for index, item in enumerate(listed):
        if not isinstance(item, kind):
            wanted = "Caputo or RiemannLiouville" if kind is Term else kind.__name__
            raise InputError.about(
                f"{name}[{index}]", f"is a {type(item).__name__}, but must be a {wanted}."
            )
    return listed


def _evaluate_data(problem: Problem) -> SymbolicData:
    space = problem.space
    time, unknown = Time(space.ufl_domain()), Unknown(space)
    forms = [called(f"terms[{i}]", t.form, time, unknown) for i, t in enumerate(problem.terms)]
    for index, form in enumerate(forms):
        check_bilinear(f"terms[{index}]", form)
        check_arguments(f"terms[{index}]", form, space)
    load = ufl.Form([])
    for name, given, symbols in (
        ("source", problem.source, (time,)),
        ("reaction", problem.reaction, (time, unknown)),
    ):
        if given is not None:
            load += linear_form(name, called(name, given, *symbols), space)
    values = [
        checked_value(
            f"dirichlet[{index}].value",
            called("value", condition.value, time),
            unknown.ufl_shape if condition.species is None else (),
        )
        if isinstance(condition, Dirichlet)
        else None
        for index, condition in enumerate(problem.dirichlet or ())
    ]
    rates = [
        checked_value(f"point_sources[{index}].rate", called("rate", source.rate, time))
        for index, source in enumerate(problem.point_sources)
    ]
    initial, rate = (
        checked_value(name, getattr(problem, name), unknown.ufl_shape)
        for name in ("initial", "initial_rate")
    )
    orders = []
    for term in problem.terms:
        if isinstance(term.order, VaryingOrder):
            with suppress(TypeError, ValueError, AttributeError):  # written with NumPy, say
                orders.append(ufl.as_ufl(term.order.function(time)))
    return SymbolicData(time, unknown, forms, initial, load, values, rates, rate, orders)
