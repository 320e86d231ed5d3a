"""Where the table lies among a file's rows, and what its columns are called."""

import re
from collections import Counter
from itertools import groupby, takewhile

from dgtime.datafiles.cells import Cell, Row, is_gap, is_number, readings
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
    A summary such as "Mean 4.5" does not, nor a sentence such as "35 rows of 2 columns".
    """
    rows = [row for row in rows if not row.comment]
    numeric = [[k for k, cell in enumerate(row.cells) if is_number(cell)] for row in rows]
    full = [index for index, columns in enumerate(numeric) if len(columns) >= 2]
    if not full:
        return []
    counts = Counter(column for index in full for column in numeric[index])
    lead = min(column for column, count in counts.items() if 2 * count > max(counts.values()))

    width = _usual_width([rows[index] for index in full])
    pairs = 2 * counts[lead + 1] > counts[lead]

    def is_remark(index: int) -> bool:
        row, following = rows[index], str(cell_at(rows[index], lead + 1))
        if pairs and len(row.cells) > width and following.isalpha() and not is_gap(following):
            return f"{cell_at(row, lead)} {following}" in row.text
        return any(_STATISTIC.fullmatch(str(cell)) for cell in row.cells[: lead + 1])

    def belongs(index: int) -> bool:
        cell = cell_at(rows[index], lead)
        like_data = is_number(cell) or is_gap(cell) or _SPOILT_NUMBER.fullmatch(str(cell))
        return bool(numeric[index] and like_data) and not is_remark(index)

    sure = [index for index in full if lead in numeric[index] and not is_remark(index)]
    if not sure:
        return []
    before = list(takewhile(belongs, range(sure[0] - 1, -1, -1)))
    after = list(takewhile(belongs, range(sure[-1] + 1, len(rows))))
    return rows[sure[0] - len(before) : sure[-1] + len(after) + 1]


def check_one_table(body: list[Row]) -> None:
    """Refuse text between rows of data: what follows it may be another experiment."""

    def is_text(row: Row) -> bool:
        return not any(map(is_number, row.cells)) and not all(map(is_gap, row.cells))

    if row := next(filter(is_text, body), None):
        words = row.text.strip() or " ".join(map(str, row.cells)).strip()
        tables = (list(part) for text, part in groupby(body, is_text) if not text)
        longest = max(tables, key=len, default=body)
        raise InputError(
            f"line {row.line} is text among the data: {show(words)}. Choose one table, as in "
            f'rows = [{longest[0].line}, {longest[-1].line}], or start a remark with "# ".'
        )


def may_be_numbered(body: list[Row], column: int) -> bool:
    """Whether this column counts the rows, the next one could be their times, and more follow."""
    counts, times = (_numbers([cell_at(row, column + k) for row in body]) for k in (0, 1))
    return (
        len(body) > 1
        and any(counts == list(range(first, first + len(body))) for first in (0, 1))
        and len(times) == len(body)
        and times == sorted(times)
        and times[0] < times[-1]
        and any(is_number(cell) for row in body for cell in row.cells[column + 2 :])
    )


def runs_across(body: list[Row]) -> bool:
    """Whether a table without headers looks like a row of times above rows of values."""
    top = _numbers(body[0].cells)
    return len(top) > len(body) + 2 and top == sorted(set(top))


def _numbers(cells: list[Cell]) -> list[float]:
    """Roughly: the decimal mark is not settled yet."""
    return [min(found.values(), key=abs) for found in map(readings, cells) if found]


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def check_widths(body: list[Row], separator: str, named: int) -> None:
    """Refuse rows whose cells may have slipped into other columns. `named` columns have headers."""
    if separator not in (",", SPACES):
        return  # no other separator is ever part of a number
    usual = _usual_width(body)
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
    width = _usual_width(body)
    if above and _omits_row_numbers(above[-1], body, separator):
        return [top := above[-1]._replace(cells=["", *above[-1].cells])], list(map(str, top.cells))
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


def _omits_row_numbers(row: Row, body: list[Row], separator: str) -> bool:
    """R and pandas number the rows, and may write no cell at all above those numbers."""
    width = _usual_width(body)
    if not separator or row.comment or len(row.cells) != width - 1 or not may_be_numbered(body, 0):
        return False
    if any(map(is_number, row.cells)) or not is_number(cell_at(body[0], width - 1)):
        return False
    if re.match(r'"\d+"[^"]*$', body[0].text) or row.text.startswith("  "):
        return True
    if separator == SPACES:
        return False  # the line may be a title
    raise InputError(
        f"line {row.line} has {width - 1} headers for {width} columns, of which the first may only "
        "count the rows. Give every column a header."
    )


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
