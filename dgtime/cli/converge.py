"""`dgtime converge`: a case's errors and observed orders as it is refined."""

import argparse
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dgtime
from dgtime.analysis.convergence import Convergence
from dgtime.analysis.ladder import Ladder, build_ladder
from dgtime.analysis.norms import Errors, measure_errors
from dgtime.analysis.plots import finish_axes, plot_errors
from dgtime.analysis.study import compare_runs, tabulate
from dgtime.case.load import Case
from dgtime.cli.console import count, say
from dgtime.cli.folder import results_folder
from dgtime.output.figures import figure
from dgtime.output.files import write_file
from dgtime.parallel import on_root
from dgtime.solvers.statistics import Statistics

CSV, PICTURE = "convergence.csv", "convergence.png"
STALLED_ORDER = 0.3


def execute(arguments: argparse.Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, arguments.out
    ladder = build_ladder(arguments.case, arguments.overrides, arguments.refine, arguments.levels)
    against = "a finer run" if ladder.reference else "equation.exact"
    title = f"{arguments.case.name}, refined in {arguments.refine}, against {against}"
    with results_folder(folder, [CSV, PICTURE]):
        say(f"{title}:")
        errors, costs = [], []
        for error, cost in _measure(ladder):
            errors.append(error)
            costs.append(cost)
            study = tabulate(ladder.resolutions[: len(errors)], errors, ladder.label)
            on_root(comm, partial(_write_csv, folder / CSV, study, costs))
        say(f"\n{study}\n\n{_legend(ladder.levels[0])}")
        if ladder.remark:
            say(ladder.remark)
        on_root(comm, lambda: _draw(folder / PICTURE, study, title))
    if study.orders["E2"][-1] < STALLED_ORDER:
        say(f"E2 has stopped falling. The cause may be {_floor(ladder, arguments.refine)}.")
    say(f"Wrote {folder / CSV} and {folder / PICTURE}.")


def _measure(ladder: Ladder) -> Iterator[tuple[Errors, Statistics]]:
    """With an exact solution the levels run in turn; with a reference, all at once beside it."""
    times = _sample_times(ladder.levels[0])
    if ladder.reference is None:
        for number, case in enumerate(ladder.levels, 1):
            assert case.exact is not None
            say(f"  level {number}: {_describe(case)}")
            run = case.start()
            yield measure_errors(run, case.exact, times), run.statistics
        return
    for number, case in enumerate(ladder.levels, 1):
        say(f"  level {number}: {_describe(case)}")
    say(f"  reference: {_describe(ladder.reference)}")
    runs = [case.start() for case in ladder.levels]
    errors = compare_runs(runs, ladder.reference.start(), times)
    yield from zip(errors, (run.statistics for run in runs), strict=True)


def _sample_times(case: Case) -> Sequence[float] | None:
    return case.times if isinstance(case.schedule, dgtime.Adaptive) else None


def _describe(case: Case) -> str:
    space, schedule = case.problem.space, case.schedule
    unknowns = count(space.dofmap.index_map.size_global, "unknown")
    if isinstance(schedule, dgtime.Adaptive):
        time = f"tolerance {schedule.tolerance:g}"
    else:
        degrees = sorted({schedule.degrees.min(), schedule.degrees.max()})
        time = f"{count(len(schedule), 'step')} of degree {' to '.join(map(str, degrees))}"
    return f"{unknowns} of degree {space.ufl_element().degree}, {time}"


def _legend(case: Case) -> str:
    where = "a node" if _sample_times(case) is None else "an output time"
    return (
        f"E1 is the largest L2 error at {where}. At t = {case.schedule.end:g}, E2 is the L2 error "
        "and H1 that of the gradient."
    )


def _floor(ladder: Ladder, refine: str) -> str:
    """What else is in the error. A finer run shares the mesh or the fixed grid, so that cancels."""
    adaptive = isinstance(ladder.levels[0].schedule, dgtime.Adaptive)
    if ladder.reference is None:
        other = "the mesh" if refine == "time" else "the time steps or of the mesh's outline"
        return f"the error of {other}, or rounding, or a mistake in equation.exact"
    if adaptive and refine == "time":
        return "chance, since an adaptive run's error is not in strict proportion to its tolerance"
    return "the error that time.tolerance allows" if adaptive else "rounding"


def _write_csv(path: Path, study: Convergence, costs: Sequence[Statistics]) -> None:
    columns: dict[str, Sequence[float]] = {
        "resolution": study.resolutions,
        "steps": [cost.steps for cost in costs],
        "unknowns": [cost.unknowns for cost in costs],
    }
    for norm, errors in study.errors.items():
        columns |= {norm: errors, f"{norm}_order": study.orders[norm]}
    rows = zip(*columns.values(), strict=True)
    lines = [columns, *(["" if math.isnan(value) else str(value) for value in row] for row in rows)]
    write_file(path, "".join(",".join(line) + "\n" for line in lines).encode())


def _draw(path: Path, study: Convergence, title: str) -> None:
    with figure(path, 6.5, 4.5) as drawing:
        axes = drawing.add_subplot()
        for norm, style in zip(study.errors, ("-", "--", ":"), strict=True):
            plot_errors(axes, study, norm, norm).set_linestyle(style)
        finish_axes(axes, study.resolutions, study.label, title)
        axes.legend()
