"""`dgtime converge`: a case's errors and observed orders as it is refined."""

import argparse
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dgtime
from dgtime.accuracy.subject import unknowns_of
from dgtime.analysis.convergence import Convergence, align, format_order, format_resolution
from dgtime.analysis.ladder import Ladder, build_ladder
from dgtime.analysis.norms import Errors, measure_errors
from dgtime.analysis.plots import finish_axes, plot_errors
from dgtime.analysis.study import compare_runs, tabulate
from dgtime.case.load import Case
from dgtime.cli.console import count, say
from dgtime.cli.folder import results_folder
from dgtime.output.figures import figure
from dgtime.output.files import write_file
from dgtime.output.table import Table
from dgtime.parallel import bounding_box, on_root
from dgtime.solvers.statistics import Statistics
from dgtime.spatial.vectors import largest
from dgtime.stepping.step import Step
from dgtime.wording import show

CSV, PICTURE, OBSERVED = "convergence.csv", "convergence.png", "convergence_observables.csv"
STALLED_ORDER = 0.3
ROUNDING = 1e-10  # of the norm of u
MOST_SHOWN = 12  # observables; the file has them all


class _Watched(Iterator[Step]):
    """A case's run, which notes the observables and the largest value of u as its steps pass."""

    def __init__(self, case: Case, times: np.ndarray) -> None:
        self._run, self._observables, self.times = case.start(), case.observables, times
        self.problem, self.statistics = self._run.problem, self._run.statistics
        self.rows: list[np.ndarray] = []
        self.largest = 0.0

    def __next__(self) -> Step:
        step = next(self._run)
        due = self.times[slice(*self.times.searchsorted([step.start, step.end], side="right"))]
        self.rows.extend(self._observables.measure(step, due))
        self.largest = max(self.largest, largest(MPI.COMM_WORLD, step.coefficients[0]))
        return step


def execute(arguments: argparse.Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, arguments.out
    ladder = build_ladder(arguments.case, arguments.overrides, arguments.refine, arguments.levels)
    against = "a finer run" if ladder.reference else "equation.exact"
    title = f"{arguments.case.name}, refined in {arguments.refine}, against {against}"
    names = ladder.levels[0].observables.names
    files = [CSV, *[OBSERVED] * bool(names), PICTURE]
    with results_folder(folder, files):
        say(f"{title}:")
        errors: list[Errors] = []
        runs: list[_Watched] = []
        for error in _measure(ladder, runs):
            errors.append(error)
            study = tabulate(ladder.resolutions[: len(errors)], errors, ladder.label)
            costs = [run.statistics for run in runs[: len(errors)]]
            on_root(comm, partial(_write_csv, folder / CSV, study, costs))
        say(f"\n{study}\n\n{_legend(ladder.levels[0])}")
        if names:
            say(f"\n{_observables(ladder, names, runs)}")
            on_root(comm, lambda: _write_observables(folder / OBSERVED, ladder, names, runs))
        if ladder.remark:
            say(ladder.remark)
        on_root(comm, lambda: _draw(folder / PICTURE, study, title))
    if study.orders["E2"][-1] < STALLED_ORDER:
        share = study.errors["E2"][-1] / _norm_bound(ladder.levels[0], runs[-1].largest)
        say(f"E2 has stopped falling. The cause may be {_floor(ladder, arguments.refine, share)}.")
    if arguments.refine == "time" and ladder.reference:
        say("All levels share one mesh, so its error is not shown: see --refine space.")
    say(f"Wrote {', '.join(str(folder / name) for name in files[:-1])} and {folder / PICTURE}.")


def _measure(ladder: Ladder, runs: list[_Watched]) -> Iterator[Errors]:
    """With an exact solution the levels run in turn; with a reference, all at once beside it.

    Their runs are added to `runs`, the reference's last.
    """
    first = ladder.levels[0]
    times, observed = _sample_times(first), np.unique([*(first.times or ()), first.schedule.end])
    observed = observed[observed > 0]
    if ladder.reference is None:
        for number, case in enumerate(ladder.levels, 1):
            assert case.exact is not None
            say(f"  level {number}: {_describe(case)}")
            runs.append(_Watched(case, observed))
            yield measure_errors(runs[-1], case.exact, times)
        return
    for number, case in enumerate(ladder.levels, 1):
        say(f"  level {number}: {_describe(case)}")
    say(f"  reference: {_describe(ladder.reference)}")
    runs.extend(_Watched(case, observed) for case in (*ladder.levels, ladder.reference))
    yield from compare_runs(runs[:-1], runs[-1], times)


def _observables(ladder: Ladder, names: list[str], runs: list[_Watched]) -> str:
    """Each level's last value of each observable, and its largest distance from the finest run."""
    values = np.array([run.rows for run in runs])
    distances = abs(values - values[-1]).max(axis=1)[: len(ladder.levels)]
    columns = [[ladder.label, *map(format_resolution, ladder.resolutions)]]
    blocks = []
    for j, name in enumerate(names[:MOST_SHOWN]):
        orders = Convergence(ladder.resolutions, {name: distances[:, j]}).orders[name]
        columns.append([show(name), *(f"{value:.8g}" for value in values[: len(orders), -1, j])])
        columns.append(["off by", *(f"{d:.1e}" if d else "-" for d in distances[:, j])])
        columns.append(["order", *map(format_order, orders)])
        if j % 2 or j + 1 == len(names):
            blocks.append(align(list(zip(*columns, strict=True))))
            del columns[1:]
    finest = "the finer run" if ladder.reference else "the last level"
    legend = (
        f"The observables are shown at t = {runs[0].times[-1]:g}, with their largest distance from"
        f" {finest} at an output time."
    )
    return "\n\n".join([*blocks, legend])


def _sample_times(case: Case) -> Sequence[float] | None:
    return case.times if isinstance(case.schedule, dgtime.Adaptive) else None


def _describe(case: Case) -> str:
    space, schedule = case.problem.space, case.schedule
    unknowns = count(unknowns_of(case), "unknown")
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


def _norm_bound(case: Case, largest_value: float) -> float:
    """About the most that the L2 norm of u can have been."""
    mesh = case.domain.mesh
    lower, upper = bounding_box(mesh.comm, mesh.geometry.x)
    return largest_value * math.prod(np.sort(upper - lower)[-mesh.topology.dim :]) ** 0.5 or 1.0


def _floor(ladder: Ladder, refine: str, share: float) -> str:
    """What else is in an error of this share of u. A finer run shares the mesh or a fixed grid."""
    schedule = ladder.levels[0].schedule
    adaptive = isinstance(schedule, dgtime.Adaptive)
    allowed = max(getattr(schedule, "tolerance", 0), ROUNDING)
    if refine == "space" and share > allowed and (adaptive or ladder.reference):
        cause = "the mesh, which does not yet resolve a layer, a source or a singularity"
        other = "" if ladder.reference else ", or its outline, or a mistake in equation.exact"
        return f"{cause}{other}. `dgtime run` with mesh.tolerance refines where that is needed"
    if ladder.reference is None:
        other = "the mesh" if refine == "time" else "the time steps or of the mesh's outline"
        return f"the error of {other}, or rounding, or a mistake in equation.exact"
    if share <= ROUNDING:
        return "rounding"
    if not adaptive:
        return "steps that are still too long for a jump in the data, or for the start"
    if refine == "time":
        return "chance, since an adaptive run's error is not in strict proportion to its tolerance"
    return "the error that time.tolerance allows"


def _write_observables(path: Path, ladder: Ladder, names: list[str], runs: list[_Watched]) -> None:
    """The finer run has the resolution inf."""
    table = Table(path, ["t", *names], first="resolution")
    levels = np.repeat([*ladder.resolutions, math.inf][: len(runs)], len(runs[0].times))
    table.write_alike(path, levels, np.vstack([np.column_stack([r.times, r.rows]) for r in runs]))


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
