"""Delimited text to rows of cells: the encoding, the separator, quotes and comments."""

import csv
import re
from collections.abc import Iterator

from dgtime.datafiles.cells import Cell, Row, is_number, tidy
from dgtime.errors import InputError
from dgtime.text import UNDECODED, decode

SPACES = " "  # the separator that stands for any run of white space
FALLBACK_ENCODING = "cp1252"
SAMPLED_LINES = 2000  # enough to tell the separator
LONGEST_LINE = 100_000
LINES_OF_A_CELL = 4  # a spreadsheet quotes a header that has line breaks

# "#N/A" and "#DIV/0!" are cells.
_COMMENT = re.compile(r"\s*(#+(?!N/A|NV\b|[A-Z/0]+[!?])|%+(?=\s)|//|!|```)\s*")
# Instruments fill up their fields of text with NULs. One beside a digit may have replaced others.
_PADDING = re.compile(r"(?<=[^\W\d]|[)\] ])\0+")
_REMARK = re.compile(r"(?<=[\d.])\s+#\s.*")


def text_rows(data: bytes, span: tuple[int, int] | None) -> tuple[list[Row], str]:
    """Every line that is not blank, and the separator, which is judged within `span`."""
    text = decode(data)
    if UNDECODED.search(text):
        text = decode(data.decode(FALLBACK_ENCODING, "replace").removeprefix("ï»¿").encode())
    if "\0" in text and "\0" in (text := _PADDING.sub("", text)):
        raise InputError("the file is not text. Save it as CSV or .xlsx.")
    lines = list(_joined(text.split("\n")))
    first, last = span or (1, len(text))
    judged = [line for n, line in lines if first <= n <= last and not _COMMENT.match(line)]
    separator = _separator(judged[:: len(judged) // SAMPLED_LINES + 1])
    rows = []
    for number, line in lines:
        if mark := _COMMENT.match(line):
            line = line[mark.end() :]
        elif "#" in line:
            line = _REMARK.sub("", line)
        cells = split(line, separator)
        if any(cells):
            rows.append(Row(number, cells, line, comment=mark is not None))
    return rows, separator


def split(line: str, separator: str) -> list[Cell]:
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = re.split(" +", line) if separator == SPACES else line.split(separator)
    return [tidy(cell) for cell in cells]


def _joined(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, with those of one quoted cell joined."""
    index = 0
    while index < len(lines):
        line, count = lines[index], 1
        if len(line) > LONGEST_LINE:
            raise InputError(
                f"line {index + 1} has more than {LONGEST_LINE:,} characters. "
                "Put each time on a line of its own."
            )
        if line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line):
            following = lines[index + 1 : index + LINES_OF_A_CELL]
            count += next((k + 1 for k, rest in enumerate(following) if rest.count('"') % 2), 0)
            line = " ".join(lines[index : index + count])
        if line.strip():
            yield index + 1, line
        index += count


def _separator(lines: list[str]) -> str:
    """The separator that finds rows of numbers. Commas and spaces may be part of a cell."""
    tables = {mark: [split(line, mark) for line in lines] for mark in ("\t", ";", "|", ",", SPACES)}
    shares = {mark: _numeric_shares(table) for mark, table in tables.items()}
    most = max(map(len, shares.values()))
    if most == 0:
        return max("\t;,", key=lambda mark: sum(mark in line for line in lines))
    for mark in "\t;|":
        if 2 * len(shares[mark]) > most:
            return SPACES if mark == "\t" and _tabs_only_align(tables[mark]) else mark
    return max((",", SPACES), key=lambda mark: sum(shares[mark]))


def _numeric_shares(table: list[list[Cell]]) -> list[float]:
    """For each row with two numbers or more, the share of numbers among its filled cells."""
    counts = ((sum(map(is_number, cells)), sum(map(bool, cells))) for cells in table)
    return [numbers / filled for numbers, filled in counts if numbers >= 2]


def _tabs_only_align(table: list[list[Cell]]) -> bool:
    """Whether rows differ in their tabs but not in their numbers, so that no cell is blank."""
    rows = [cells for cells in table if all(is_number(cell) for cell in cells if cell)]
    places = {tuple(k for k, cell in enumerate(cells) if cell) for cells in rows} - {()}
    widest = max(sum(map(bool, cells)) for cells in table)
    ragged = len({len(cells) for cells in rows}) > 1
    return ragged and len(places) > 1 and {len(filled) for filled in places} == {widest}
