"""The part of the source that depends on u, and its Jacobian."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from scipy import special
from ufl.corealg.traversal import unique_post_traversal

from dgtime.loads.clock import Clock
from dgtime.loads.data import Data
from dgtime.loads.separation import Piece, holds
from dgtime.loads.time_functions import SWITCHES
from dgtime.spatial.jit import compile_form
from dgtime.spatial.vectors import as_function, assemble_vector
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, gauss_rule, legendre_values, squared_norms

END_MARGIN = 1e-9  # the source may jump or be singular in t at an interval's very ends


@dataclass
class _Part:
    factor: Any
    residual: Any
    jacobian: Any
    matrices: list[PETSc.Mat] = field(default_factory=list)


class Reaction:
    """Σ g(t)·N(t, u; v). Each N is interpolated in time, and each g integrated exactly."""

    def __init__(
        self, space: fem.FunctionSpace, pieces: list[Piece], unknown: Any, clock: Clock
    ) -> None:
        self._space, self._clock = space, clock
        self._factors = Data("the source", clock, 0)
        self._function = fem.Function(space)
        self.switches = any(_switches_on(unknown, form) for _, form in pieces)
        self._parts = []
        for factor, symbolic in pieces:
            form = ufl.replace(clock.running(symbolic), {unknown: self._function})
            jacobian = ufl.algorithms.expand_derivatives(ufl.derivative(form, self._function))
            compiled = compile_form(jacobian) if jacobian.arguments() else None
            self._parts.append(_Part(factor, compile_form(form), compiled))

    def begin(self, interval: Interval) -> None:
        """Set up the quadrature for an interval."""
        self._interval = interval
        degree = interval.degree
        # Gauss points would not see a switch just inside an end.
        self._points = _lobatto_points(degree + 3) if self.switches else gauss_rule(degree + 2)[0]
        count = len(self._points)
        self._basis = legendre_values(degree, self._points)
        # ∫ g P_l L_q sees only g's projection on the degree of P_l L_q.
        fine = replace(interval, degree=degree + count - 1)
        points, weights = gauss_rule(fine.degree + 1)
        tests = legendre_values(degree, points).T * weights
        to_series = np.linalg.inv(legendre_values(count - 1, self._points))
        lagrange = legendre_values(count - 1, points) @ to_series
        series = legendre_values(fine.degree, points) / squared_norms(fine.degree)
        self._weights = [
            (tests * (series @ self._factors.factor_moments(part.factor, fine))) @ lagrange
            for part in self._parts
        ]

    def moments(self, coefficients: Array) -> Array:
        """∫ P_l (the reaction at U) dt."""
        result = np.zeros_like(coefficients)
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
            for part, weights in zip(self._parts, self._weights, strict=True):
                if part.jacobian is None:
                    continue
                if q == len(part.matrices):
                    part.matrices.append(fem_petsc.create_matrix(part.jacobian))
                matrix = part.matrices[q]
                matrix.zeroEntries()
                fem_petsc.assemble_matrix(matrix, part.jacobian)
                matrix.assemble()
                _drop_infinite_slopes(matrix)
                terms.append((weights[:, q], self._basis[q], matrix))
        return terms

    def _visit(self, q: int, coefficients: Array) -> None:
        interval = self._interval
        self._clock.set(interval.origin, interval.offset + interval.length * self._points[q])
        as_function(self._space, self._basis[q] @ coefficients, self._function)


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
