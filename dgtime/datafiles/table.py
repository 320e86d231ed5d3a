"""A data file as named columns of numbers."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgtime.datafiles import layout
from dgtime.datafiles.cells import Row, is_gap, readings
from dgtime.datafiles.delimited import FALLBACK_ENCODING, text_rows
from dgtime.datafiles.workbook import UNCOMPUTED, sheet_rows
from dgtime.errors import InputError
from dgtime.wording import listing, show, suggestion

MAX_BYTES = 50_000_000
# A file does not say which of these it is in, but a header that the user asks for tells.
LEGACY_ENCODINGS = ("cp1250", "cp1251", "cp1253", "cp437", "mac_roman", "cp932", "gbk", "cp949")

LABELS = "and no number. Choose other columns, with each time on a line of its own."
_COUNTER = re.compile(r"(|#|n[or]?|id|index|row|unnamed: 0)\.?", re.IGNORECASE)
_TIME = re.compile(r"(t|times?|sec(ond)?s|min(ute)?s|hours|days?)([_/].*)?")

Key = int | str  # a column's number from 1, or its header


@dataclass(frozen=True)
class DataFile:
    """A file's table. A column is read when asked for, so the others may hold anything."""

    name: str
    headers: list[str]  # empty where a column has none
    header_rows: list[Row]
    body: list[Row]
    skipped: list[list[int]]  # each run of other lines that are not blank
    separator: str

    @property
    def lines(self) -> NDArray[np.int64]:
        return np.array([row.line for row in self.body])

    @cached_property
    def filled(self) -> list[int]:
        """The numbers of the columns that hold anything."""
        return [
            column + 1
            for column in range(len(self.headers))
            if any(layout.cell_at(row, column) != "" for row in self.body)
        ]

    @property
    def summary(self) -> str:
        """What was read and what was skipped, in a line."""
        body = _spans([[row.line for row in self.body]])
        text = f"{self.name}: {len(self.body):,} rows of {len(self.filled)} columns in {body}; "
        header = [row.line for row in self.header_rows]
        text += f"header in {_spans([header])}" if header else "no header"
        return f"{text}; skipped {_spans(self.skipped)}" if self.skipped else text

    def title(self, number: int) -> str:
        """What to call a column."""
        header = self.headers[number - 1]
        if header and self.headers.count(header) == 1:
            return header
        return f"{header} (column {number})" if header else f"column {number}"

    def matches(self, name: str) -> list[int]:
        """The columns with this header: as it is spelt, or else but for case, spaces or unit."""
        spellings = [name]
        for encoding in () if name.isascii() else LEGACY_ENCODINGS:
            if name.encode(encoding, "ignore").decode(encoding) == name:
                spellings.append(name.encode(encoding).decode(FALLBACK_ENCODING, "replace"))
        for asked, form in ((str, str), (_loosely, _loosely), (_loosely, _without_unit)):
            wanted = set(map(asked, spellings)) - {""}
            found = [
                column + 1
                for column in range(len(self.headers))
                if wanted & set(map(form, self._aliases(column)))
            ]
            if found:
                return found
        return []

    def number(self, key: Key) -> int:
        """The column's number from 1. Digits in a string are a header if there is such a one."""
        found = self.matches(key) if isinstance(key, str) else []
        if len(found) > 1:
            raise InputError(
                f"{self.name}: the columns {listing(map(str, found))} are all called {show(key)}. "
                "Choose by number."
            )
        if not found and re.fullmatch("[0-9]{1,9}", str(key)):
            found = [int(key)] if 1 <= int(key) <= len(self.headers) else []
        if not found:
            columns = [f"{n} {show(self.headers[n - 1])}".removesuffix(' ""') for n in self.filled]
            raise InputError(
                f"{self.name} has no column {show(key)}.{suggestion(str(key), self.headers)} "
                f"Its columns are {listing(columns)}"
                + ("." if self.header_rows else ", with no headers.")
            )
        return found[0]

    def column(self, key: Key) -> NDArray[np.float64]:
        """A column's numbers, with NaN in the gaps."""
        number = self.number(key)
        cells = [layout.cell_at(row, number - 1) for row in self.body]
        options = [readings(cell) for cell in cells]
        values, mark = np.full(len(cells), np.nan), None
        for index, (cell, option) in enumerate(zip(cells, options, strict=True)):
            if len(set(option.values())) == 1:
                values[index] = next(iter(option.values()))
            elif option:
                mark = mark or self._decimal_mark(number, index, options)
                values[index] = option[mark]
            elif not is_gap(cell):
                labels = not any(options) and str(cell)[0].isalpha() and cell != UNCOMPUTED
                remedy = LABELS if labels else _remedy(str(cell))
                raise InputError(f"{self._place(number, index)}, {remedy}")
        return values

    def leading(self) -> int:
        """The column of times if none is chosen: the first, unless that only counts the rows."""
        first, where = (self.filled or [1])[0], f"{self.name}, line {self.body[0].line}"
        if not self.header_rows:
            if layout.runs_across(self.body):
                raise InputError(
                    f"{where}: the times seem to run along this line. Put each time on a line of "
                    "its own, or choose the columns by number."
                )
        elif _COUNTER.fullmatch(self.headers[first - 1]) and layout.may_be_numbered(
            self.body, first - 1
        ):
            if not _TIME.fullmatch(_without_unit(self.headers[first])):
                raise InputError(
                    f"{where}: {self.title(first)} may hold the times, or only count the rows. "
                    f"Choose the columns, such as {first} or {show(self.title(first + 1))} "
                    "for the times."
                )
            return first + 1
        return first

    def series(
        self, x: Key | None = None, y: Key | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int64]]:
        """Two columns, by default the first two, and the lines, where neither has a gap."""
        first = self.leading() if x is None else self.number(x)
        others = sorted((n for n in self.filled if n != first), key=lambda n: n < first)
        second = self.number((others or [first + 1])[0] if y is None else y)
        xs, ys = self.column(first), self.column(second)
        whole = ~np.isnan(xs) & ~np.isnan(ys)
        if not whole.any():
            raise InputError(
                f"{self.name}: no line has numbers in both {show(self.title(first))} and "
                f"{show(self.title(second))}. Choose other columns."
            )
        return xs[whole], ys[whole], self.lines[whole]

    def _aliases(self, column: int) -> list[str]:
        stack = [str(layout.cell_at(row, column)) for row in self.header_rows]
        return [self.headers[column], *stack, " ".join(stack), " ".join(stack[-2:])]

    def _place(self, number: int, index: int) -> str:
        row = self.body[index]
        column = show(self.headers[number - 1]) if self.headers[number - 1] else number
        return f"{self.name}, line {row.line}: column {column} holds {show(row.cells[number - 1])}"

    def _decimal_mark(self, number: int, index: int, options: list[dict[str, float]]) -> str:
        """The decimal mark of a column with a cell like 1,234 or 1.234, judged by other cells."""
        seen = "," if "," in str(self.body[index].cells[number - 1]) else "."
        marks = _proven_marks(options)
        if not marks:
            marks = _proven_marks(readings(cell) for row in self.body for cell in row.cells)
            has_small_integers = any(len(set(option.values())) == 1 for option in options)
            if not marks and (seen == "." or self.separator == ";"):
                return seen
            if marks != {seen} and not has_small_integers:
                marks = set()  # columns from two sources may differ in their marks
        if len(marks) == 1:
            return marks.pop()
        low, high = sorted(options[index].values(), key=abs)
        raise InputError(
            f"{self._place(number, index)}, which may be {show(low)} or {show(high)}. "
            "Save the file with decimal points throughout, and nothing between the thousands."
        )


def read_data(
    path: str | Path, sheet: Key | None = None, rows: Sequence[int] | None = None
) -> DataFile:
    """Find the table in a file. `rows` are its first and last line, if the reader cannot tell."""
    path = Path(path)
    name, separator = path.name, ""
    span = None if rows is None else (rows[0], rows[1])
    try:
        data = _contents(path)
        if data.startswith(b"PK\x03\x04"):
            sheets = sheet_rows(data)
            title = _choose_sheet(name, sheets, sheet)
            name, found = f"{name}, sheet {show(title)}", sheets[title]
        elif sheet is not None:
            raise InputError(f"the file is text, so it has no sheet {show(sheet)}. Leave that out.")
        else:
            found, separator = text_rows(data, span)
        body = _body(found, span)
        layout.check_one_table(body)
        # A later part of a table has the header of the whole.
        above = [row for row in found if row.line < body[0].line]
        while span and above and all(readings(c) or is_gap(c) for c in above[-1].cells):
            above.pop()
        header_rows, headers = layout.find_headers(above, body, separator)
        layout.check_widths(body, separator, max((len(r.cells) for r in header_rows), default=0))
    except InputError as error:
        raise InputError(f"{name}{',' if str(error).startswith('line') else ':'} {error}") from None
    used = {row.line for row in header_rows + body}
    runs = groupby((row.line for row in found), key=used.__contains__)
    skipped = [list(lines) for is_used, lines in runs if not is_used]
    return DataFile(name, headers, header_rows, body, skipped, separator)


def from_columns(name: str, columns: Any) -> DataFile:
    """Arrays by name, or a data frame, as a file whose lines are the rows from 1."""
    try:
        headers = [str(key) for key in columns]
        arrays = [np.ma.filled(np.ma.array(columns[key], dtype=float), np.nan) for key in columns]
    except (TypeError, ValueError, IndexError):
        raise InputError(f'{name} must be arrays of numbers by name: {{"t": t, "y": y}}.') from None
    shapes = [array.shape for array in arrays]
    if (
        len(arrays) < 2
        or len(set(shapes)) > 1
        or len(shapes[0]) > 1
        or arrays[0].ndim < 1
        or not arrays[0].size
    ):
        raise InputError(
            f"{name} must be two or more flat arrays of one length, but has the shapes {shapes}."
        )
    body = [
        Row(line, ["" if np.isnan(value) else value for value in row])
        for line, row in enumerate(np.transpose(arrays).tolist(), 1)
    ]
    return DataFile(name, headers, [Row(0, list(headers))], body, [], "")


def _contents(path: Path) -> bytes:
    try:
        if not path.is_file():
            beside = [other.name for other in path.parent.glob("*")]
            raise InputError(
                f"there is no such file in {path.absolute().parent}.{suggestion(path.name, beside)}"
            )
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"the file is larger than {MAX_BYTES // 10**6} MB. Thin it out.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook, or a locked one. Save it as .xlsx or CSV.")
    return data


def _choose_sheet(name: str, sheets: dict[str, list[Row]], sheet: Key | None) -> str:
    titles = list(sheets)
    if sheet is None:
        with_data = [title for title in titles if layout.find_body(sheets[title])] or titles[:1]
        if len(with_data) > 1:
            warnings.warn(
                f"{name} has data in the sheets {listing(map(show, with_data))}. "
                "The first was read; choose one with the key sheet.",
                stacklevel=3,
            )
        return with_data[0]
    if isinstance(sheet, int) and 1 <= sheet <= len(titles):
        return titles[sheet - 1]
    for title in sorted(titles, key=lambda title: title != sheet):
        if _loosely(title) == _loosely(str(sheet)):
            return title
    raise InputError(
        f"there is no sheet {show(sheet)}. The sheets are {listing(map(show, titles))}."
    )


def _body(found: list[Row], span: tuple[int, int] | None) -> list[Row]:
    if not found:
        raise InputError("the file is empty.")
    if span is not None:
        body = [row for row in found if span[0] <= row.line <= span[1] and not row.comment]
        if not body:
            raise InputError(
                f"rows is {show(span)}, but those lines hold no data. "
                f"The file's last line is {found[-1].line}."
            )
        return body
    if body := layout.find_body(found):
        return body
    last = next((r for r in reversed(found) if re.search(r"\d", str(r.cells))), found[-1])
    spoilt = [str(cell) for cell in last.cells if not readings(cell) and not is_gap(cell)]
    spoilt = [cell for cell in spoilt if re.search(r"\b\d", cell) or cell == UNCOMPUTED]
    raise InputError(
        f"line {last.line} holds {show(spoilt[0])}, {_remedy(spoilt[0])} No line has two numbers."
        if spoilt
        else "no line has two numbers. Give a column of times and a column of values, "
        "separated by commas, semicolons, tabs or spaces."
    )


def _remedy(cell: str) -> str:
    if cell == UNCOMPUTED:
        return "so open the workbook in a spreadsheet program and save it again."
    if re.search(r"\d:\d\d|\d+[-/.]\d+[-/.]\d", cell):
        return "which is a date or a clock time. Add a column with the elapsed time as a number."
    return (
        "which is not a finite number. Write the plain number with any unit in the header, "
        "empty the cell, or choose other lines with the key rows."
    )


def _proven_marks(options: Iterable[dict[str, float]]) -> set[str]:
    return {mark for option in options if len(option) == 1 for mark in option}


def _loosely(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[][^(\[]*[)\]]$", "", _loosely(name))


def _spans(runs: list[list[int]]) -> str:
    """Such as "lines 1 to 3, 9"."""
    parts = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return ("line " if runs[0][0] == runs[-1][-1] else "lines ") + listing(parts)
