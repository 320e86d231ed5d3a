"""What one cell holds: a number in some spelling, a gap, or text."""

import math
import re
import unicodedata
from typing import NamedTuple

Cell = str | float  # a workbook's numbers are floats already


class Row(NamedTuple):
    line: int  # from 1, as an editor or a spreadsheet counts
    cells: list[Cell]
    text: str = ""  # the line as typed, without a comment's mark; a workbook has none
    comment: bool = False


_GAP = re.compile(
    r"|[-–—.?*]+|[-+]?nan|n/?a|n\.a\.|null|none|missing|#(n/a|nv|div/0!|value!|num!|ref!|name\?)",
    re.IGNORECASE,
)
_EXPONENT = r"([eEdD][-+]?\d+)?"
# The spelling of a number with each decimal mark. The other mark may group the thousands.
_SPELLINGS = {
    ".": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}([,' ]\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}([.' ]\d{{3}})+)(,\d+)?|,\d+){_EXPONENT}"),
}
_SIGNS = str.maketrans("−–’", "--'")


def tidy(text: str) -> str:
    """The text without padding, and with plain digits, signs and spaces."""
    if not text.isascii():
        # Only the wide forms: a superscript must not become a digit.
        text = re.sub(
            "[\uff01-\uff5e\u00a0\u2009\u202f\u3000]",
            lambda found: unicodedata.normalize("NFKC", found[0]),
            text.replace("\u200b", "").replace("\ufeff", ""),
        )
    return text.strip()


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and _GAP.fullmatch(cell) is not None


def is_number(cell: Cell) -> bool:
    if isinstance(cell, float):
        return True
    text = cell if cell.isascii() else cell.translate(_SIGNS)
    return bool(_SPELLINGS["."].fullmatch(text) or _SPELLINGS[","].fullmatch(text))


def readings(cell: Cell) -> dict[str, float]:
    """The cell's finite value under each decimal mark with which it is a number."""
    if isinstance(cell, float):
        return dict.fromkeys(_SPELLINGS, cell) if math.isfinite(cell) else {}
    text = cell if cell.isascii() else cell.translate(_SIGNS)
    found = {
        mark: float(text.translate(_PLAIN[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


_PLAIN = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans("dD,", "ee.", ".' ")}
