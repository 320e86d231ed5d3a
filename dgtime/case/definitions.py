"""The names that a case defines: its parameters and its tables. They may use each other."""

import graphlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dgtime.case.entry import Entry, check_name
from dgtime.case.tables import TableFiles, read_table
from dgtime.expressions.meanings import Parameter
from dgtime.expressions.syntax import TABLE, TOKEN
from dgtime.expressions.tables import Table


def read_definitions(root: Entry, files: TableFiles) -> tuple[Entry, dict[str, Any]]:
    """The root with these names known, and the case's resolved `parameters` and `tables`."""
    numbers, series = (root.get(kind, {}).entries() for kind in ("parameters", "tables"))
    for name, entry in (*numbers.items(), *series.items()):
        check_name(name, entry.key)
    entries = numbers | {name + TABLE: entry for name, entry in series.items()}
    # Every name is present from the start, so that a misspelt one can be matched.
    values = dict.fromkeys(numbers, math.nan)
    tables = dict.fromkeys(series, Table([0], [0]))
    keys = {}
    for name in _in_order_of_use(entries):
        entry = replace(entries[name], parameters=values, tables=tables)
        if name in numbers:
            values[name] = Parameter(entry.number())
        else:
            tables[name.removesuffix(TABLE)], keys[name] = read_table(entry, files)
    resolved: dict[str, Any] = {"parameters": {name: float(values[name]) for name in numbers}}
    if series:
        resolved["tables"] = {name: keys[name + TABLE] for name in series}
    return replace(root, parameters=values, tables=tables), resolved


def _in_order_of_use(entries: dict[str, Entry]) -> list[str]:
    uses = {
        name: entries.keys() & _mentions(_formulas(entry.value) if TABLE in name else entry.value)
        for name, entry in entries.items()
    }
    # Sorted, since every rank must read the files in the same order.
    graph = {name: sorted(used) for name, used in uses.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise entries[cycle[0]].refuse(
            f"it depends on itself: {' uses '.join(cycle)}. Give one of them a number."
        ) from None


def _formulas(table: Any) -> list[Any]:
    """The parts of a table's entry in which text is a formula, and no name of a file or column."""
    if isinstance(table, dict):
        return [table.get("points"), table.get("rows")]
    return table if isinstance(table, list) else []


def _mentions(value: Any) -> Iterator[str]:
    """A name before "(" is a function or a table, so a parameter may be called gamma."""
    if isinstance(value, list):
        for item in value:
            yield from _mentions(item)
    elif isinstance(value, str):
        tokens = TOKEN.findall(value)
        for token, after in zip(tokens, [*tokens[1:], ""], strict=False):
            yield token + TABLE if after == "(" else token
