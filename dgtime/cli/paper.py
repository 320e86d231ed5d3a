"""`dgtime paper`: the paper's tables, recomputed and set beside the published ones."""

import argparse
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path

from mpi4py import MPI

from dgtime.analysis.convergence import Convergence, align, format_order
from dgtime.analysis.paper import TABLES, TableEntry, paper_table
from dgtime.analysis.plots import finish_axes, plot_errors
from dgtime.cli.console import say
from dgtime.cli.folder import results_folder
from dgtime.output.figures import figure
from dgtime.output.files import write_file
from dgtime.parallel import on_root

CSV, PICTURE = "paper.csv", "paper.png"
HEADING = """\
u = t^r sin(pi x), alpha = 0.2, beta = 0.8, P3 on 32 cells, J steps of degree m, grading sigma.
E1 is the largest L2 error at a node, and E2 the L2 error at T = 1."""
NOTE = """\
The published errors follow R_h u - U. The smallest of them leave out the mesh's own error,
2.2e-8, which u - U includes."""


def execute(arguments: argparse.Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, arguments.out
    tables: dict[int, list[TableEntry]] = {}
    with results_folder(folder, [CSV, PICTURE]):
        say(HEADING)
        for number in [arguments.table] if arguments.table else TABLES:
            tables[number] = paper_table(number, comm)
            say(f"\n{_title(tables[number])}\n{_format(tables[number])}")
            on_root(comm, lambda: _write_csv(folder / CSV, tables))
        on_root(comm, lambda: _draw(folder / PICTURE, tables))
    say(f"\n{NOTE}\nWrote {folder / CSV} and {folder / PICTURE}.")


def _title(entries: Sequence[TableEntry]) -> str:
    return f"Table {entries[0].table} (experiment {entries[0].experiment})"


def _series(entries: Sequence[TableEntry]) -> list[list[TableEntry]]:
    """The entries, in groups that differ only in J."""
    groups = defaultdict(list)
    for entry in entries:
        groups[entry.r, entry.m, entry.sigma, entry.norm].append(entry)
    return list(groups.values())


def _study(series: Sequence[TableEntry]) -> Convergence:
    errors = {
        "R_h u - U": [entry.against_ritz for entry in series],
        "u - U": [entry.against_exact for entry in series],
    }
    return Convergence([entry.J for entry in series], errors)


def _format(entries: Sequence[TableEntry]) -> str:
    rows = [["r", "m", "sigma", "norm", "J", "published", "order"]]
    rows[0] += [word for name in _study(entries[:1]).errors for word in (name, "order")]
    for series in _series(entries):
        study = _study(series)
        for level, entry in enumerate(series):
            setting = [f"{entry.r:g}", str(entry.m), entry.sigma, entry.norm]
            row = [*(setting if level == 0 else [""] * 4), str(entry.J)]
            row += [f"{float(entry.published):.2e}", entry.published_order or "-"]
            for name, errors in study.errors.items():
                row += [f"{errors[level]:.3e}", format_order(study.orders[name][level])]
            rows.append(row)
    return align(rows)


def _write_csv(path: Path, tables: Mapping[int, Sequence[TableEntry]]) -> None:
    columns = [field.name for field in fields(TableEntry) if field.name != "published_order"]
    lines = [",".join(columns)]
    for entries in tables.values():
        rows = (asdict(entry) | {"r": f"{entry.r:g}"} for entry in entries)
        lines += [",".join(str(row[column]) for column in columns) for row in rows]
    write_file(path, "".join(f"{line}\n" for line in lines).encode())


def _draw(path: Path, tables: Mapping[int, Sequence[TableEntry]]) -> None:
    columns = min(len(tables), 4)
    lines = -(-len(tables) // columns)
    with figure(path, 1.6 + 3.0 * columns, 0.4 + 4.2 * lines) as drawing:
        drawing.suptitle("Lines: computed ‖u − U‖. Circles: published.", fontsize="medium")
        for place, entries in enumerate(tables.values(), 1):
            axes = drawing.add_subplot(lines, columns, place)
            for series in _series(entries):
                first, study = series[0], _study(series)
                label = f"{first.norm}, r = {first.r:g}, m = {first.m}, σ = {first.sigma}"
                colour = plot_errors(axes, study, "u - U", label).get_color()
                published = [float(entry.published) for entry in series]
                axes.plot(study.resolutions, published, "o", color=colour, fillstyle="none", ms=8)
            finish_axes(axes, study.resolutions, "steps J", _title(entries))
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), fontsize="small")
