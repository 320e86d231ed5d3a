"""The grammar of expressions: text in, tree out. Nothing here is handed to Python to run.

Python's own parser would refuse `lambda` as a name, give `^` the wrong precedence, and
could not say that `2x` lacks a `*`.
"""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from dgtime.expressions.limits import MAX_EXPRESSION_LENGTH, MAX_NESTING
from dgtime.wording import listing, show, suggestion

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
TYPOGRAPHY = str.maketrans({"−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})

KEYWORDS = ("and", "or", "not")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
OR, AND, NOT, COMPARE, ADD, MULTIPLY, SIGN, POWER = range(8)
PRECEDENCE = {"or": OR, "and": AND, "+": ADD, "-": ADD, "**": POWER}
PRECEDENCE |= dict.fromkeys(("*", "/", "%"), MULTIPLY)
PRECEDENCE |= dict.fromkeys(COMPARISONS, COMPARE)
# a − b is a + (0 − b), and a / b is a·(1 / b).
INVERSES = {"-": ("+", 0.0), "/": ("*", 1.0)}

# The number of arguments; min and max also take more.
FUNCTIONS = {"where": 3, "min": 2, "max": 2, "abs": 1, "sqrt": 1, "exp": 1, "log": 1}
FUNCTIONS |= dict.fromkeys(("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "gamma"), 1)
FUNCTIONS |= {"erfc": 1, "floor": 1, "mod": 2}
TABLE = "()"  # follows the name of a table in a tree, so that no function takes that name away

DECIMAL_COMMA = "Write a decimal point, not a decimal comma."
REMEDIES = {
    "=": "Compare with ==.",
    "&": "Write `and`.",
    "|": "Write `or`, or abs(...).",
    "!": "Write `not`, or gamma(n + 1) for a factorial.",
    "[": "The coordinates are x, y and z, and only round brackets group.",
    ".": "Write a function by its plain name, as in sin(x).",
    "if": "Write where(condition, a, b).",
    "ln": "The natural logarithm is log.",
    "pow": "Write a**b.",
    "ceil": "Write -floor(-a).",
    "%": "It is the remainder, as in t % 10. For 5 per cent, write 0.05.",
}


class ExpressionError(ValueError):
    """What is wrong with an expression, as a clause that can follow "but"."""


@dataclass(frozen=True)
class Operation:
    """An operator or a function with its operands. A leaf is a number or a name."""

    symbol: Any  # its text or, once the names are put in, a Table
    operands: tuple["Tree", ...]
    depth: int = field(compare=False)
    size: int = field(compare=False)


Tree = Operation | float | str
TOO_DEEP = f"it is nested more than {MAX_NESTING} deep, which is the limit. Simplify it."


def apply(symbol: Any, *operands: Tree) -> Operation:
    inner = [operand for operand in operands if isinstance(operand, Operation)]
    depth = 1 + max((operand.depth for operand in inner), default=0)
    # A chained comparison uses its middle twice, so a tree can outgrow its text.
    size = 1 + sum(operand.size for operand in inner)
    if depth > MAX_NESTING or size > MAX_EXPRESSION_LENGTH:
        raise ExpressionError(TOO_DEEP)
    return Operation(symbol, operands, depth, size)


def names(tree: Tree) -> set[str]:
    if isinstance(tree, Operation):
        return set().union(*map(names, tree.operands))
    return {tree} if isinstance(tree, str) else set()


@lru_cache(maxsize=1024)
def parse(text: str, tables: tuple[str, ...] = ()) -> Tree:
    """The tree of an expression, with the precedence of mathematics: -x^2 is -(x^2)."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise ExpressionError(
            f"it has {len(text):,} characters, and the limit is {MAX_EXPRESSION_LENGTH:,}."
        )
    parser = _Parser(text.translate(TYPOGRAPHY).replace("^", "**"), tables)
    if not parser.next:
        raise ExpressionError("it is empty. Give a number or an expression.")
    tree = parser.expression(OR, nesting=0)
    if parser.next:
        raise parser.unexpected()
    return tree


def _chain(symbols: list[str], operands: list[Tree]) -> Tree:
    """a + b − c + ..., or the like. A long chain is halved, since UFL recurses on its depth."""
    if len(operands) <= 4 or "%" in symbols:
        tree = operands[0]
        for symbol, operand in zip(symbols, operands[1:], strict=True):
            tree = apply(symbol, tree, operand)
        return tree
    half = len(operands) // 2
    first, joint = _chain(symbols[: half - 1], operands[:half]), symbols[half - 1]
    if joint not in INVERSES:
        return apply(joint, first, _chain(symbols[half:], operands[half:]))
    joint, neutral = INVERSES[joint]
    return apply(joint, first, _chain(symbols[half - 1 :], [neutral, *operands[half:]]))


class _Parser:
    """Precedence climbing over a list of tokens."""

    def __init__(self, text: str, tables: tuple[str, ...]) -> None:
        self.text, self.tables = text, tables
        self.functions = FUNCTIONS | dict.fromkeys(tables, 1)
        self.tokens: list[str] = [*TOKEN.findall(text), ""]
        self.position = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def expression(self, loosest: int, nesting: int) -> Tree:
        """Reads operands for as long as their operators bind at least as tightly as `loosest`."""
        # Brackets recurse without deepening the tree, whose own depth `apply` limits.
        if nesting > 3 * MAX_NESTING:
            raise ExpressionError(TOO_DEEP)
        tree = self.operand(nesting)
        while (level := PRECEDENCE.get(self.next, -1)) >= loosest:
            if level == POWER:
                tree = apply(self.take(), tree, self.expression(SIGN, nesting + 1))
                continue
            symbols, operands = [], [tree]
            while PRECEDENCE.get(self.next) == level:
                symbols.append(self.take())
                operands.append(self.expression(level + 1, nesting + 1))
            if level == COMPARE:
                operands = list(map(apply, symbols, operands, operands[1:]))
                symbols = ["and"] * (len(operands) - 1)
            tree = _chain(symbols, operands)
        return tree

    def operand(self, nesting: int) -> Tree:
        token = self.next
        if token in ("+", "-", "not"):
            self.take()
            tree = self.expression(NOT if token == "not" else SIGN, nesting + 1)
            return tree if token == "+" else apply("not" if token == "not" else "negative", tree)
        if token == "(":
            self.take()
            tree = self.expression(OR, nesting + 1)
            self.close()
            return tree
        if re.fullmatch(NUMBER, token):
            if math.isinf(float(token)):
                raise ExpressionError(f"{token[:30]} is too large for a number.")
            return float(self.take())
        if re.fullmatch(NAME, token) and token not in KEYWORDS:
            self.take()
            return self.call(token, nesting) if self.next == "(" else token
        raise self.unexpected()

    def call(self, name: str, nesting: int) -> Tree:
        functions = self.functions
        if name not in functions:
            remedy = REMEDIES.get(name, f"For a product, write {name}*(...).")
            raise ExpressionError(
                f"{show(name)} is not a function.{suggestion(name, functions)} {remedy}"
                f" The functions are: {listing(functions)}."
            )
        operands: list[Tree] = []
        while not operands or self.next == ",":
            self.take()
            operands.append(self.expression(OR, nesting + 1))
        self.close()
        if name in ("min", "max") and len(operands) > 2 and name not in self.tables:
            return _chain([name] * (len(operands) - 1), operands)
        if len(operands) != functions[name]:
            comma = len(operands) > functions[name] and re.search(r"\d,\d", self.text)
            raise ExpressionError(
                f"{name} takes {functions[name]} argument{'s' * (functions[name] > 1)},"
                f" not {len(operands)}." + (f" {DECIMAL_COMMA}" if comma else "")
            )
        return apply(name + TABLE if name in self.tables else name, *operands)

    def close(self) -> None:
        if not self.next:
            raise ExpressionError('a "(" is never closed. Add the ")".')
        if self.next != ")":
            raise self.unexpected()
        self.take()

    def unexpected(self) -> ExpressionError:
        token = self.next
        before = self.tokens[self.position - 1] if self.position else ""
        if not token:
            remedy = f" {REMEDIES['%']}" if before == "%" else ""
            return ExpressionError(
                f"it ends after {show(before)}, where a value must follow.{remedy}"
            )
        if token == "," and re.search(r"\d,\d", self.text):
            return ExpressionError(f"it has a comma outside a function. {DECIMAL_COMMA}")
        if token not in REMEDIES and re.fullmatch(rf"{NUMBER}|{NAME}|\(", token):
            if before in self.functions:
                return ExpressionError(f"{before} needs brackets. Write {before}({token}).")
            if token not in KEYWORDS:
                return ExpressionError(
                    f"there is no operator between {show(before)} and {show(token)}."
                    f" For a product, write {before}*{token}."
                )
        place = f"after {show(before)}" if before else "at its start"
        remedy = REMEDIES.get(token, "Remove it, or add what is missing.")
        return ExpressionError(f"{show(token)} cannot stand {place}. {remedy}")
