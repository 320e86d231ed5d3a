"""The entries of [tables]: two columns of a data file, or a list of points."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dgtime.case.entry import Entry
from dgtime.datafiles import read_data
from dgtime.errors import InputError, found_in
from dgtime.expressions.limits import MAX_TABLE_ROWS
from dgtime.expressions.tables import Table, disorder, first_disorder
from dgtime.parallel import on_root
from dgtime.wording import show

FILE_KEYS = ("file", "columns", "sheet", "rows")
LAST_NUMBER = 2**31  # of a line, a column or a sheet


class TableFiles:
    """The data files beside a case. Each is read once, so a rebuilt case has the same tables."""

    def __init__(self, folder: Path = Path(), comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self._folder, self._comm = folder, comm
        self._read: dict[str, tuple[Table, str]] = {}

    @property
    def summaries(self) -> list[str]:
        """A line for each file: what was read, and what was skipped."""
        return list(dict.fromkeys(summary for _, summary in self._read.values()))

    def table(self, keys: dict[str, Any]) -> Table:
        """Collective, the first time."""
        if repr(keys) not in self._read:
            points, values, summary = on_root(self._comm, lambda: self._series(keys))
            self._read[repr(keys)] = Table(points, values, keys["steps"]), summary
        return self._read[repr(keys)][0]

    def _series(self, keys: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, str]:
        data = read_data(self._folder / keys["file"], keys.get("sheet"), keys.get("rows"))
        points, values, lines = data.series(*keys.get("columns", ()))
        if len(points) > MAX_TABLE_ROWS:
            raise InputError(
                f"{data.name} has {len(points):,} rows, and the limit is {MAX_TABLE_ROWS:,}."
                " Thin them out, or choose some with rows = [first, last]."
            )
        if (row := first_disorder(points)) is not None:
            raise InputError(
                f"{data.name}, line {lines[row]}: the argument is {show(points[row])},"
                f" {disorder(points, row)}"
            )
        return points, values, data.summary


def read_table(entry: Entry, files: TableFiles) -> tuple[Table, dict[str, Any]]:
    """The table, and its checked keys. Their checksum tells when a file's numbers have changed."""
    keys: dict[str, Any]
    if isinstance(entry.value, str):
        keys = {"file": entry.text(), "steps": False}
    elif isinstance(entry.value, list):
        keys = {"points": _points(entry), "steps": False}
    elif isinstance(entry.value, dict):
        keys = _keys(entry.table((*FILE_KEYS, "points", "steps", "checksum")))
    else:
        raise entry.refuse('must be a file, as in "feed.csv", or points, as in [[0, 1], [5, 2]].')
    if "points" in keys:
        points, values = np.transpose(keys["points"])
        return Table(points, values, bool(keys["steps"])), keys
    with found_in(entry.key):
        table = files.table(keys)
    if isinstance(entry.value, dict) and entry.value.get("checksum", table.digest) != table.digest:
        raise entry.get("checksum", None).refuse(
            f"the numbers in {keys['file']} give {show(table.digest)}. Restore the file, or remove"
            " the key."
        )
    return table, keys | {"checksum": table.digest}


def _keys(entry: Entry) -> dict[str, Any]:
    steps = {"steps": entry.get("steps", False).boolean()}
    if "points" in entry:
        entry.alone("points", (*FILE_KEYS, "checksum"), "Keep the file or the points.")
        return {"points": _points(entry.get("points", None))} | steps
    keys: dict[str, Any] = {"file": entry.need("file", 'file = "feed.csv"').text()}
    if "columns" in entry:
        columns = _pair(entry.get("columns", None), '["time", "level"] or [1, 3]')
        keys["columns"] = [_name_or_number(column) for column in columns]
    if "sheet" in entry:
        keys["sheet"] = _name_or_number(entry.get("sheet", None))
    if "rows" in entry:
        first, last = _pair(entry.get("rows", None), "[4, 203] for the first and the last line")
        start = first.integer(1, LAST_NUMBER)
        keys["rows"] = [start, last.integer(start, LAST_NUMBER)]
    return keys | steps


def _points(entry: Entry) -> list[list[float]]:
    rows = entry.items()
    if not 1 <= len(rows) <= MAX_TABLE_ROWS:
        raise entry.refuse(f"must list 1 to {MAX_TABLE_ROWS:,} points, as in [[0, 1], [5, 2]].")
    example = "[5, 2] for an argument and its value"
    points = [[number.number() for number in _pair(row, example)] for row in rows]
    arguments = np.array(points)[:, 0]
    if (row := first_disorder(arguments)) is not None:
        raise InputError(f"{rows[row].key} is {show(rows[row].value)}, {disorder(arguments, row)}")
    return points


def _pair(entry: Entry, example: str) -> list[Entry]:
    if len(items := entry.items()) != 2:
        raise entry.refuse(f"must be a list of two, as in {example}.")
    return items


def _name_or_number(entry: Entry) -> str | int:
    return entry.text() if isinstance(entry.value, str) else entry.integer(1, LAST_NUMBER)
