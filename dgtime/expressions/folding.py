"""Putting the parameters and tables into a tree, and computing all that needs no variable."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtime.expressions.meanings import Parameter, is_whole, meaning
from dgtime.expressions.syntax import (
    FUNCTIONS,
    TABLE,
    ExpressionError,
    Operation,
    Tree,
    apply,
    names,
)
from dgtime.expressions.tables import Table
from dgtime.wording import show

CONSTANTS = {"pi": math.pi, "π": math.pi}
GAMMA_TAKES = {"t", "s"}


@dataclass(frozen=True)
class Folding:
    """Computes in floating point, so that 9**9**9 fails at once.

    A parameter that is 0, picks a branch or is a whole exponent simplifies the tree, unless the
    parameters are `varying`: then the tree has one shape for all their values. A branch that is
    not taken stays in it, so a part with no finite value is not refused.
    """

    parameters: Mapping[str, float]
    tables: Mapping[str, Table]
    varying: bool = False

    def fold(self, tree: Tree) -> Tree:
        if isinstance(tree, str):
            value = self.parameters.get(tree, CONSTANTS.get(tree, tree))
            return Parameter(value, tree) if isinstance(value, Parameter) else value
        if isinstance(tree, float):
            return tree
        symbol = tree.symbol
        first = self.fold(tree.operands[0])
        # A branch that is not taken may have no value, as in where(r > 0, 1/r, 0).
        if self._settled(first) and symbol == "where":
            return self._from(first, self.fold(tree.operands[1 if first else 2]), tree)
        if self._settled(first) and symbol == ("or" if first else "and"):
            return self._from(first, float(bool(first)), tree)
        operands = [first, *map(self.fold, tree.operands[1:])]
        if symbol.endswith(TABLE):
            symbol = self.tables[symbol.removesuffix(TABLE)]
        if symbol in ("/", "%", "mod") and self._is(operands[1], 0):
            if not self.varying:
                raise ExpressionError("it divides by zero.")
            return Parameter(math.nan, tree)
        if all(isinstance(operand, float) for operand in operands):
            return self._compute(symbol, operands, tree)
        if symbol == "gamma" and (others := names(first) - GAMMA_TAKES):
            raise ExpressionError(
                f"gamma takes a constant or a formula in t, and here depends on {min(others)}."
            )
        return self._simplify(symbol, operands)

    def _settled(self, tree: Tree) -> bool:
        """Whether it is a number on whose value the tree's shape may depend."""
        return isinstance(tree, float) and not (self.varying and isinstance(tree, Parameter))

    def _is(self, tree: Tree, number: float) -> bool:
        return self._settled(tree) and tree == number

    @staticmethod
    def _from(cause: Tree, result: Tree, source: Tree) -> Tree:
        if isinstance(cause, Parameter) and isinstance(result, float):
            return Parameter(result, source)
        return result

    def _compute(self, symbol: Any, operands: list[Tree], source: Tree) -> float:
        with np.errstate(all="ignore"):
            value = float(meaning(symbol)[0](*operands))
        if math.isfinite(value) or self.varying:
            literal = isinstance(symbol, str) and Parameter not in map(type, operands)
            return value if literal and math.isfinite(value) else Parameter(value, source)
        if symbol in FUNCTIONS:
            part = f"{symbol}({', '.join(map(show, operands))})"
        else:
            numbers = map(show, operands)
            part = symbol.join(f"({n})" if n.startswith("-") else n for n in numbers)
        raise ExpressionError(f"{part} has no finite real value.")

    def _simplify(self, symbol: Any, operands: list[Tree]) -> Tree:
        """Where UFL would find a constant by itself, and then compute with it unchecked."""
        first, last = operands[0], operands[-1]
        if symbol in ("*", "/", "%", "mod") and (self._is(first, 0) or self._is(last, 0)):
            return 0.0
        if symbol == "**" and isinstance(last, float) and self._settled(last):
            if last == 0:
                return 1.0
            if is_whole(float(last)):
                return apply(symbol, first, float(last))
        if symbol == "where" and operands[1] == last and not self._varies(operands[1], last):
            return last
        return apply(symbol, *operands)

    def _varies(self, *trees: Tree) -> bool:
        return self.varying and any(
            self._varies(*tree.operands)
            if isinstance(tree, Operation)
            else isinstance(tree, Parameter)
            for tree in trees
        )
