"""The part of the source that depends on u, and its Jacobian."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from dgtime.spatial.data import Clock, Data
from dgtime.spatial.jit import compile_form
from dgtime.spatial.separation import Piece
from dgtime.spatial.vectors import as_function, assemble_vector
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import (
    Array,
    gauss_rule,
    interpolation_matrix,
    legendre_values,
    squared_norms,
)


@dataclass
class _Part:
    factor: Any
    residual: Any
    jacobian: Any
    matrices: list[PETSc.Mat] = field(default_factory=list)


class Reaction:
    """Σ g(t)·N(t, u; v). Each N is interpolated at Gauss points, and each g integrated exactly."""

    def __init__(
        self, space: fem.FunctionSpace, pieces: list[Piece], unknown: Any, clock: Clock
    ) -> None:
        self._space, self._clock = space, clock
        self._factors = Data("the source", clock, 0)
        self._function = fem.Function(space)
        self._parts = []
        for factor, symbolic in pieces:
            form = ufl.replace(clock.running(symbolic), {unknown: self._function})
            jacobian = ufl.algorithms.expand_derivatives(ufl.derivative(form, self._function))
            compiled = compile_form(jacobian) if jacobian.arguments() else None
            self._parts.append(_Part(factor, compile_form(form), compiled))

    def begin(self, interval: Interval) -> None:
        """Set up the quadrature for an interval."""
        self._interval = interval
        degree, count = interval.degree, interval.degree + 2
        self._points = gauss_rule(count)[0]
        self._basis = legendre_values(degree, self._points)
        # ∫ g P_l L_q sees only g's projection on the degree of P_l L_q.
        fine = replace(interval, degree=degree + count - 1)
        points, weights = gauss_rule(fine.degree + 1)
        tests = legendre_values(degree, points).T * weights
        lagrange = legendre_values(count - 1, points) @ interpolation_matrix(count)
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
                terms.append((weights[:, q], self._basis[q], matrix))
        return terms

    def _visit(self, q: int, coefficients: Array) -> None:
        interval = self._interval
        self._clock.set(interval.origin, interval.offset + interval.length * self._points[q])
        as_function(self._space, self._basis[q] @ coefficients, self._function)
