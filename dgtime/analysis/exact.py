"""An exact solution as one UFL expression whose time can be set without compiling again."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgtime.errors import InputError

Exact = Callable[[Any], Any] | Sequence[tuple[Callable[[float], Any], Any]]
"""t -> UFL expression, called once with a symbolic t; or the terms of Σ amplitude(t) · shape(x),
as pairs of an ordinary function of a number and a UFL expression."""


class _Time(fem.Constant):
    """A time that refuses to become a number, which would freeze it at its present value."""

    def __float__(self) -> float:
        raise TypeError("t is not a number")


class ExactSolution:
    """`expression` is u at the time last given to `set_time`."""

    def __init__(self, mesh: Mesh, exact: Exact, shape: tuple[int, ...] = ()) -> None:
        """`shape` is that of u: () for a scalar, or the number of species."""
        self._amplitudes: list[tuple[Callable[[float], Any], fem.Constant]]
        if callable(exact) and not isinstance(exact, ufl.core.expr.Expr):
            time = _Time(mesh, np.float64(1))
            self._amplitudes = [(float, time)]
            self.expression = _evaluate(exact, time)
        elif isinstance(exact, list | tuple) and all(map(_is_pair, exact)):
            self._amplitudes, self.expression = [], ufl.zero(*shape)
            for amplitude, profile in exact:
                value = fem.Constant(mesh, np.float64(0))
                self._amplitudes.append((amplitude, value))
                self.expression += value * profile
        else:
            raise InputError(
                f"exact is a {type(exact).__name__}, but must be a function t -> UFL expression, "
                "or a list of (amplitude, shape) pairs."
            )
        if self.expression.ufl_shape != shape:
            wanted = f"a vector of {shape[0]}, one for each species" if shape else "a scalar"
            raise InputError(f"exact has shape {self.expression.ufl_shape}, but must be {wanted}.")

    def set_time(self, t: float) -> None:
        for amplitude, constant in self._amplitudes:
            constant.value = amplitude(t)


def _evaluate(exact: Callable[[Any], Any], time: _Time) -> Any:
    try:
        return ufl.as_ufl(exact(time))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"exact failed when called with a symbolic t ({error}). Write it with UFL's functions, "
            "such as ufl.exp, or give it as a list of (amplitude, shape) pairs."
        ) from error


def _is_pair(term: Any) -> bool:
    return isinstance(term, list | tuple) and len(term) == 2 and callable(term[0])
