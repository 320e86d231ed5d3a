"""The files of a fit: its numbers, its curves, and the case with the best values."""

import copy
import csv
import io
import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dgtime.case.entry import Table
from dgtime.fitting.results import Fit, as_json
from dgtime.fitting.study import Study
from dgtime.output.files import PARTIAL, write_file
from dgtime.output.summary import versions, write_summary
from dgtime.output.table import FORMULA

SUMMARY, CURVE, RESIDUALS, BEST_CASE = "fit.json", "curve.csv", "residuals.csv", "best.toml"
PICTURE, PROFILES, PROFILE_PICTURE = "fit.png", "profiles.csv", "profiles.png"
_FILES = (SUMMARY, CURVE, RESIDUALS, BEST_CASE, PICTURE, PROFILES, PROFILE_PICTURE)
NAMES = [name + ending for name in _FILES for ending in ("", PARTIAL)]


def write_results(folder: Path, study: Study, fit: Fit, extra: Table) -> list[Path]:
    """Write all files, and return those worth a look. Not collective."""
    write_best_case(folder, study, fit.values)
    rows: list[Sequence[Any]] = [("t", "fitted", "lower", "upper", "data", "column")]
    for c in fit.curves:
        numbers = zip(c.smooth_times, c.smooth, c.smooth - c.band, c.smooth + c.band, strict=True)
        rows += [(*row, c.source, c.column) for row in numbers]
    _write_table(folder / CURVE, rows)
    rows = [("t", "measured", "fitted", "residual", "data", "column")]
    for c in fit.curves:
        numbers = zip(c.times, c.measured, c.fitted, c.residuals, strict=True)
        rows += [(*row, c.source, c.column) for row in numbers]
    _write_table(folder / RESIDUALS, rows)
    if fit.profiles:
        rows = [("parameter", "value", "sum_of_squares")]
        for name, p in fit.profiles.items():
            rows += [(name, *row) for row in zip(p.values, p.sums_of_squares, strict=True)]
        _write_table(folder / PROFILES, rows)
    written = [SUMMARY, CURVE, BEST_CASE]
    if study.models[0]._case.resolved["output"].get("pictures", True):
        from dgtime.fitting import pictures

        pictures.draw_fit(folder / PICTURE, fit)
        if fit.profiles:
            pictures.draw_profiles(folder / PROFILE_PICTURE, fit)
        written = [PICTURE, *[PROFILE_PICTURE] * bool(fit.profiles), *written]
    # Last, so that a fit counts as finished only with all its files.
    write_summary(folder / SUMMARY, as_json(fit) | extra | {"versions": versions()})
    return [folder / name for name in written]


def write_best_case(folder: Path, study: Study, values: dict[str, float]) -> None:
    """The case with these values, and with paths that lead from this folder."""
    case = copy.deepcopy(study.document)
    case["parameters"] |= values
    time, output = case.setdefault("time", {}), case.get("output", {})
    if "nodes" not in time and "end" not in time:
        time["end"] = max(float(curve.times[-1]) for curve in study.curves) or 1.0
        output.pop("times", None)
    data = case["fit"]["data"]
    data = data if isinstance(data, list) else [data]
    # Arrays have no file, and a path among an experiment's changes cannot be told from a name.
    if any("columns" in e or re.search("file|facets|tables", str(e.get("set"))) for e in data):
        del case["fit"]
    tables = case.get("tables", {})
    places = [(case["mesh"], "file"), (case["mesh"], "facets"), *((e, "file") for e in data)]
    places += [(t, "file") if isinstance(t, dict) else (tables, n) for n, t in tables.items()]
    for table, key in places:
        if isinstance(table.get(key), str) and not Path(table[key]).is_absolute():
            target = (study.path.parent / table[key]).resolve()
            table[key] = Path(os.path.relpath(target, folder.resolve())).as_posix()
    heading = f"# {json.dumps(study.path.name)}, with the best values of its fit.\n"
    write_file(folder / BEST_CASE, (heading + _toml(case)).encode())


def _write_table(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Every digit of each number. A name stays text in a spreadsheet, whatever it starts with."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else float(cell) for cell in row]
        for row in rows
    )
    write_file(path, text.getvalue().encode(errors="replace"))


def _toml(table: Table, key: str = "") -> str:
    """The top tables, and tables of tables, get headings. The rest is written inline."""

    def is_section(value: Any) -> bool:
        return isinstance(value, dict) and (not key or key in ("boundary", "species"))

    lines = [f"{_inline_key(n)} = {_inline(v)}\n" for n, v in table.items() if not is_section(v)]
    for name, value in table.items():
        if is_section(value):
            inner = f"{key}.{_inline_key(name)}".lstrip(".")
            lines.append(f"\n[{inner}]\n{_toml(value, inner)}")
    return "".join(lines)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_inline_key(name)} = {_inline(entry)}" for name, entry in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _inline_key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _inline(name)
