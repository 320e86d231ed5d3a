"""The part of an expression that is linear in u, so that it can become a matrix."""

from typing import Any

import ufl
import ufl.classes as nodes

from dgtime.loads.separation import holds

PRODUCTS = (nodes.Product, nodes.Inner, nodes.Dot, nodes.Outer)
SUMS = (nodes.Sum, nodes.ListTensor)
# These are linear in their first operand, and the others must be free of u.
LINEAR_IN_FIRST = (
    nodes.Division,
    nodes.Conj,
    nodes.Indexed,
    nodes.IndexSum,
    nodes.ComponentTensor,
    nodes.Restricted,
    nodes.Grad,
    nodes.Div,
)


class _Nonlinear(Exception):
    pass


def linear_part(expression: Any, unknown: nodes.Coefficient) -> Any:
    """b·(trial function) if the expression is a + b·u as it is written, or else None."""
    trial = ufl.TrialFunction(unknown.ufl_function_space())

    def part(node: Any) -> Any:
        if node is unknown:
            return trial
        operands = list(node.ufl_operands)
        holding = [index for index, operand in enumerate(operands) if holds(operand, unknown)]
        if not holding:
            return nodes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
        if isinstance(node, SUMS):
            return node._ufl_expr_reconstruct_(*map(part, operands))
        if isinstance(node, nodes.Conditional) and 0 not in holding:
            return ufl.conditional(operands[0], part(operands[1]), part(operands[2]))
        is_factor = isinstance(node, PRODUCTS) and len(holding) == 1
        if is_factor or (isinstance(node, LINEAR_IN_FIRST) and holding == [0]):
            operands[holding[0]] = part(operands[holding[0]])
            return node._ufl_expr_reconstruct_(*operands)
        raise _Nonlinear

    try:
        return part(expression)
    except _Nonlinear:
        return None
