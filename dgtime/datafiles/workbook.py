"""The sheets of an .xlsx workbook as rows of cells."""

import io
import warnings
import zipfile
from collections import defaultdict
from typing import Any

from dgtime.datafiles.cells import Cell, Row, tidy
from dgtime.errors import InputError

MAX_UNPACKED_BYTES = 100_000_000  # about two million cells
WIDEST_MERGE = 1000
UNCOMPUTED = "a formula with no saved value"


def sheet_rows(data: bytes) -> dict[str, list[Row]]:
    """The rows that are not blank, for each sheet. Hidden sheets come last."""
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the sheet with the data as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            typed = openpyxl.load_workbook(io.BytesIO(data))
            computed = any(c.data_type == "f" for s in typed.worksheets for c in _filled(s))
            saved = openpyxl.load_workbook(io.BytesIO(data), data_only=True) if computed else typed
    except InputError:
        raise
    except Exception:  # a damaged archive fails in many ways
        raise InputError(
            "the file is damaged, or is an archive but no workbook. Save it as .xlsx or CSV."
        ) from None
    sheets = sorted(typed.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    return {sheet.title: _rows(sheet, saved[sheet.title]) for sheet in sheets}


def _filled(sheet: Any) -> list[Any]:
    # iter_rows would create every cell up to the farthest one that was ever formatted.
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def _rows(typed: Any, saved: Any) -> list[Row]:
    lines: dict[int, dict[int, Cell]] = defaultdict(dict)
    for cell in _filled(typed):
        lines[cell.row][cell.column] = _content(saved.cell(cell.row, cell.column))
    for merged in typed.merged_cells.ranges:
        line = lines[merged.min_row]
        header = line.get(merged.min_col, "")
        if isinstance(header, str) and merged.max_col - merged.min_col < WIDEST_MERGE:
            line.update(dict.fromkeys(range(merged.min_col, merged.max_col + 1), header))
    rows = [
        Row(number, [line.get(column + 1, "") for column in range(max(line))])
        for number, line in sorted(lines.items())
        if any(cell != "" for cell in line.values())
    ]
    return [row._replace(comment=str(row.cells[0]).startswith("# ")) for row in rows]


def _content(cell: Any) -> Cell:
    if cell.value is None:  # a formula's: the empty text, or never computed
        return "" if cell.data_type in ("s", "str", "inlineStr") else UNCOMPUTED
    if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
        return float(cell.value)
    return tidy(str(cell.value))
