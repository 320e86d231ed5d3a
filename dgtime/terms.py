"""The terms of an equation, each a time operator on a bilinear form."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import ufl

from dgtime.errors import InputError
from dgtime.limits import finite_number
from dgtime.temporal.symbols import Survey, Symbol, refusal, survey
from dgtime.temporal.varying_order import VaryingOrder


@dataclass(frozen=True, eq=False)
class Term:
    """A time operator applied to `coefficient` times a bilinear form.

    `order` is a number, a function of t, or a `Symbol`. Terms whose forms are equal share one
    matrix, so a plain number is best put in `coefficient`. A form that varies is a function of a
    symbolic t and u, and stands outside the time operator.
    """

    order: float | Symbol | Callable[[Any], Any]
    form: ufl.Form | Callable[[Any, Any], ufl.Form]
    coefficient: float = 1.0
    acts_on_change: ClassVar[bool]  # on u − u0, rather than on u

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", checked_order("order", self.order, self.acts_on_change))
        object.__setattr__(self, "coefficient", finite_number("coefficient", self.coefficient))
        if not self.varies:
            check_bilinear("form", self.form)
        limit = 2 if self.acts_on_change else 1
        if isinstance(self.order, Symbol) and self.leading_order > limit:
            growth = self.leading_order
            pace = f"like s^{growth:.3g}" if growth < math.inf else "faster than any power"
            raise refusal(
                self.order,
                f"grows {pace} for large s, but may grow at most like s^2 in storage, and like s "
                "in any other term.",
            )

    @cached_property
    def survey(self) -> Survey:
        if isinstance(self.order, Symbol):
            return survey(self.order)
        if callable(self.order):  # it may be anywhere in (0, 1)
            return Survey(0.5, 1.0, (0.0, 1.0))
        return Survey(self.order, 1.0, (self.order, self.order))

    @property
    def varies(self) -> bool:
        return callable(self.form) and not isinstance(self.form, ufl.Form | ufl.core.expr.Expr)

    @property
    def is_identity(self) -> bool:
        """Whether the time operator leaves u as it is."""
        return self.order == 0

    @property
    def leading_order(self) -> float:
        """The order by which the term acts on a fast change. It ranks the terms of an equation."""
        return self.survey.growth

    @property
    def vanishes(self) -> bool:
        is_empty = isinstance(self.form, ufl.Form) and not self.form.arguments()
        return self.coefficient == 0 or is_empty or not self.survey.sign


class Caputo(Term):
    """The Caputo derivative of an order in (0, 2] on a bilinear form. Order 1 is ∂t.

    Above 1 it also takes the problem's `initial_rate`. The order may be a function of t with values
    in (0, 1), or a `Symbol` S, which gives S(s) (û − u0/s).
    """

    acts_on_change = True


class RiemannLiouville(Term):
    """The Riemann–Liouville derivative of an order in (−1, 1) on a form. Order 0 has no memory.

    Below 0 it is a fractional integral. The order may be a function of t with values in (0, 1), or
    a `Symbol` S, which gives S(s) û.
    """

    acts_on_change = False


def check_bilinear(name: str, form: Any) -> None:
    if not isinstance(form, ufl.Form) or not (form.empty() or len(form.arguments()) in (0, 2)):
        raise InputError.about(name, "must be a bilinear UFL form, such as u * v * dx.")


def checked_order(name: str, value: Any, caputo: bool) -> float | Symbol | VaryingOrder:
    if isinstance(value, Symbol):
        return value
    if isinstance(value, VaryingOrder):
        return replace(value, may_reach_one=caputo)
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        return VaryingOrder(value, name, may_reach_one=caputo)
    order = finite_number(name, value)
    if complaint := out_of_range(order, caputo):
        raise InputError.about(name, f"is {order:g}, but {complaint}")
    return order


def out_of_range(order: float, caputo: bool) -> str | None:
    """What is wrong with a constant order, if anything."""
    if caputo:
        return None if 0 < order <= 2 else "must be above 0 and at most 2."
    if order <= -1:
        return "must be above -1. For a higher integral give a symbol, such as 1/s."
    return None if order < 1 else "must be at least 0 and below 1, or negative for an integral."


def wave_order(terms: Iterable[Term]) -> float:
    """The order a for which the equation's modes swing as those of ∂t^a u = Δu can.

    It is the widest angle between two symbols on the imaginary axis, in units of π/2. Up to 1 the
    modes only decay. Above 1 they oscillate, and fade like e^(ωt cos(π/a)), so at 2 an error stays
    for ever. Above 2 they may grow.
    """
    phases = [phase for term in terms if not term.vanishes for phase in term.survey.phases]
    return max(phases) - min(phases)
