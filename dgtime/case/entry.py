"""One value of a case file, read as the kind of thing that the schema expects there."""

import math
import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dgtime.errors import InputError
from dgtime.expressions import tables as series
from dgtime.expressions.expression import VARIABLES, Expression
from dgtime.expressions.folding import CONSTANTS
from dgtime.expressions.syntax import KEYWORDS, NAME
from dgtime.wording import listing, show, subkey, suggestion

Table = dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """A value with its key, so that every refusal can name both.

    If the parameters are `varying`, its expressions give the same forms for all their values.
    """

    value: Any
    key: str = ""
    parameters: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, series.Table] = field(default_factory=dict)
    varying: bool = False
    unknowns: Collection[str] = ("u",)

    def refuse(self, reason: str) -> InputError:
        return InputError(f"{self.key} is {show(self.value)}, but {reason}")

    def __contains__(self, name: str) -> bool:
        return name in self.value

    def get(self, name: str, default: Any) -> "Entry":
        return replace(self, value=self.value.get(name, default), key=subkey(self.key, name))

    def knowing(self, values: Mapping[str, float]) -> "Entry":
        """The entry with more names that stand for numbers."""
        return replace(self, parameters={**self.parameters, **values})

    def need(self, name: str, example: str) -> "Entry":
        if name not in self:
            raise InputError(f"{subkey(self.key, name)} is missing. Add it, as in {example}.")
        return self.get(name, None)

    def alone(self, name: str, others: Collection[str], remedy: str) -> None:
        """Refuses a table that has any of the `others` beside `name`."""
        for other in others:
            if other in self:
                raise InputError(f"{self.key}.{other} does not go with {self.key}.{name}. {remedy}")

    def entries(self) -> dict[str, "Entry"]:
        """A table whose names the user chooses."""
        if not isinstance(self.value, dict):
            raise self.refuse(f"must be a table: [{self.key}], or {{ name = value }}.")
        return {name: self.get(name, None) for name in self.value}

    def table(self, keys: Collection[str], homes: Mapping[str, str] | None = None) -> "Entry":
        """A table with no other keys than these. `homes` tells where a stray key belongs."""
        for name, entry in self.entries().items():
            if name not in keys:
                home = (homes or {}).get(name)
                remedy = f" It belongs under [{home}]." if home else suggestion(name, keys)
                raise InputError(
                    f"{entry.key} is not a known key.{remedy} The keys here are: {listing(keys)}."
                )
        return self

    def items(self) -> list["Entry"]:
        """A list. A lone value counts as a list of one."""
        if not isinstance(self.value, list):
            return [self]
        return [
            replace(self, value=value, key=f"{self.key}[{index}]")
            for index, value in enumerate(self.value)
        ]

    def expression(self, allowed: Collection[str] = ()) -> Expression:
        if isinstance(self.value, str):
            return Expression.read(
                self.key,
                self.value,
                self.parameters,
                allowed,
                self.tables,
                self.varying,
                self.unknowns,
            )
        return Expression(self.key, show(self.value), self.number(), frozenset())

    def number(self) -> float:
        """A finite number, or a quoted expression of constants such as "16/3"."""
        if isinstance(self.value, str):
            constant = self.expression().constant
            assert constant is not None
            return constant
        if isinstance(self.value, bool) or not isinstance(self.value, int | float):
            raise self.refuse("must be a number, or an expression in quotes.")
        if not abs(self.value) <= sys.float_info.max:
            raise self.refuse("must be a finite number.")
        return float(self.value)

    def positive(self) -> float:
        if (number := self.number()) <= 0:
            raise self.refuse("must be above 0.")
        return number

    def integer(self, least: int, most: int) -> int:
        number = self.number()
        # "0.3/0.1" is meant to be 3.
        if not math.isclose(number, round(number), rel_tol=1e-14):
            raise self.refuse("must be a whole number.")
        if round(number) < least:
            raise self.refuse(f"must be at least {least}.")
        if round(number) > most:
            raise self.refuse(f"must be at most {most:,}, which is the limit.")
        return round(number)

    def boolean(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.refuse("must be true or false, without quotes.")
        return self.value

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip() or "\0" in self.value:
            raise self.refuse("must be a name in quotes.")
        return self.value

    def choice(self, options: Collection[str]) -> str:
        chosen = self.value.strip().lower() if isinstance(self.value, str) else None
        if chosen is None or chosen not in options:
            near = suggestion(str(self.value), options)
            raise self.refuse(f"must be one of {listing(map(show, options))}.{near}")
        return chosen

    def components(self, dimension: int | None) -> list["Entry"]:
        """One entry for each coordinate; any count will do while the dimension is unknown."""
        items = self.items()
        if dimension is not None and len(items) != dimension:
            comma = len(items) > dimension and all(type(item.value) is int for item in items)
            raise self.refuse(
                f"the mesh is {dimension}D, so it must have {dimension}"
                f" component{'s' * (dimension > 1)}."
                + (" Write a decimal point, not a decimal comma." if comma else "")
            )
        return items

    def point(self, dimension: int | None) -> list[float]:
        return [item.number() for item in self.components(dimension)]


def check_name(name: str, key: str, taken: Collection[str] = VARIABLES) -> None:
    """Refuses a name that expressions cannot use. That of a function will do: no "(" follows."""
    if not re.fullmatch(NAME, name):
        raise InputError(f"{key} needs another name: letters, digits and _, with no digit first.")
    if name in (*taken, *CONSTANTS, *KEYWORDS):
        raise InputError(f"{key} needs another name: {name} already has a meaning.")
