"""Pieces of the messages about a wrong case."""

import difflib
import json
import re
from collections.abc import Iterable
from typing import Any

LONGEST_VALUE = 70
LONGEST_LIST = 30


def show(value: Any) -> str:
    """A value as a case file would spell it, shortened to fit in a message."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= LONGEST_VALUE else text[: LONGEST_VALUE - 3] + "..."


def show_point(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def subkey(key: str, name: str) -> str:
    """The dotted key of an entry, quoted where TOML needs it."""
    name = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else show(name)
    return f"{key}.{name}" if key else name


def listing(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - LONGEST_LIST} more" if len(names) > LONGEST_LIST else ""
    return ", ".join(names[:LONGEST_LIST]) + more


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    spellings = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1)
    return f" Did you mean {show(spellings[nearest[0]])}?" if nearest else ""


def column_names(name: str, species: Iterable[str]) -> list[str]:
    """A probe or an outlet has a column for each species, if they have names."""
    return [f"{name}.{own}" for own in species] or [name]
