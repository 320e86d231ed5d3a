"""A benchmark's findings as table rows, JSON files and the work–precision plot."""

import json
import re
import shutil
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

RESULTS = Path(__file__).parent / "results"
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
MARKED_TABLE = re.compile(r"^(<!-- parts: (.+) -->\n)(?:\|.*\n)*", re.MULTILINE)
PLOT = "work-precision.png"


def say(text):
    """Report progress, apart from the table."""
    print(text, file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Row:
    """A measured figure and its target, which is an upper or a lower limit."""

    measure: str
    value: float
    basis: str
    at_most: float | None = None
    at_least: float | None = None
    unit: str = "×"
    valid: bool = True  # every run behind the figure reached its error
    lower_bound: bool = False  # the true figure is larger
    data: list = field(default_factory=list)

    @property
    def verdict(self):
        if not self.valid:
            return "error too large"
        if self.at_most is not None:
            return "met" if self.value <= self.at_most else "missed"
        if self.value >= self.at_least:
            return "met"
        return "undecided" if self.lower_bound else "missed"

    def cells(self):
        target = f"≤ {self.at_most:g}" if self.at_least is None else f"≥ {self.at_least:g}"
        measured = f"{'> ' if self.lower_bound else ''}{self.value:.3g}"
        figures = [f"{figure} {self.unit}" for figure in (target, measured)]
        return [self.measure, *figures, self.verdict, self.basis]


def markdown_table(rows):
    header = ["measure", "target", "measured", "verdict", "from"]
    lines = [header, ["---"] * len(header), *(row.cells() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_json(path, rows, machine):
    content = {"machine": machine, "rows": [asdict(row) | {"verdict": row.verdict} for row in rows]}
    path.write_text(json.dumps(content, indent=1, ensure_ascii=False), encoding="utf-8")


def publish(page, folder):
    """Under each `<!-- parts: ... -->` of the page, put the table of those parts' last figures."""

    def table(match):
        paths = [folder / f"{name}.json" for name in match[2].split()]
        if missing := [path.stem for path in paths if not path.exists()]:
            say(f"A table stays as it was, since these parts have not run: {', '.join(missing)}")
            return match[0]
        saved = (row for path in paths for row in json.loads(path.read_bytes())["rows"])
        rows = [Row(**{key: row[key] for key in row.keys() - {"verdict"}}) for row in saved]
        return f"{match[1]}{markdown_table(rows)}\n"

    page.write_text(MARKED_TABLE.sub(table, page.read_text(encoding="utf-8")), encoding="utf-8")
    if (folder / PLOT).exists():
        shutil.copy(folder / PLOT, page.parent / "images")


def plot_work_precision(path, entries, title):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for method, marker in zip(dict.fromkeys(e.method for e in entries), "osD^", strict=True):
        points = [(e.error, e.seconds) for e in entries if e.method == method]
        axes.loglog(*zip(*points, strict=True), marker=marker, label=method)
    axes.invert_xaxis()
    axes.set(title=title, xlabel="largest L2 error at the output times / ‖u0‖", ylabel="seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
