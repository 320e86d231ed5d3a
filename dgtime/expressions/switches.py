"""Where a formula changes from one smooth piece to another."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtime.expressions.meanings import CONDITIONS, evaluate
from dgtime.expressions.syntax import COMPARISONS, KEYWORDS, Operation, Tree, names
from dgtime.expressions.tables import Table

ZERO = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Switch:
    """The formula jumps or bends where `argument` crosses one of the `levels`.

    `levels` rise; None stands for all whole numbers. `symbol` is the cause, such as "<", "abs",
    "floor" or "table". A switch may lie in a branch that is not taken there.
    """

    symbol: str
    argument: Tree
    levels: np.ndarray | None
    jumps: bool

    @property
    def variables(self) -> set[str]:
        return names(self.argument)

    def level(self, values: Mapping[str, Any]) -> Any:
        """The argument at arrays of the variables."""
        with np.errstate(all="ignore"):
            return evaluate(self.argument, values)

    def side(self, values: Mapping[str, Any]) -> Any:
        """A whole number for each point. Where two differ, the formula switches between them."""
        level = self.level(values)
        return np.floor(level) if self.levels is None else self.levels.searchsorted(level, "right")


def switches(tree: Tree) -> Iterator[Switch]:
    """Those of the tree that depend on a variable, inner ones first."""
    if isinstance(tree, Operation):
        for operand in tree.operands:
            yield from switches(operand)
        yield from (switch for switch in _own(tree) if switch.variables)


def _own(tree: Operation) -> Iterator[Switch]:
    symbol, operands = tree.symbol, tree.operands

    def joined(joint: str) -> Tree:
        return Operation(joint, operands, tree.depth, tree.size)

    if isinstance(symbol, Table):
        bends = np.setdiff1d(symbol.breaks, symbol.jumps)
        for levels, jumps in ((symbol.jumps, True), (bends, False)):
            if len(levels):
                yield Switch("table", operands[0], levels, jumps)
    elif symbol in (*COMPARISONS, "min", "max"):
        yield Switch(symbol, joined("-"), ZERO, symbol in COMPARISONS)
    elif symbol == "abs":
        yield Switch(symbol, operands[0], ZERO, False)
    elif symbol in ("floor", "%", "mod"):
        yield Switch(symbol, operands[0] if symbol == "floor" else joined("/"), None, True)
    elif symbol in ("where", *KEYWORDS):
        for tested in operands[:1] if symbol == "where" else operands:
            if not (isinstance(tested, Operation) and tested.symbol in CONDITIONS):
                yield Switch("!=", tested, ZERO, True)
