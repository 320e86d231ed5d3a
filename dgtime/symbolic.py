"""What a user gives as a number, a function or a form, as checked UFL in a symbolic t and u."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dgtime.errors import InputError
from dgtime.limits import finite_number


@dataclass(frozen=True, eq=False)
class SymbolicData:
    """A problem's data as UFL, in the symbols `time` and `unknown`."""

    time: ufl.Constant
    unknown: ufl.Coefficient
    forms: list[ufl.Form]  # each term's
    initial: Any
    load: ufl.Form
    boundary_values: list[Any]  # None for a condition of DOLFINx's own
    rates: list[Any]
    initial_rate: Any
    orders: list[Any]  # those that depend on t and can be written in UFL


class _Symbol:
    def evaluate(self, *_: Any) -> float:
        """UFL's own recurses for minutes when, say, math.exp asks for a number."""
        raise TypeError("a symbol has no value")


class Time(_Symbol, ufl.Constant):
    pass


class Unknown(_Symbol, ufl.Coefficient):
    pass


def called(name: str, given: Any, *symbols: Any) -> Any:
    if not callable(given) or isinstance(given, ufl.Form | ufl.core.expr.Expr):
        return given
    try:
        return given(*symbols)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError.about(
            name,
            f"failed when called with a symbolic {'t' if len(symbols) == 1 else 't and u'} "
            f"({error}). Write it with UFL's functions, such as ufl.exp and ufl.conditional.",
        ) from error


def checked_value(name: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
    """A scalar, or a vector of this shape with an entry for each species."""
    if shape and isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_vector(
            [checked_value(f"{name}[{i}]", entry) for i, entry in enumerate(value)]
        )
    if not isinstance(value, ufl.core.expr.Expr):
        if callable(value):
            raise InputError.about(
                name, "must be a number, a UFL expression or a dolfinx Function."
            )
        return ufl.as_ufl(finite_number(name, value))
    if value.ufl_shape not in ((), shape) or ufl.algorithms.extract_arguments(value):
        wanted = f"a scalar or {shape[0]} of them, one for each species" if shape else "a scalar"
        raise InputError.about(name, f"must be {wanted}, with no test or trial function in it.")
    return value


def linear_form(name: str, value: Any, space: Any) -> ufl.Form:
    if not isinstance(value, ufl.Form):
        test = ufl.TestFunction(space)
        value = checked_value(name, value, test.ufl_shape)
        if value.ufl_shape != test.ufl_shape:
            raise InputError.about(name, f"must give {len(test)} values, one for each species.")
        tested = (
            sum(value[k] * test[k] for k in range(len(test))) if test.ufl_shape else value * test
        )
        value = tested * ufl.dx(space.ufl_domain())
    form = ufl.Form(
        [i for i in value.integrals() if not isinstance(i.integrand(), ufl.classes.Zero)]
    )
    if not form.empty() and [argument.number() for argument in form.arguments()] != [0]:
        raise InputError.about(
            name, "must give a linear form, such as f * v * dx, or an expression."
        )
    check_arguments(name, form, space)
    return form


def check_arguments(name: str, form: ufl.Form, space: Any) -> None:
    if any(argument.ufl_function_space() != space for argument in form.arguments()):
        raise InputError.about(
            name, "has a test or trial function that is not of the problem's space."
        )
