"""The table [fit] and its data, checked as far as is possible without the mesh."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dgtime.case.entry import Entry, Table
from dgtime.case.overrides import apply_overrides
from dgtime.datafiles import DataFile, from_columns, read_data
from dgtime.errors import InputError, found_in
from dgtime.fitting.ranges import Ranges
from dgtime.limits import MAX_TIME, MIN_STEP
from dgtime.parallel import on_root
from dgtime.temporal.legendre import Array
from dgtime.wording import listing, show, suggestion

FIT_KEYS = ("vary", "data")
DATA_KEYS = ("file", "sheet", "rows", "time", "compare", "sigma", "set")
MAX_VARIED, MAX_DATA, MAX_POINTS = 100, 500, 200_000
LAST_NUMBER = 2**31  # of a line, a column or a sheet
SIGMA_HEADER = re.compile(r"\b(s\.?d|std\w*|sem?|sigma|err\w*|dev\w*|σ)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Curve:
    """One compared column, in the order of its times."""

    source: str  # the file's name
    column: str
    time_column: str
    formula: Entry
    document: Table  # the case of its experiment
    fixed: frozenset[str]  # the parameters that its experiment sets
    times: Array
    values: Array
    sigma: Array | None
    lines: NDArray[np.int64]

    def place(self, index: int) -> str:
        return f"{self.source}, line {self.lines[index]}"


def read_ranges(root: Entry) -> Ranges:
    """`root` is the whole case, and knows its parameters."""
    table = root.need("fit", "[fit], vary = { gamma = [0.1, 1] }").table(FIT_KEYS)
    vary = table.need("vary", "vary = { gamma = [0.1, 1] }")
    if not isinstance(vary.value, dict) or not 0 < len(vary.value) <= MAX_VARIED:
        raise vary.refuse(
            f"must give 1 to {MAX_VARIED} parameters their bounds, as in {{ gamma = [0.1, 1] }}."
        )
    rows = []
    for name, entry in vary.entries().items():
        if name not in root.parameters:
            raise InputError(
                f"{entry.key}: the case has no parameter {show(name)}."
                f"{suggestion(name, root.parameters)} [parameters] has: "
                f"{listing(root.parameters) or 'none yet'}."
            )
        if len(entry.items()) != 2:
            raise entry.refuse("must be a lower and an upper bound, as in [0.1, 1] or [0, inf].")
        lower, upper = (
            end.value if end.value in (math.inf, -math.inf) else end.number()
            for end in entry.items()
        )
        if lower >= upper:
            raise entry.refuse(
                "the lower bound must be below the upper. To hold a parameter, leave it out."
            )
        start = float(root.parameters[name])
        if not lower <= start <= upper:
            raise entry.refuse(
                f"the start, parameters.{name} = {show(start)}, is outside these bounds. "
                "Move the start, or widen them."
            )
        rows.append((lower, upper, start))
    return Ranges(list(vary.value), *np.array(rows, dtype=float).T)


def read_curves(
    root: Entry, folder: Path, comm: MPI.Comm, observables: Callable[[Table], list[str]]
) -> tuple[list[Curve], list[str]]:
    """The curves, and a line on each file. `observables` names those of an experiment's case."""
    data = root.get("fit", None).need("data", '[[fit.data]], file = "curve.csv"')
    if not 0 < len(data.items()) <= MAX_DATA:
        raise data.refuse(f"must list 1 to {MAX_DATA} tables, each as [[fit.data]].")
    curves, summaries = [], []
    for entry in data.items():
        if not isinstance(entry.value, dict):
            raise entry.refuse('must be a table: [[fit.data]], file = "curve.csv".')
        arrays = isinstance(entry.value.get("columns"), Columns)
        entry.table(("columns", *DATA_KEYS[3:]) if arrays else DATA_KEYS)
        file = entry.value["columns"].file if arrays else _read_file(entry, folder, comm)
        document, fixed = _experiment(root.value, entry.get("set", {}))
        time = _time_column(entry, file)
        if "compare" in entry:
            compared = _compared(entry.get("compare", None), file, time)
        else:
            compared = _named_alike(entry, file, time, observables(document))
        for column, formula in compared:
            with found_in(entry.key):
                times, values, lines = file.series(time, column)
            _check_times(entry, file, time, times, lines)
            sigma = _sigma(entry, file, column, values, lines) if "sigma" in entry else None
            order = np.argsort(times, kind="stable")
            titles = file.name, file.title(column), file.title(time)
            arrays_in_order = (
                abs(times[order]),
                values[order],
                None if sigma is None else sigma[order],
            )
            curves.append(Curve(*titles, formula, document, fixed, *arrays_in_order, lines[order]))
        gaps = sum(len(file.body) - len(curve.times) for curve in curves[-len(compared) :])
        summaries.append(file.summary + (f"; {gaps:,} left out for gaps" if gaps else ""))
        if sum(len(curve.times) for curve in curves) > MAX_POINTS:
            raise InputError(
                f"{entry.key} brings the data to more than {MAX_POINTS:,} points, which is the "
                "limit. Average neighbouring rows."
            )
    return curves, summaries


class Columns:
    """Arrays from Python, in the place of a file."""

    def __init__(self, name: str, columns: Any) -> None:
        self.file = from_columns(name, columns)

    def __str__(self) -> str:
        return repr([row.cells for row in self.file.header_rows + self.file.body])


def _read_file(entry: Entry, folder: Path, comm: MPI.Comm) -> DataFile:
    name = entry.need("file", 'file = "curve.csv"').text()
    sheet = _name_or_number(entry.get("sheet", None)) if "sheet" in entry else None
    rows = None
    if "rows" in entry:
        if len(ends := entry.get("rows", None).items()) != 2:
            raise entry.get("rows", None).refuse("must be the first and last line, as in [4, 203].")
        first = ends[0].integer(1, LAST_NUMBER)
        rows = first, ends[1].integer(first, LAST_NUMBER)
    with found_in(entry.key):
        return on_root(comm, lambda: read_data(folder / name, sheet, rows))


def _name_or_number(entry: Entry) -> str | int:
    return entry.text() if isinstance(entry.value, str) else entry.integer(1, LAST_NUMBER)


def _column(entry: Entry, file: DataFile, key: str | None = None) -> int:
    wanted = _name_or_number(entry) if key is None else key
    with found_in(entry.key):
        return file.number(wanted)


def _time_column(entry: Entry, file: DataFile) -> int:
    if "time" in entry:
        return _column(entry.get("time", None), file)
    with found_in(f"{entry.key}.time is missing"):
        return file.leading()


def _compared(compare: Entry, file: DataFile, time: int) -> list[tuple[int, Entry]]:
    if not isinstance(compare.value, dict) or not compare.value:
        raise compare.refuse('must pair columns with expressions, as in { 2 = "gain*recovery" }.')
    pairs = [(_column(entry, file, key), entry) for key, entry in compare.entries().items()]
    for column, entry in pairs:
        if not isinstance(entry.value, str):
            raise entry.refuse('must be an expression in quotes, such as "gain*recovery".')
        if column == time:
            raise InputError(
                f"{entry.key}: column {column} of {file.name} is the column of times. "
                "Compare another, or choose the times with the key time."
            )
    return pairs


def _named_alike(
    entry: Entry, file: DataFile, time: int, names: list[str]
) -> list[tuple[int, Entry]]:
    pairs = {
        column: entry.get("compare", {}).get(name, name)
        # An observable that is spelt exactly like the column has the last word.
        for name in sorted(names, key=file.headers.__contains__)
        for column in file.matches(name)
        if column != time
    }
    if not pairs:
        columns = [show(file.title(number)) for number in file.filled if number != time]
        example = next((number for number in file.filled if number > time), 1 if time > 1 else 2)
        raise InputError(
            f"{entry.key}.compare is missing, and no column of {file.name} is named like an "
            f"observable. The columns are {listing(columns)}; [output] has "
            f"{listing(names) or 'none'}. Pair them, as in "
            f'compare = {{ {example} = "{next(iter(names), "probe")}" }}.'
        )
    return sorted(pairs.items())


def _check_times(entry: Entry, file: DataFile, time: int, times: Array, lines: Any) -> None:
    for index in np.flatnonzero((times != 0) & ((times < MIN_STEP) | (times > MAX_TIME)))[:1]:
        remedy = (
            "is negative, but the model starts at t = 0. Shift the times, or leave out the "
            "earlier lines with the key rows."
            if times[index] < 0
            else "is out of range. Use another unit."
        )
        raise InputError(
            f"{entry.key}: {file.name}, line {lines[index]}: the time {show(times[index])} in "
            f"{show(file.title(time))} {remedy}"
        )


def _sigma(entry: Entry, file: DataFile, column: int, values: Array, lines: Any) -> Array:
    """A number, a share such as "5%", a column, or one of these for each compared column."""
    given = entry.get("sigma", None)
    if isinstance(given.value, dict):
        each = {_column(own, file, key): own for key, own in given.entries().items()}
        if column not in each:
            raise given.refuse(f"it has nothing for the column {show(file.title(column))}.")
        given = each[column]
    if not isinstance(given.value, str):
        if given.value in file.filled and SIGMA_HEADER.search(file.headers[int(given.value) - 1]):
            warnings.warn(
                f"{given.key} is the number {given.value}, for every point. For the column "
                f'{show(file.title(int(given.value)))}, write sigma = "{int(given.value)}".',
                stacklevel=2,
            )
        return np.full(len(values), given.positive())
    share = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", given.value)
    if share and not file.matches(given.value):
        sigma = abs(values) * float(share[1]) / 100
    else:
        try:
            number = _column(given, file)
        except InputError as error:
            raise InputError(f'{error} Or give a number, or a share such as "5%".') from None
        sigma = file.column(number)[np.isin(file.lines, lines)]
    for index in np.flatnonzero(~(sigma > 0))[:1]:
        found = "missing" if np.isnan(sigma[index]) else show(sigma[index])
        raise InputError(
            f"{given.key}: {file.name}, line {lines[index]}: the standard deviation is {found}, "
            "but must be above 0. Give it, leave out the line, or use one number for sigma."
        )
    return sigma


def _experiment(document: Table, changes: Entry) -> tuple[Table, frozenset[str]]:
    """The case with an experiment's changes, and the parameters that they set."""
    case = {key: value for key, value in document.items() if key != "fit"}
    if isinstance(changes.value, dict):
        overrides: Any = _dotted(changes.value, case)
    elif all(isinstance(item.value, str) for item in changes.items()):
        overrides = [item.value for item in changes.items()]
    else:
        raise changes.refuse('must be like { parameters.dose = 2 } or ["parameters.dose=2"].')
    # A parameter may be set to its start, so only a blank one shows that it was set.
    blank = case | {"parameters": dict.fromkeys(case.get("parameters", {}))}
    try:
        changed = apply_overrides(case, overrides)
        marked = apply_overrides(blank, overrides)["parameters"]
    except InputError as error:
        raise InputError(f"{changes.key}: {str(error).removeprefix('--set ')}") from None
    return changed, frozenset(name for name in marked if marked[name] is not None)


def _dotted(changes: Mapping[str, Any], within: Any, prefix: str = "") -> dict[str, Any]:
    """TOML reads a.b = 1 as a table in a table. That changes b, and leaves the rest of a."""
    flat: dict[str, Any] = {}
    for name, value in changes.items():
        key = f'{prefix}"{name}"' if prefix else name
        if isinstance(within, list):
            inner = within[int(name)] if name in map(str, range(len(within))) else None
        else:
            inner = within.get(name)
        if isinstance(value, dict) and value and isinstance(inner, dict | list):
            flat |= _dotted(value, inner, f"{key}.")
        else:
            flat[key] = value
    return flat
