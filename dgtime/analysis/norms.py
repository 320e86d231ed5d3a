"""Norms of the error: at the nodes in time, and over whole intervals."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from dgtime.analysis.exact import Exact, ExactSolution
from dgtime.errors import InputError, SolveError
from dgtime.spatial.jit import compile_form, integrate
from dgtime.spatial.measures import error_measure
from dgtime.stepping.step import Step
from dgtime.temporal.legendre import gauss_rule


class Errors(NamedTuple):
    """E1 = max_j ‖(u − U)(t_j)‖ and E2 = ‖(u − U)(T)‖ in L2, and H1 = ‖∇(u − U)(T)‖."""

    E1: float
    E2: float
    H1: float


def measure_errors(
    steps: Iterable[Step], exact: Exact, times: Iterable[float] | None = None
) -> Errors:
    """The paper's E1 and E2, and the error in H¹₀, of a run or of a solution's steps.

    With `times`, they take the place of the nodes t_j, and the last of them that of T.
    """
    space, steps = space_of(steps)
    distance = Distance(space, exact)
    largest = 0.0
    for step, t in samples(steps, times):
        last = distance.l2(step, t)
        largest = max(largest, last)
    return Errors(largest, last, distance.h1(step, t))


def space_time_error(steps: Iterable[Step], exact: Exact) -> float:
    """‖u − U‖ in L2(0, T; L2), which sees the error between the nodes too."""
    space, steps = space_of(steps)
    distance = Distance(space, exact)
    total = 0.0
    for step in steps:
        for t, weight in zip(*_rule_in_time(step), strict=True):
            total += weight * distance.l2(step, t) ** 2
    return math.sqrt(total)


class Distance:
    """Norms in space of U(t) − u(t).

    The difference is taken at each quadrature point before it is squared, so an error of 1e-12
    keeps its leading digits; ‖u‖² − 2(u, U) + ‖U‖² would lose all of them below 1e-8.
    """

    def __init__(self, space: fem.FunctionSpace, exact: Exact) -> None:
        self._mesh = space.mesh
        self._computed = fem.Function(space)
        self._exact = ExactSolution(space.mesh, exact, self._computed.ufl_shape)
        self._error = self._computed - self._exact.expression
        self._dx = error_measure(space)

    def l2(self, step: Any, t: float) -> float:
        return self._norm(self._l2_form, step, t)

    def h1(self, step: Any, t: float) -> float:
        return self._norm(self._h1_form, step, t)

    @cached_property
    def _l2_form(self) -> fem.Form:
        return compile_form(ufl.inner(self._error, self._error) * self._dx)

    @cached_property
    def _h1_form(self) -> fem.Form:
        return compile_form(ufl.inner(ufl.grad(self._error), ufl.grad(self._error)) * self._dx)

    def _norm(self, form: fem.Form, step: Any, t: float) -> float:
        step(t, self._computed)
        self._exact.set_time(t)
        square = integrate(form, self._mesh.comm)
        if not math.isfinite(square):
            raise SolveError(f"exact is NaN or infinite at t = {t:.6g}. Correct it.")
        return math.sqrt(abs(square))


def space_of(steps: Iterable[Step]) -> tuple[fem.FunctionSpace, Iterator[Step]]:
    """The steps' function space, and the steps again, since a run can be read only once."""
    if not isinstance(steps, Iterable):
        raise InputError(
            f"steps is a {type(steps).__name__}, but must be dgtime.steps(...) or solution.steps."
        )
    rest = iter(steps)
    first = next(rest, None)
    if first is None:
        raise InputError(
            "steps is empty. A run can be read only once, and a solution keeps its steps only "
            "without save_at."
        )
    return first(first.end).function_space, chain([first], rest)


def samples(steps: Iterable[Step], times: Iterable[float] | None) -> Iterator[tuple[Step, float]]:
    """Each time after 0 with the step that ends at or after it; by default, the nodes."""
    if times is None:
        yield from ((step, step.end) for step in steps)
        return
    waiting = sorted({t for t in times if t != 0}, reverse=True)
    if not waiting:
        raise InputError("times holds no time after 0, but errors are measured only there.")
    for step in steps:
        while waiting and waiting[-1] <= step.end:
            yield step, waiting.pop()
        if not waiting:
            return
    raise InputError(f"times holds {waiting[-1]:g}, but the steps end before that.")


def _rule_in_time(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """Gauss on panels that shrink toward t = 0, where the exact solution may be singular."""
    cuts = step.end * 0.25 ** np.arange(12.0, -1, -1)
    cuts = np.concatenate([[step.start], cuts[cuts > step.start]])
    points, weights = gauss_rule(step.degree + 4)
    widths = np.diff(cuts)[:, None]
    return (cuts[:-1, None] + widths * points).ravel(), (widths * weights).ravel()
