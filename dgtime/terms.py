"""The terms of an equation, each a time operator on a bilinear form."""

from dataclasses import dataclass
from typing import ClassVar

import ufl

from dgtime.errors import InputError
from dgtime.limits import finite_number
from dgtime.temporal.kernels import Kernel, PowerKernel


@dataclass(frozen=True, eq=False)
class Term:
    """A time operator applied to `coefficient` times a bilinear form.

    Terms whose forms are equal share one matrix, so a plain number is best put in `coefficient`.
    """

    order: float
    form: ufl.Form
    coefficient: float = 1.0
    acts_on_change: ClassVar[bool]  # on u − u0, rather than on u

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", checked_order("order", self.order, self.acts_on_change))
        object.__setattr__(self, "coefficient", finite_number("coefficient", self.coefficient))
        is_form = isinstance(self.form, ufl.Form)
        if not is_form or not (self.form.empty() or len(self.form.arguments()) in (0, 2)):
            raise InputError.about("form", "must be a bilinear UFL form, such as u * v * dx.")

    @property
    def kernel(self) -> Kernel:
        return PowerKernel(self.order)

    @property
    def vanishes(self) -> bool:
        return self.coefficient == 0 or not self.form.arguments()


class Caputo(Term):
    """The Caputo derivative of an order in (0, 1] on a bilinear form. Order 1 is ∂t."""

    acts_on_change = True


class RiemannLiouville(Term):
    """The Riemann–Liouville derivative of an order in [0, 1) on a form. Order 0 has no memory."""

    acts_on_change = False


def checked_order(name: str, value: float, caputo: bool) -> float:
    order = finite_number(name, value)
    if not (0 < order <= 1 if caputo else 0 <= order < 1):
        allowed = "above 0 and at most 1" if caputo else "at least 0 and below 1"
        raise InputError.about(name, f"is {order:g}, but must be {allowed}.")
    return order
