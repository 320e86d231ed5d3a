"""An expression of a case file: read, checked, and ready to become UFL or an array."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtime.errors import InputError
from dgtime.expressions import meanings
from dgtime.expressions.folding import CONSTANTS, Folding
from dgtime.expressions.switches import Switch, switches
from dgtime.expressions.syntax import FUNCTIONS, ExpressionError, Tree, names, parse
from dgtime.expressions.tables import Table
from dgtime.wording import listing, show, suggestion

SPACE = ("x", "y", "z")
VARIABLES = (*SPACE, "t", "u")


@dataclass(frozen=True)
class Expression:
    """An expression with its parameters put in, and the key that it stands under."""

    key: str
    text: str
    tree: Tree
    variables: frozenset[str]

    @classmethod
    def read(
        cls,
        key: str,
        text: str,
        parameters: Mapping[str, float],
        allowed: Collection[str] = (),
        tables: Mapping[str, Table] | None = None,
        varying: bool = False,
        unknowns: Collection[str] = ("u",),
    ) -> "Expression":
        """Parses text that may use the parameters, the tables and the `allowed` variables.

        A variable hides a parameter of its name. For `varying`, see `Folding`.
        """
        tables = tables or {}
        numbers = {name: value for name, value in parameters.items() if name not in allowed}
        try:
            written = parse(text, tuple(tables))
            for name in sorted(names(written)):
                if name not in numbers and name not in CONSTANTS and name not in allowed:
                    raise ExpressionError(_unknown_name(name, numbers, allowed, tables, unknowns))
            tree = Folding(numbers, tables).fold(written)
            if varying:
                tree = Folding(numbers, tables, varying).fold(written)
        except ExpressionError as error:
            raise InputError(f"{key} is {show(text)}, but {error}") from None
        return cls(key, text, tree, frozenset(names(tree)))

    @property
    def constant(self) -> float | None:
        """The value, if it depends on no variable."""
        return float(self.tree) if isinstance(self.tree, float) else None

    def to_ufl(self, symbols: Mapping[str, Any], mesh: Any = None) -> Any:
        """With a mesh, each number that came from a parameter is a Constant on it."""
        return meanings.Translation(symbols, mesh).number(self.tree)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The values at arrays of the variables; NaN where the expression has none.

        A variable may be complex, if the expression has no `switches` in it.
        """
        with np.errstate(all="ignore"):
            return meanings.evaluate(self.tree, values)

    def degree(self, degrees: Mapping[str, int]) -> float:
        """The polynomial degree in space, given that of each variable; inf if it has none."""
        return meanings.degree(self.tree, degrees)

    def switches(self) -> list[Switch]:
        """Each comparison, min, max, abs, floor, remainder and table that holds a variable."""
        return list(switches(self.tree))


def _unknown_name(
    name: str,
    parameters: Collection[str],
    allowed: Collection[str],
    tables: Collection[str],
    unknowns: Collection[str],
) -> str:
    known = [*allowed, "pi", *parameters]
    if name in (*VARIABLES, *unknowns) and not allowed:
        cause = f"it must be a constant, and cannot depend on {name}."
    elif name in unknowns:
        cause = (
            f"it cannot depend on {name}:"
            " only a source or an integral, a coefficient, a flux or a transfer can."
        )
    elif name == "u":
        cause = "a case with [species] has no u. Write the name of a species."
    elif name in SPACE and "x" in allowed:
        cause = f"the mesh has no coordinate {name}."
    elif name in VARIABLES:
        cause = f"it cannot depend on {name}."
    elif name in tables:
        cause = f"{name} is a table. Give it an argument, as in {name}(t)."
    elif name in FUNCTIONS:
        cause = f"{name} is a function. Write {name}(...), or define it under [parameters]."
    elif name == "e":
        cause = '"e" is not defined. Write exp(...), or define it under [parameters].'
    else:
        remedy = suggestion(name, known) or " Define it under [parameters]."
        cause = f"{show(name)} is not defined.{remedy}"
    return f"{cause} It may use: {listing(known)}."
