"""The table of the observables, and that of their errors."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dgtime.output.files import Ledger, write_file

# Where a spreadsheet may see a new cell begin, and what it would take for a formula there.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])|^(?=[\t\r\n])")


class Table(Ledger):
    """observables.csv: a header, then a row for each time, with every digit of each double."""

    def __init__(self, path: Path, names: Sequence[str], first: str = "t") -> None:
        cells = (_quoted(FORMULA.sub(r"\1'", name)) for name in [first, *names])
        super().__init__(path, ",".join(cells) + "\n")
        self._columns = len(names) + 1

    def add_rows(self, times: ArrayLike, values: np.ndarray) -> None:
        self.append(_lines(times, values))

    def write_alike(self, path: Path, times: ArrayLike, values: np.ndarray) -> None:
        """Another file with this header, written whole."""
        write_file(path, self.beginning + _lines(times, values).encode())

    def read(self) -> np.ndarray:
        """All rows so far, with the time first."""
        if self.mark()["bytes"] == len(self.beginning):
            return np.empty((0, self._columns))
        with self.path.open("rb") as file:
            file.seek(len(self.beginning))
            return np.loadtxt(file, delimiter=",", ndmin=2)


def _lines(times: ArrayLike, values: np.ndarray) -> str:
    rows = np.column_stack([times, values]).tolist()
    return "".join(",".join(map(repr, row)) + "\n" for row in rows)


def _quoted(cell: str) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([cell])
    return line.getvalue().removesuffix("\r\n")
