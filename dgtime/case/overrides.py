"""Changes to a case from the command line: `time.steps=128`."""

import copy
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from dgtime.errors import InputError
from dgtime.wording import listing, show, suggestion

NAME = r"""(?:[^.\[\]="']+|"[^"]*"|'[^']*')"""
ASSIGNMENT = re.compile(rf"({NAME}(?:\.{NAME}|\[\d{{1,9}}\])*)\s*=(.*)", re.DOTALL)

# Setting a key chooses its way of describing the table, so the other ways give way.
DISPLACED = {
    ("time", "steps"): ("nodes", "tolerance"),
    ("time", "nodes"): ("steps", "grading", "tolerance", "end"),
    ("time", "tolerance"): ("steps", "grading", "nodes", "degree"),
    ("mesh", "file"): ("lower", "upper", "cells", "shape", "facets"),
    ("mesh", "lower"): ("file", "facets", "refinements"),
    ("boundary", "value"): ("flux", "transfer", "ambient", "outflow"),
    ("boundary", "flux"): ("value", "transfer", "ambient", "outflow"),
    ("boundary", "transfer"): ("value", "flux", "outflow"),
    ("boundary", "outflow"): ("value", "flux", "transfer", "ambient"),
}


def apply_overrides(
    document: dict[str, Any], overrides: Iterable[str] | Mapping[str, Any]
) -> dict[str, Any]:
    """A copy of the document with each KEY=VALUE set. A VALUE that is not TOML is a string.

    A mapping gives each KEY its value, with no parsing.
    """
    if isinstance(overrides, Mapping):
        changes = [
            (f"{key}={show(_as_toml(value))}", _split(f"{key}=0")[0], _as_toml(value))
            for key, value in overrides.items()
        ]
    else:
        changes = [(text, *_split(text)) for text in overrides]
    changed = copy.deepcopy(document)
    for text, path, value in changes:
        parent = _parent(changed, path, text)
        table = path[2] if path[0] == "species" and len(path) > 2 else path[0]
        _displace(parent, DISPLACED.get((table, path[-1]), ()))
        parent[_slot(parent, path[-1], text)] = value
    for text, path, _ in changes:
        _check_parameter(text, path, document, changed)
    return changed


def _split(text: str) -> tuple[list[str], Any]:
    assignment = ASSIGNMENT.fullmatch(text.strip())
    if not assignment:
        raise InputError(f"--set {show(text)} must read KEY=VALUE, as in time.steps=128.")
    path = [name.strip().strip("\"'") for name in re.findall(NAME, assignment[1])]
    written = assignment[2].strip()
    try:
        (value,) = tomllib.loads(f"value = {written}").values()
    except (ValueError, RecursionError):
        value = written
    return path, value


def _as_toml(value: Any) -> Any:
    """A copy in the types that a file would give, for tuples, paths and NumPy's values too."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name: _as_toml(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_toml(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _displace(table: Any, names: Iterable[str]) -> None:
    if not isinstance(table, dict):
        return
    nodes = table.get("nodes")
    if "nodes" in names and isinstance(nodes, list) and nodes:
        table.setdefault("end", nodes[-1])
    for name in names:
        table.pop(name, None)


def _parent(document: dict[str, Any], path: list[str], text: str) -> Any:
    """The table or list that holds the path's last entry; missing tables are made."""
    parent: Any = document
    for name in path[:-1]:
        slot = _slot(parent, name, text)
        parent = parent.setdefault(slot, {}) if isinstance(parent, dict) else parent[slot]
        if not isinstance(parent, dict | list):
            raise InputError(f"--set {text}: {name} is {show(parent)}, which has no entries.")
    return parent


def _slot(parent: Any, name: str, text: str) -> str | int:
    if isinstance(parent, dict):
        return name
    if name not in map(str, range(len(parent))):
        raise InputError(
            f"--set {text}: {show(name)} must be an index into a list of {len(parent)},"
            " counted from 0, as in equation.diffusion[0].order=0.5."
        )
    return int(name)


def _check_parameter(
    text: str, path: list[str], document: dict[str, Any], changed: dict[str, Any]
) -> None:
    """A misspelt parameter would otherwise be accepted, and change nothing."""
    known = document.get("parameters", {})
    name = path[-1]
    if not isinstance(known, dict):
        return
    if path == [name] and name in known and name not in document:
        raise InputError(f"--set {text}: {name} is a parameter, so write parameters.{name}.")
    if path == ["parameters", name] and name not in known and not _mentions(changed, name):
        has = f" The case has: {listing(known)}." if known else ""
        raise InputError(
            f"--set {text}: the case has no parameter {show(name)}, and nothing uses it."
            f"{suggestion(name, known)}{has}"
        )


def _mentions(value: Any, name: str) -> bool:
    if isinstance(value, dict | list):
        entries = value.values() if isinstance(value, dict) else value
        return any(_mentions(entry, name) for entry in entries)
    return isinstance(value, str) and name in re.findall(r"\w+", value)
