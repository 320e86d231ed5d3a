"""Where the table lies among a file's rows, and what its columns are called."""

import re
from collections import Counter
from itertools import takewhile

from dgtime.datafiles.cells import Cell, Row, is_gap, is_number
from dgtime.datafiles.delimited import SPACES, split
from dgtime.errors import InputError
from dgtime.wording import show

HEADER_ROWS = 3  # a group, a name and a unit

# Such as "ca. 5" or "5 min".
_SPOILT_NUMBER = re.compile(r"(\D{0,10}\W)?\d[\d.,]*\D{0,10}|[-+]?([Ii]nf(inity)?|∞)")
_STATISTIC = re.compile(r"(mean|average|avg|median|sum|total|sd|std|stdev)\W*", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|[mµu]?s|sec(ond)?s?|min(ute)?s?|h(ou)?rs?|h|d|days?|years?")


def cell_at(row: Row, column: int) -> Cell:
    return row.cells[column] if column < len(row.cells) else ""


def find_body(rows: list[Row]) -> list[Row]:
    """The rows of data, or none.

    They run from the first to the last row that has two numbers, one of them in the leading
    column. Neighbours with gaps or spoilt numbers belong to them, so that none is lost in silence.
    """
    rows = [row for row in rows if not row.comment]
    numeric = [[k for k, cell in enumerate(row.cells) if is_number(cell)] for row in rows]
    full = [index for index, columns in enumerate(numeric) if len(columns) >= 2]
    if not full:
        return []
    counts = Counter(column for index in full for column in numeric[index])
    lead = min(column for column, count in counts.items() if 2 * count > max(counts.values()))

    def is_summary(index: int) -> bool:
        return any(_STATISTIC.fullmatch(str(cell)) for cell in rows[index].cells[: lead + 1])

    def belongs(index: int) -> bool:
        cell = cell_at(rows[index], lead)
        like_data = is_number(cell) or is_gap(cell) or _SPOILT_NUMBER.fullmatch(str(cell))
        return bool(numeric[index] and like_data) and not is_summary(index)

    sure = [index for index in full if lead in numeric[index] and not is_summary(index)]
    if not sure:
        return []
    before = list(takewhile(belongs, range(sure[0] - 1, -1, -1)))
    after = list(takewhile(belongs, range(sure[-1] + 1, len(rows))))
    return rows[sure[0] - len(before) : sure[-1] + len(after) + 1]


def check_one_table(body: list[Row]) -> None:
    """Refuse text between rows of data: what follows it may be another experiment."""
    for index, row in enumerate(body):
        if not any(map(is_number, row.cells)) and not all(map(is_gap, row.cells)):
            words = row.text.strip() or " ".join(map(str, row.cells)).strip()
            part = body[:index] or [r for r in body if any(map(is_number, r.cells))] or body
            raise InputError(
                f"line {row.line} is text among the data: {show(words)}. Choose one table, as in "
                f'rows = [{part[0].line}, {part[-1].line}], or start a remark with "# ".'
            )


def check_widths(body: list[Row], separator: str, named: int) -> None:
    """Refuse rows whose cells may have slipped into other columns. `named` columns have headers."""
    if separator not in (",", SPACES):
        return  # no other separator is ever part of a number
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if separator == SPACES:
        for row in body:
            remark = len(row.cells) > usual and not any(map(is_number, row.cells[usual:]))
            if len(row.cells) not in (1, usual) and not remark:
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cells where others have {usual}, and "
                    "spaces do not show which column each is in. Write nan in the gaps, or "
                    "separate the columns with commas or tabs."
                )
        return
    pointless = not any("." in row.text for row in body)
    width = named or (min(len(row.cells) for row in body) if pointless else usual)
    for row in body:
        if width > 1 and any(map(is_number, row.cells[width:])):
            if not pointless and len(row.cells) == usual and not _may_group_thousands(row.text):
                continue  # columns without a header
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the table has {width} columns. "
                "If commas stand inside numbers, separate the columns with semicolons or tabs; "
                "otherwise give every column a header."
            )


def _may_group_thousands(line: str) -> bool:
    return re.search(r"(^|,)\s*-?\d{1,3},\d{3}\b", line) is not None


def find_headers(above: list[Row], body: list[Row], separator: str) -> tuple[list[Row], list[str]]:
    """The header's rows, from the top, and each column's name, which may be empty."""
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    header: list[Row] = []
    for row in reversed(above):
        cells = _header_cells(row, width, separator)
        if cells is None and row.comment and not header:
            continue  # a remark between the header and the data
        if row.comment and header and not header[0].comment and not _is_units(header[0]):
            break  # a remark above the header, which happens to hold a comma
        filled = {cell for cell in cells or [] if not is_gap(cell)}
        is_title = len(filled) == 1 and cells is not None and not is_gap(cells[0])
        if cells is None or (is_title and (header or not _UNIT.fullmatch(str(cells[0])))):
            break
        if filled:
            header.insert(0, row._replace(cells=[_as_text(cell) for cell in cells]))
        if len(header) == HEADER_ROWS or (len(header) > 1 and header[1].line > row.line + 1):
            header = header if header[1].line == row.line + 1 else header[1:]
            break
    columns = range(max((len(row.cells) for row in header + body), default=0))
    stacks = [[str(cell_at(row, column)) for row in header] for column in columns]
    has_units = len(header) > 1 and any(_UNIT.fullmatch(stack[-1]) for stack in stacks)
    return header, [_name(stack, has_units) for stack in stacks]


def _header_cells(row: Row, width: int, separator: str) -> list[Cell] | None:
    """The row as one header for each column, or None if it is no header."""
    if all(is_number(cell) or is_gap(cell) for cell in row.cells) and is_number(row.cells[0]):
        return None
    if separator != SPACES and not row.comment:
        return row.cells if len(row.cells) > 1 else None
    # Names hold spaces, and a comment need not use the data's separator.
    text = re.sub(r"^\s*\w+:\s", "", row.text).strip()
    ways: list[list[Cell]] = [
        row.cells if separator != SPACES else [],
        *(split(text, mark) for mark in "\t;,"),
        list(re.split(r"\s{2,}", text)),
        split(text, SPACES),
        list(re.split(r"\s+(?![\s(\[])", text)),
    ]
    return next((cells for cells in ways if len(cells) == width), None)


def _is_units(row: Row) -> bool:
    return any(_UNIT.fullmatch(str(cell)) for cell in row.cells)


def _as_text(cell: Cell) -> str:
    return show(cell) if isinstance(cell, float) else cell


def _name(stack: list[str], has_units: bool) -> str:
    """A column's lowest header, with its unit."""
    unit = stack[-1].strip("()[]") if has_units else ""
    name = next((cell for cell in reversed(stack[:-1] if has_units else stack) if cell), "")
    return f"{name} ({unit})".strip() if unit and not is_gap(unit) else name
