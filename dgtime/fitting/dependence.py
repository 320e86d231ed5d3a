"""Which parameters reach a case's runs, and which of them move a jump in space."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

from dgtime.case.entry import Table
from dgtime.expressions.expression import SPACE
from dgtime.expressions.switches import switches
from dgtime.expressions.syntax import ExpressionError, parse

WORD = re.compile(r"[^\W\d]\w*")


def used_parameters(document: Table) -> set[str]:
    """The parameters whose names stand anywhere in the case, or in the formula of one that does."""
    return _with_sources(WORD.findall(" ".join(_texts(document))), document)


def edge_parameters(document: Table) -> set[str]:
    """The parameters that place a jump in space, as w does in where(x < w, 1, 0).

    A run sees such a jump only at its quadrature points, so it is a staircase in the parameter.
    """
    names: set[str] = set()
    for text in _texts(document):
        with suppress(ExpressionError):  # the name of a file, say
            for switch in switches(parse(text, tuple(document.get("tables", {})))):
                if switch.jumps and switch.variables & set(SPACE) and "t" not in switch.variables:
                    names |= switch.variables
    return _with_sources(names, document)


def _with_sources(names: Collection[str], document: Table) -> set[str]:
    """The parameters among these names, and all that their formulas use."""
    formulas = document.get("parameters", {})
    found: set[str] = set()
    while new := formulas.keys() & set(names) - found:
        found |= new
        names = WORD.findall(" ".join(_strings(formulas[name] for name in new)))
    return found


def _texts(document: Table) -> Iterator[str]:
    return _strings(value for key, value in document.items() if key not in ("parameters", "fit"))


def _strings(values: Iterable[Any]) -> Iterator[str]:
    for value in values:
        if isinstance(value, dict | list):
            yield from _strings(value.values() if isinstance(value, dict) else value)
        elif isinstance(value, str):
            yield value
