"""The meaning of expressions: constants are folded, and the rest becomes UFL or an array."""

import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import ufl

from dgtime.errors import InputError
from dgtime.expressions.syntax import (
    COMPARISONS,
    FUNCTIONS,
    KEYWORDS,
    ExpressionError,
    Operation,
    Tree,
    apply,
    parse,
)
from dgtime.wording import listing, show, suggestion

SPACE = ("x", "y", "z")
VARIABLES = (*SPACE, "t", "u")
CONSTANTS = {"pi": math.pi, "π": math.pi}
CONDITIONS = (*COMPARISONS, *KEYWORDS)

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
    "gamma": (scipy.special.gamma, None),
}


@dataclass(frozen=True)
class Expression:
    """An expression with its parameters put in, and the key that it stands under."""

    key: str
    text: str
    tree: Tree
    variables: frozenset[str]

    @classmethod
    def read(
        cls, key: str, text: str, parameters: Mapping[str, float], allowed: Collection[str] = ()
    ) -> "Expression":
        """Parses text that may use the parameters and the `allowed` variables."""
        try:
            tree = parse(text)
            for name in sorted(names(tree)):
                if name not in parameters and name not in CONSTANTS and name not in allowed:
                    raise ExpressionError(_unknown_name(name, parameters, allowed))
            tree = _fold(tree, parameters)
        except ExpressionError as error:
            raise InputError(f"{key} is {show(text)}, but {error}") from None
        return cls(key, text, tree, frozenset(names(tree)))

    @property
    def constant(self) -> float | None:
        """The value, if it depends on no variable."""
        return self.tree if isinstance(self.tree, float) else None

    def to_ufl(self, symbols: Mapping[str, Any]) -> Any:
        return ufl.as_ufl(_number(self.tree, symbols))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The values at arrays of the variables; NaN where the expression has none."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)

    def degree(self, degrees: Mapping[str, int]) -> float:
        """The polynomial degree in space, given that of each variable; inf if it has none."""
        return _degree(self.tree, degrees)


def names(tree: Tree) -> set[str]:
    if isinstance(tree, Operation):
        return set().union(*map(names, tree.operands))
    return {tree} if isinstance(tree, str) else set()


def _unknown_name(name: str, parameters: Collection[str], allowed: Collection[str]) -> str:
    known = [*allowed, "pi", *parameters]
    if name in VARIABLES:
        cause = {
            "t": "it cannot depend on t.",
            "u": "only a source or an integral can depend on u.",
        }.get(name, f"the mesh has no coordinate {name}.")
        cause = cause if allowed else f"it must be a constant, and cannot depend on {name}."
    elif name in FUNCTIONS:
        cause = f"{name} is a function. Write {name}(...), or define it under [parameters]."
    elif name == "e":
        cause = '"e" is not defined. Write exp(...), or define it under [parameters].'
    else:
        remedy = suggestion(name, known) or " Define it under [parameters]."
        cause = f"{show(name)} is not defined.{remedy}"
    return f"{cause} It may use: {listing(known)}."


def _fold(tree: Tree, parameters: Mapping[str, float]) -> Tree:
    """Computes all that needs no variable, in floating point, so that 9**9**9 fails at once."""
    if isinstance(tree, str):
        return parameters.get(tree, CONSTANTS.get(tree, tree))
    if isinstance(tree, float):
        return tree
    symbol = tree.symbol
    first = _fold(tree.operands[0], parameters)
    # A branch that is not taken may have no value, as in where(r > 0, 1/r, 0).
    if isinstance(first, float) and symbol == "where":
        return _fold(tree.operands[1 if first else 2], parameters)
    if isinstance(first, float) and symbol == ("or" if first else "and"):
        return float(bool(first))
    operands = [first, *(_fold(operand, parameters) for operand in tree.operands[1:])]
    if symbol == "/" and operands[1] == 0:
        raise ExpressionError("it divides by zero.")
    if all(isinstance(operand, float) for operand in operands):
        return _compute(symbol, operands)
    if symbol == "gamma":
        raise ExpressionError(f"gamma takes a constant, and here depends on {min(names(first))}.")
    return _simplify(symbol, operands)


def _compute(symbol: str, operands: list[Tree]) -> float:
    with np.errstate(all="ignore"):
        value = float(MEANINGS[symbol][0](*operands))
    if math.isfinite(value):
        return value
    if symbol in FUNCTIONS:
        part = f"{symbol}({show(operands[0])})"
    else:
        numbers = map(show, operands)
        part = symbol.join(f"({n})" if n.startswith("-") else n for n in numbers)
    raise ExpressionError(f"{part} has no finite real value.")


def _simplify(symbol: str, operands: list[Tree]) -> Tree:
    """The cases where UFL would find a constant by itself, and then compute with it unchecked."""
    if symbol in ("*", "/") and 0.0 in operands:
        return 0.0
    if symbol == "**" and operands[1] == 0:
        return 1.0
    if symbol == "where" and operands[1] == operands[2]:
        return operands[1]
    return apply(symbol, *operands)


def _evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, Operation):
        return values[tree] if isinstance(tree, str) else tree
    operands = [_evaluate(operand, values) for operand in tree.operands]
    return np.asarray(MEANINGS[tree.symbol][0](*operands), dtype=float)


def _number(tree: Tree, symbols: Mapping[str, Any]) -> Any:
    """The tree as a UFL number; a condition counts as 1 or 0."""
    if not isinstance(tree, Operation):
        return symbols[tree] if isinstance(tree, str) else ufl.as_ufl(tree)
    if tree.symbol in CONDITIONS:
        return ufl.conditional(_condition(tree, symbols), 1.0, 0.0)
    first, *others = tree.operands
    operands = [(_condition if tree.symbol == "where" else _number)(first, symbols)]
    if tree.symbol == "**" and _is_whole(others[0]):
        return operands[0] ** int(others[0])  # type: ignore[arg-type]
    operands += [_number(operand, symbols) for operand in others]
    return MEANINGS[tree.symbol][1](*operands)


def _condition(tree: Tree, symbols: Mapping[str, Any]) -> Any:
    """The tree as a UFL condition; a number holds unless it is 0."""
    if not (isinstance(tree, Operation) and tree.symbol in CONDITIONS):
        return ufl.ne(_number(tree, symbols), 0.0)
    convert = _condition if tree.symbol in KEYWORDS else _number
    return MEANINGS[tree.symbol][1](*(convert(operand, symbols) for operand in tree.operands))


def _is_whole(exponent: Tree) -> bool:
    """UFL takes only an int exponent for a polynomial, and C's int must hold it."""
    return isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 2**31


def _degree(tree: Tree, degrees: Mapping[str, int]) -> float:
    if not isinstance(tree, Operation):
        return degrees.get(tree, 0) if isinstance(tree, str) else 0
    inner = [_degree(operand, degrees) for operand in tree.operands]
    symbol, last = tree.symbol, tree.operands[-1]
    if not any(inner) or symbol in ("+", "-", "negative") or (symbol == "where" and not inner[0]):
        return max(inner)
    if symbol == "*" or (symbol == "/" and not inner[1]):
        return sum(inner)
    if symbol == "**" and isinstance(last, float) and last > 0 and last.is_integer():
        return inner[0] * last
    return math.inf
