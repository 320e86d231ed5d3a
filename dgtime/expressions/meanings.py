"""What a tree computes: as an array, as UFL, and as a polynomial of some degree."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.special
import ufl

from dgtime.expressions.nodes import Erfc, Floor, Gamma, Number
from dgtime.expressions.syntax import COMPARISONS, KEYWORDS, Operation, Tree

CONDITIONS = (*COMPARISONS, *KEYWORDS)
REMAINDER = (lambda a, b: a - b * np.floor(np.divide(a, b)), lambda a, b: a - b * Floor(a / b))

# Each symbol in NumPy and in UFL.
MEANINGS: dict[str, tuple[Callable[..., Any], Any]] = {
    "+": (np.add, operator.add),
    "-": (np.subtract, operator.sub),
    "*": (np.multiply, operator.mul),
    "/": (np.divide, operator.truediv),
    "**": (np.power, operator.pow),
    "negative": (np.negative, operator.neg),
    "<": (np.less, ufl.lt),
    "<=": (np.less_equal, ufl.le),
    ">": (np.greater, ufl.gt),
    ">=": (np.greater_equal, ufl.ge),
    "==": (np.equal, ufl.eq),
    "!=": (np.not_equal, ufl.ne),
    "and": (np.logical_and, ufl.And),
    "or": (np.logical_or, ufl.Or),
    "not": (np.logical_not, ufl.Not),
    "where": (np.where, ufl.conditional),
    "min": (np.minimum, ufl.min_value),
    "max": (np.maximum, ufl.max_value),
    "abs": (np.abs, abs),
    "sqrt": (np.sqrt, ufl.sqrt),
    "exp": (np.exp, ufl.exp),
    "log": (np.log, ufl.ln),
    "sin": (np.sin, ufl.sin),
    "cos": (np.cos, ufl.cos),
    "tan": (np.tan, ufl.tan),
    "sinh": (np.sinh, ufl.sinh),
    "cosh": (np.cosh, ufl.cosh),
    "tanh": (np.tanh, ufl.tanh),
    "erf": (scipy.special.erf, ufl.erf),
    "erfc": (scipy.special.erfc, Erfc),
    "gamma": (scipy.special.gamma, Gamma),
    "floor": (np.floor, Floor),
    "mod": REMAINDER,
    "%": REMAINDER,
}


class Parameter(float):
    """A number that came from parameters. It is a Constant in UFL, so another needs no compile.

    `source` is the part of the formula that gave it. Equal values are not the same number.
    """

    source: Tree

    def __new__(cls, value: float, source: Tree = "") -> "Parameter":
        number = super().__new__(cls, value)
        number.source = source
        return number


def meaning(symbol: Any) -> tuple[Callable[..., Any], Any]:
    return MEANINGS[symbol] if isinstance(symbol, str) else (symbol, symbol)


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, Operation):
        return values[tree] if isinstance(tree, str) else float(tree)
    operands = [evaluate(operand, values) for operand in tree.operands]
    result = meaning(tree.symbol)[0](*operands)
    if isinstance(result, np.lib.mixins.NDArrayOperatorsMixin):  # it has its own arithmetic
        return result
    result = np.asarray(result)
    return result if result.dtype.kind in "fc" else result.astype(float)


class Translation:
    """Trees as UFL. Without a mesh there can be no Constant, so parameters are plain numbers."""

    def __init__(self, symbols: Mapping[str, Any], mesh: Any) -> None:
        self._symbols, self._mesh = symbols, mesh
        self._constants: dict[Tree, Number] = {}
        self._tables: dict[tuple[Any, Any], Any] = {}

    def number(self, tree: Tree) -> Any:
        """The tree as a UFL number; a condition counts as 1 or 0."""
        if not isinstance(tree, Operation):
            return self._leaf(tree)
        if tree.symbol in CONDITIONS:
            return ufl.conditional(self.condition(tree), 1.0, 0.0)
        first, *others = tree.operands
        operands = [(self.condition if tree.symbol == "where" else self.number)(first)]
        if tree.symbol == "**" and is_whole(others[0]):
            return operands[0] ** int(others[0])  # type: ignore[arg-type]
        if not isinstance(tree.symbol, str):  # each call makes a new Constant, so share the first
            return self._tables.setdefault((tree.symbol, operands[0]), tree.symbol(operands[0]))
        return MEANINGS[tree.symbol][1](*operands, *map(self.number, others))

    def condition(self, tree: Tree) -> Any:
        """The tree as a UFL condition; a number holds unless it is 0."""
        if not (isinstance(tree, Operation) and tree.symbol in CONDITIONS):
            return ufl.ne(self.number(tree), 0.0)
        convert = self.condition if tree.symbol in KEYWORDS else self.number
        return MEANINGS[tree.symbol][1](*map(convert, tree.operands))

    def _leaf(self, leaf: float | str) -> Any:
        if isinstance(leaf, str):
            return ufl.as_ufl(self._symbols[leaf])
        if not isinstance(leaf, Parameter) or self._mesh is None:
            return ufl.as_ufl(float(leaf))
        if leaf.source not in self._constants:
            self._constants[leaf.source] = Number(self._mesh, leaf)
        return self._constants[leaf.source]


def is_whole(exponent: Tree) -> bool:
    """UFL takes only an int exponent for a polynomial, and C's int must hold it."""
    return type(exponent) is float and exponent.is_integer() and abs(exponent) < 2**31


def degree(tree: Tree, degrees: Mapping[str, int]) -> float:
    if not isinstance(tree, Operation):
        return degrees.get(tree, 0) if isinstance(tree, str) else 0
    inner = [degree(operand, degrees) for operand in tree.operands]
    symbol, last = tree.symbol, tree.operands[-1]
    if not any(inner) or symbol in ("+", "-", "negative") or (symbol == "where" and not inner[0]):
        return max(inner)
    if symbol == "*" or (symbol == "/" and not inner[1]):
        return sum(inner)
    if symbol == "**" and type(last) is float and last > 0 and last.is_integer():
        return inner[0] * last
    return math.inf
