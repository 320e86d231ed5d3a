"""Whether a whole form is linear in some Functions or Constants, with no part free of them."""

from collections.abc import Sequence
from typing import Any

import ufl
import ufl.classes as nodes

from dgtime.loads.linear_parts import LINEAR_IN_FIRST, PRODUCTS, SUMS
from dgtime.loads.separation import holds


def is_linear(form: ufl.Form, symbols: Sequence[Any]) -> bool:
    """In all the symbols together, as a·x + b·y is in x and y.

    It is read from the integrands' shape, since UFL differentiates a switch to zero.
    """

    def varies(node: Any) -> bool:
        return any(holds(node, symbol) for symbol in symbols)

    def linear(node: Any) -> bool:
        if isinstance(node, nodes.Zero) or any(node is symbol for symbol in symbols):
            return True
        operands = node.ufl_operands
        if isinstance(node, SUMS):
            return all(map(linear, operands))
        if isinstance(node, nodes.Conditional):
            return not varies(operands[0]) and all(map(linear, operands[1:]))
        if isinstance(node, LINEAR_IN_FIRST):
            return not any(map(varies, operands[1:])) and linear(operands[0])
        if isinstance(node, PRODUCTS):
            varying = list(filter(varies, operands))
            return len(varying) == 1 and linear(varying[0])
        return False

    return not form.empty() and all(linear(integral.integrand()) for integral in form.integrals())
