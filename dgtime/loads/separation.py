"""Splitting data into sums of g(t)·φ, so that each φ is assembled once."""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import ufl
import ufl.classes as nodes
from ufl.corealg.traversal import unique_post_traversal

from dgtime.loads.time_functions import TimeFunctions

ONE = ufl.as_ufl(1.0)
MAX_PIECES = 64  # products of sums multiply out, and each piece is compiled
MULTILINEAR = (
    nodes.Product,
    nodes.Inner,
    nodes.Dot,
    nodes.Conj,
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.Restricted,
)

Piece = tuple[Any, Any]  # g(t) and the rest, which holds t too where it does not separate


@dataclass
class SeparatedForm:
    """fixed: g(t) times a form free of t and u. moving: all else without u. reactive: with u."""

    fixed: list[Piece] = field(default_factory=list)
    moving: ufl.Form | None = None
    reactive: list[Piece] = field(default_factory=list)


def holds(expression: Any, symbol: Any) -> bool:
    return any(node is symbol for node in unique_post_traversal(expression))


class Separator:
    def __init__(self, time: nodes.Constant, cancelling: Collection[Any] = ()) -> None:
        """The `cancelling` parts are never split into a sum, whose terms may not be integrable."""
        self.time, self._cancelling = time, cancelling
        self.functions = TimeFunctions(time)
        self._known: dict[Any, list[Piece]] = {}

    def expression(self, expression: Any) -> list[Piece]:
        """Pieces whose products sum to the expression."""
        if expression not in self._known:
            pieces = _merged(self._split(expression))
            if len(pieces) > 1 and expression in self._cancelling:
                pieces = [(ONE, expression)]
            self._known[expression] = pieces
        return self._known[expression]

    def form(self, form: ufl.Form, unknown: nodes.Coefficient) -> SeparatedForm:
        fixed: dict[Any, list[ufl.Integral]] = {}
        reactive: dict[Any, list[ufl.Integral]] = {}
        moving = []
        for integral in form.integrals():
            for factor, rest in self.expression(integral.integrand()):
                if holds(rest, unknown):
                    reactive.setdefault(factor, []).append(_resolved(integral, rest))
                elif holds(rest, self.time):
                    moving.append(_resolved(integral, rest, factor))
                else:
                    fixed.setdefault(factor, []).append(_resolved(integral, rest))
        return SeparatedForm(
            [(factor, ufl.Form(integrals)) for factor, integrals in fixed.items()],
            ufl.Form(moving) if moving else None,
            [(factor, ufl.Form(integrals)) for factor, integrals in reactive.items()],
        )

    def _split(self, node: Any) -> list[Piece]:
        if self.functions.function(node):
            return [(node, ONE)]
        whole = [(ONE, node)]
        if isinstance(node, nodes.Conditional):
            return self._split_conditional(*node.ufl_operands) or whole
        if not holds(node, self.time) and not isinstance(node, nodes.Product):
            return whole
        if isinstance(node, nodes.Sum):
            return [piece for operand in node.ufl_operands for piece in self.expression(operand)]
        if isinstance(node, nodes.Division):
            above, below = map(self.expression, node.ufl_operands)
            if len(below) == 1:
                return [(g / below[0][0], rest / below[0][1]) for g, rest in above]
        if isinstance(node, nodes.Power) and isinstance(node.ufl_operands[1], nodes.IntValue):
            base, exponent = self.expression(node.ufl_operands[0]), node.ufl_operands[1]
            if len(base) == 1:
                return [(base[0][0] ** exponent, base[0][1] ** exponent)]
        if isinstance(node, MULTILINEAR):
            return self._multiply_out(node) or whole
        return whole

    def _multiply_out(self, node: Any) -> list[Piece]:
        first, *others = node.ufl_operands
        choices = [self.expression(first)] + [
            [(ONE, other)] if isinstance(other, nodes.MultiIndex) else self.expression(other)
            for other in others
        ]
        pieces = []
        for choice in product(*choices):
            factors, rests = zip(*choice, strict=True)
            factor = factors[0] * factors[1] if others else factors[0]
            pieces.append((factor, node._ufl_expr_reconstruct_(*rests)))
        return pieces if len(pieces) <= MAX_PIECES else []

    def _split_conditional(self, condition: Any, yes: Any, no: Any) -> list[Piece]:
        if yes.ufl_shape or yes.ufl_free_indices:
            return []
        if self.functions.function(condition):
            return [
                (ufl.conditional(condition, g, 0), rest) for g, rest in self.expression(yes)
            ] + [(ufl.conditional(condition, 0, g), rest) for g, rest in self.expression(no)]
        if not holds(condition, self.time):
            if not (holds(yes, self.time) or holds(no, self.time)):
                return []
            return [
                (g, ufl.conditional(condition, rest, 0)) for g, rest in self.expression(yes)
            ] + [(g, ufl.conditional(condition, 0, rest)) for g, rest in self.expression(no)]
        if isinstance(condition, nodes.AndCondition):
            outer, inner = condition.ufl_operands
            return self.expression(ufl.conditional(outer, ufl.conditional(inner, yes, no), no))
        return []


def _resolved(integral: ufl.Integral, rest: Any, factor: Any = ONE) -> ufl.Integral:
    """The integral of factor · rest, with a rule good enough for the order of the elements.

    UFL takes sin(x) for a cubic, whatever the elements' degree, which would cap the order at 6.
    """
    metadata = dict(integral.metadata())
    if not metadata and any(
        isinstance(n, nodes.SpatialCoordinate) for n in unique_post_traversal(rest)
    ):
        (test,) = ufl.algorithms.extract_arguments(rest)
        least = 2 * test.ufl_element().degree + 2
        plain = ufl.algorithms.expand_derivatives(rest)
        if ufl.algorithms.estimate_total_polynomial_degree(plain) < least:
            metadata["quadrature_degree"] = least
    return integral.reconstruct(factor * rest, metadata=metadata)


def _merged(pieces: list[Piece]) -> list[Piece]:
    """One piece for each distinct rest, and none that is zero."""
    factors: dict[Any, Any] = {}
    for factor, rest in pieces:
        if not isinstance(factor, nodes.Zero) and not isinstance(rest, nodes.Zero):
            factors[rest] = factors[rest] + factor if rest in factors else factor
    return [(factor, rest) for rest, factor in factors.items()]
