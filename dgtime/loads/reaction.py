"""The part of an equation that is assembled anew for each U, and its Jacobian."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from scipy import special
from ufl.corealg.traversal import unique_post_traversal

from dgtime.loads.clock import Clock
from dgtime.loads.data import Data
from dgtime.loads.edges import moving_edges
from dgtime.loads.linear_parts import linear_part
from dgtime.loads.separation import Piece, holds
from dgtime.loads.time_functions import SWITCHES
from dgtime.loads.undershoot import Undershoot, has_roots, with_finite_slopes
from dgtime.spatial.jit import compile_form
from dgtime.spatial.vectors import as_function, assemble_vector
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, gauss_rule, legendre_values, squared_norms
from dgtime.temporal.quadrature import integrate

END_MARGIN = 1e-9  # the source may jump or be singular in t at an interval's very ends
CHECK_PANELS = 20  # to check the quadrature; a step that needs more is too long anyway


@dataclass(frozen=True)
class Rate:
    """The Legendre coefficients of T U on an interval: `matrix @ U + known`."""

    matrix: Array
    known: Array


@dataclass
class _Slope:
    """A part's derivative by one of the functions, with a matrix for each point in time."""

    function: int
    symbolic: ufl.Form
    matrices: list[PETSc.Mat] = field(default_factory=list)

    @cached_property
    def form(self) -> Any:
        return compile_form(self.symbolic)


@dataclass
class _Part:
    factor: Any
    residual: Any
    slopes: list[_Slope]
    holds_time: bool  # beyond its factor, and not in an edge that jumps from point to point


class Reaction:
    """Σ g(t)·N(t, u, rates; v). Each N is interpolated in time, and each g integrated exactly.

    A rate is a time operator applied to u. It comes of a term whose coefficient varies.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        pieces: list[Piece],
        unknown: Any,
        clock: Clock,
        rates: Sequence[Any] = (),
    ) -> None:
        self._space, self._clock = space, clock
        self._factors = Data("the source", clock, 0)
        self._functions = [fem.Function(space) for _ in (unknown, *rates)]
        self.switches = any(_switches_on(unknown, form) for _, form in pieces)
        self.linear = all(_is_linear(form, unknown, rates) for _, form in pieces)
        self.polynomial = all(_is_polynomial(form, unknown) for _, form in pieces)
        self.has_roots = any(has_roots(form, unknown) for _, form in pieces)
        self.undershoot = Undershoot(space, unknown)
        self._parts = []
        self.secant = fem.Constant(space.mesh, 0.0)
        self._correction: Array | float = 0.0
        functions = dict(zip((unknown, *rates), self._functions, strict=True))
        for factor, symbolic in pieces:
            form = ufl.replace(clock.running(self.undershoot.guarded(symbolic)), functions)
            finite, slopes = with_finite_slopes(form, self._functions[0], self.secant), []
            for index, function in enumerate(self._functions):
                slope = ufl.algorithms.expand_derivatives(ufl.derivative(finite, function))
                if slope.arguments() and not slope.empty():
                    slopes.append(_Slope(index, slope))
            holds_time = _holds_smoothly(symbolic, clock.separator.time)
            self._parts.append(_Part(factor, compile_form(form), slopes, holds_time))
        self.factors = [part.factor for part in self._parts]
        self.has_rates = bool(rates)
        self.holds_time = any(part.holds_time for part in self._parts)

    def begin(self, interval: Interval, rates: Sequence[Rate] = ()) -> None:
        """Set up the quadrature for an interval."""
        self._interval, self._rates = interval, rates
        degree = interval.degree
        # Gauss points would not see a switch just inside an end.
        self._points = _lobatto_points(degree + 3) if self.switches else gauss_rule(degree + 2)[0]
        count = len(self._points)
        self._basis = legendre_values(degree, self._points)
        # ∫ g P_l L_q sees only g's projection on the degree of P_l L_q.
        fine = replace(interval, degree=degree + count - 1)
        points, weights = gauss_rule(fine.degree + 1)
        tests = legendre_values(degree, points).T * weights
        self._to_series = to_series = np.linalg.inv(legendre_values(count - 1, self._points))
        lagrange = legendre_values(count - 1, points) @ to_series
        series = legendre_values(fine.degree, points) / squared_norms(fine.degree)
        self._weights = [
            (tests * (series @ self._factors.factor_moments(part.factor, fine))) @ lagrange
            for part in self._parts
        ]

    def moments(self, coefficients: Array) -> Array:
        """∫ P_l (the reaction at U) dt."""
        result = np.zeros_like(coefficients) + self._correction
        for q in range(len(self._points)):
            self._visit(q, coefficients)
            for part, weights in zip(self._parts, self._weights, strict=True):
                with np.errstate(all="ignore"):
                    result += np.outer(weights[:, q], assemble_vector(part.residual, self._space))
        return result

    def jacobian(self, coefficients: Array) -> list[tuple[Array, Array, PETSc.Mat]]:
        """The derivative of `moments` as a sum of (test ⊗ trial) ⊗ matrix."""
        terms = []
        for q in range(len(self._points)):
            self._visit(q, coefficients)
            trials = [self._basis[q], *(self._basis[q] @ rate.matrix for rate in self._rates)]
            for part, weights in zip(self._parts, self._weights, strict=True):
                for slope in part.slopes:
                    if q == len(slope.matrices):
                        slope.matrices.append(fem_petsc.create_matrix(slope.form))
                    matrix = slope.matrices[q]
                    matrix.zeroEntries()
                    fem_petsc.assemble_matrix(matrix, slope.form)
                    matrix.assemble()
                    _drop_infinite_slopes(matrix)
                    terms.append((weights[:, q], trials[slope.function], matrix))
        return terms

    def series(self, coefficients: Array) -> Array:
        """The Legendre coefficients of the interpolant, with each g(t) replaced by its integral."""
        values = np.zeros((len(self._points), coefficients.shape[1]))
        for q, row in enumerate(values):
            self._visit(q, coefficients)
            for part, weights in zip(self._parts, self._weights, strict=True):
                row += weights[0].sum() * assemble_vector(part.residual, self._space)
        return self._to_series @ values

    def at_mean(self, coefficients: Array) -> tuple[Array, Array]:
        """With U held at its mean, the moments of the parts that hold t.

        The first are by adaptive quadrature, which finds a pulse. The second are as in `moments`.
        """
        interval, clock = self._interval, self._clock
        self._set_functions(np.eye(1, len(coefficients))[0], coefficients)
        chosen = [
            pair for pair in zip(self._parts, self._weights, strict=True) if pair[0].holds_time
        ]

        def sample(part: _Part, origin: float, offsets: Array) -> Array:
            rows = np.empty((len(offsets), coefficients.shape[1]))
            for row, offset in zip(rows, offsets, strict=True):
                clock.set(origin, offset)
                row[:] = assemble_vector(part.residual, self._space)
            return rows

        def whole(origin: float, offsets: Array) -> Array:
            values = [
                clock.scalar(part.factor)(origin, offsets) * sample(part, origin, offsets)
                for part, _ in chosen
            ]
            return np.sum(values, axis=0)

        rule = replace(clock.costly_rule, panels=CHECK_PANELS)
        close = integrate(whole, interval, clock.landmarks, rule, "the source", clock.jumps)
        offsets = interval.offset + interval.length * self._points
        usual = [weights @ sample(part, interval.origin, offsets) for part, weights in chosen]
        return close.moments, np.sum(usual, axis=0)

    def at_ends(self, coefficients: Array) -> Array:
        """With the rates held at their means, the parts that hold them, at the outermost points."""
        self._set_functions(np.eye(1, len(coefficients))[0], coefficients)
        result = np.zeros((2, coefficients.shape[1]))
        for row, basis in zip(result, self._basis[[0, -1]], strict=True):
            as_function(self._space, basis @ coefficients, self._functions[0])
            for part, weights in zip(self._parts, self._weights, strict=True):
                if any(slope.function for slope in part.slopes):
                    row += weights[0].sum() * assemble_vector(part.residual, self._space)
        return result

    @contextmanager
    def corrected(self, correction: Array) -> Iterator[None]:
        """Meanwhile, add this to the moments."""
        self._correction = correction
        try:
            yield
        finally:
            self._correction = 0.0

    def _visit(self, q: int, coefficients: Array) -> None:
        interval = self._interval
        self._clock.set(interval.origin, interval.offset + interval.length * self._points[q])
        self._set_functions(self._basis[q], coefficients)

    def _set_functions(self, basis: Array, coefficients: Array) -> None:
        as_function(self._space, basis @ coefficients, self._functions[0])
        for rate, function in zip(self._rates, self._functions[1:], strict=True):
            values = (basis @ rate.matrix) @ coefficients + basis @ rate.known
            as_function(self._space, values, function)


def _is_linear(form: ufl.Form, unknown: Any, rates: Sequence[Any]) -> bool:
    """A form is linear in its rate, so with one it must be free of u."""
    return all(
        not holds(integrand, unknown)
        if any(holds(integrand, rate) for rate in rates)
        else linear_part(integrand, unknown) is not None
        for integrand in (integral.integrand() for integral in form.integrals())
    )


def _is_polynomial(form: ufl.Form, unknown: Any) -> bool:
    def bends(node: Any) -> bool:
        if isinstance(node, nodes.Power) and isinstance(node.ufl_operands[1], nodes.RealValue):
            power = float(node.ufl_operands[1])
            return not (power.is_integer() and power >= 0) and holds(node, unknown)
        if isinstance(node, nodes.Division):
            return holds(node.ufl_operands[1], unknown)
        others = (nodes.MathFunction, nodes.Power, *SWITCHES)
        return isinstance(node, others) and holds(node, unknown)

    return not any(bends(n) for i in form.integrals() for n in unique_post_traversal(i.integrand()))


def _holds_smoothly(form: ufl.Form, time: Any) -> bool:
    integrands = [integral.integrand() for integral in form.integrals()]
    moves = any(moving_edges(integrand, time) for integrand in integrands)
    return not moves and any(holds(integrand, time) for integrand in integrands)


def _switches_on(unknown: Any, form: ufl.Form) -> bool:
    return any(
        isinstance(node, SWITCHES) and holds(node, unknown)
        for integral in form.integrals()
        for node in unique_post_traversal(integral.integrand())
    )


def _lobatto_points(count: int) -> Array:
    inner = (special.roots_jacobi(count - 2, 1, 1)[0] + 1) / 2
    return np.concatenate([[END_MARGIN], inner, [1 - END_MARGIN]])


def _drop_infinite_slopes(matrix: PETSc.Mat) -> None:
    """√u has no slope at 0. The Jacobian only steers the iteration, so 0 will do there."""
    if not np.isfinite(matrix.norm()):
        starts, columns, values = matrix.getValuesCSR()
        matrix.setValuesCSR(starts, columns, np.where(np.isfinite(values), values, 0))
        matrix.assemble()
