"""From a file's bytes to its tables, however an editor saved it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from dgtime.case.limits import MAX_FILE_BYTES
from dgtime.errors import InputError
from dgtime.text import UNDECODED, decode
from dgtime.wording import show

# What a line that is not TOML usually suffers from, and the way out.
SLIPS = [
    (r"^\s*```", "Remove the lines of backticks that were copied with the case."),
    (r"[“”„‘’]", "Use straight quotes, not typographic ones."),
    (r"[\u00a0\u200b\u202f\ufeff]", "It holds an invisible or non-breaking space: type it again."),
    (r"=\s*[-+]?\d+,\d", "Write a decimal point, not a decimal comma."),
    (r'"[^"]*\\', "Write a path with / rather than \\."),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\b", "Write true or false, in lower case."),
    (r"[=,\[]\s*[-+]?\.\d|\d\.(?!\d)", "A number needs a digit on each side of its point."),
    (r"[=,\[]\s*−", "Write the minus sign as -."),
    (r"\{[^}]*$", "A table in braces must close on the line where it opens."),
    (r"^[^=]*:", "Write key = value, not key: value."),
    (
        r"=\s*\[?[^\"'\[{]*([-+*/^(]|[A-Za-z])",
        'An expression, a name or a path needs quotes, as in "16/3".',
    ),
]


def read_document(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. Bytes of an unknown code page may stand in comments only."""
    text = decode(_read_bytes(path))
    try:
        document = tomllib.loads(text)
        content = json.dumps(document, ensure_ascii=False, default=str)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(error, text)) from None
    except (RecursionError, ValueError):
        raise InputError("a value is nested too deeply or has too many digits.") from None
    if not document:
        raise InputError("the file has no keys. `dgtime example` lists cases to start from.")
    if stray := re.search(f'[^"]*{UNDECODED.pattern}[^"]*', content):
        raise InputError(
            f"{show(UNDECODED.sub('?', stray[0]))} has a character in an unknown code page."
            " Save the file as UTF-8."
        )
    return document


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            "there is no such file. `dgtime example` lists cases to start from."
        ) from None
    except OSError as error:
        raise InputError(f"the case file cannot be read: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"a case file may have at most {MAX_FILE_BYTES // 2**20} MiB.")
    return data


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    lines = text.rstrip().split("\n")
    reason, _, place = str(error).partition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    if re.search("overwrite|twice|Duplicate", reason):
        remedy = "Give each key and each table once."
    elif not found and re.search("Unterminated|Unclosed|Expected ['\"]", reason):
        remedy = "A quote or a bracket is still open at the end of the file."
    else:
        code = line.partition("#")[0]
        remedies = (remedy for pattern, remedy in SLIPS if re.search(pattern, code[:1000]))
        remedy = next(remedies, "Look for a missing quote, comma or bracket.")
    excerpt = "".join(c if c.isprintable() else "?" for c in line.strip()[:100])
    return f"line {number}, `{excerpt}`, is not valid TOML ({reason}). {remedy}"
