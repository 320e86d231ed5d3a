"""Keeping a reaction away from the poles and branch points that lie at negative u.

Beside a steep front, finite elements undershoot. In −V u/(K + u) that can carry U across the pole
at −K, onto a branch that the equation's own solution never sees. If that solution cannot be
negative, the reaction may be continued at will below 0, and here it is continued without them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.corealg.traversal import unique_post_traversal

from dgtime.loads.separation import holds

KEPT = 0.5  # undershoot may lower a denominator to this share of its value at u = 0
UNBOUNDED = -1e300


class Undershoot:
    """`guarded` forms equal the given ones until `expect_nonnegative` is called."""

    def __init__(self, space: fem.FunctionSpace, unknown: Any) -> None:
        self._unknown, self.needed = unknown, False
        self._floor = floor = fem.Constant(space.mesh, np.full(unknown.ufl_shape, UNBOUNDED))
        if unknown.ufl_shape:
            clipped = ufl.as_vector([ufl.max_value(u, floor[k]) for k, u in enumerate(unknown)])
        else:
            clipped = ufl.max_value(unknown, floor)
        self._clipped = {unknown: clipped}

    def expect_nonnegative(self, species: list[bool]) -> None:
        self._floor.value = np.where(species, 0, UNBOUNDED).reshape(self._floor.value.shape)

    def guarded(self, form: ufl.Form) -> ufl.Form:
        return _rewritten(form, self._guard)

    def _guard(self, node: Any) -> Any:
        operands = node.ufl_operands
        if isinstance(node, nodes.Division):
            return _with_operands(node, [operands[0], self._off_zero(operands[1])])
        if _is_root(node) or isinstance(node, nodes.Ln):
            return _with_operands(node, [self._positive(operands[0]), *operands[1:]])
        if isinstance(node, nodes.Power) and float(operands[1]) < 0:
            return _with_operands(node, [self._off_zero(operands[0]), operands[1]])
        return node

    def _off_zero(self, value: Any) -> Any:
        if (safe := self._without_undershoot(value)) is None:
            return value
        return ufl.conditional(value * safe < KEPT * safe * safe, KEPT * safe, value)

    def _positive(self, value: Any) -> Any:
        if (safe := self._without_undershoot(value)) is None:
            return value
        return ufl.conditional(ufl.And(safe >= 0, value < KEPT * safe), KEPT * safe, value)

    def _without_undershoot(self, value: Any) -> Any:
        """The expression at max(u, 0), or None if it is no plain function of u."""
        differentiates = any(isinstance(n, nodes.Derivative) for n in unique_post_traversal(value))
        if differentiates or value.ufl_free_indices or not holds(value, self._unknown):
            return None
        self.needed = True
        return ufl.replace(value, self._clipped)


def with_finite_slopes(form: ufl.Form, unknown: fem.Function, secant: fem.Constant) -> ufl.Form:
    """The form with each root of 0 written as 0. If `secant` is 1, a root has its secant's slope.

    The slope of max(u, 0)^p is else ∞·0 where u < 0, which would spoil a whole cell's Jacobian.
    With its tangent, Newton's method can jump to and fro across 0 for ever.
    """
    held = {unknown: fem.Function(unknown.function_space, unknown.x)}  # equal, but not varied

    def cut_off(node: Any) -> Any:
        if not (_is_root(node) and holds(base := node.ufl_operands[0], unknown)):
            return node
        power = ufl.as_ufl(0.5) if isinstance(node, nodes.Sqrt) else node.ufl_operands[1]
        chord = base * ufl.replace(node / base, held)
        mixed = ufl.conditional(ufl.And(ufl.gt(secant, 0), ufl.lt(power, 1)), chord, node)
        return ufl.conditional(ufl.eq(base, 0), 0, mixed)

    return _rewritten(form, cut_off)


def has_roots(form: ufl.Form, unknown: Any) -> bool:
    parts = (n for i in form.integrals() for n in unique_post_traversal(i.integrand()))
    return any(_is_root(part) and holds(part.ufl_operands[0], unknown) for part in parts)


def _rewritten(form: ufl.Form, rule: Callable[[Any], Any]) -> ufl.Form:
    """The form with the rule applied to each node, operands first."""
    integrals = []
    for integral in form.integrals():
        old, known = integral.integrand(), dict[Any, Any]()
        for node in unique_post_traversal(old):
            known[node] = rule(_with_operands(node, [known[part] for part in node.ufl_operands]))
        integrals.append(integral.reconstruct(known[old]))
    return ufl.Form(integrals)


def _with_operands(node: Any, operands: list[Any]) -> Any:
    same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


def _is_root(node: Any) -> bool:
    """Whether it is a power that a negative base may make NaN."""
    if not isinstance(node, nodes.Power):
        return isinstance(node, nodes.Sqrt)
    exponent = node.ufl_operands[1]
    return not (isinstance(exponent, nodes.RealValue) and float(exponent).is_integer())
