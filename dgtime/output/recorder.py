"""Turns the steps of a run into its files, and can continue them from a checkpoint."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from dgtime.observables import Observables
from dgtime.output import fields as field_files
from dgtime.output.exact import Errors
from dgtime.output.fields import Fields
from dgtime.output.files import PARTIAL, sync
from dgtime.output.table import Table
from dgtime.parallel import on_root, together
from dgtime.stepping.run import Run
from dgtime.stepping.step import Step
from dgtime.temporal.grid import Grid

CHECKPOINT, SUMMARY, TABLE = "checkpoint.dgtime", "summary.json", "observables.csv"
CURVES, SOLUTION, ERRORS = "observables.png", "solution.png", "errors.csv"

SNAPSHOTS = 6
EVEN_SHARES = (0, 0.2, 0.4, 0.6, 0.8, 1)
GRADED_SHARES = (0, 0.001, 0.01, 0.1, 0.5, 1)


def file_names(fields: bool, errors: bool, others: Sequence[str] = ()) -> list[str]:
    """All that a run may write. What vouches for the rest comes first, and is moved aside first."""
    whole = [CHECKPOINT, SUMMARY, CURVES, SOLUTION, *[ERRORS] * errors, *others]
    names = [*whole, *(name + PARTIAL for name in whole), TABLE]
    return [*names, field_files.INDEX, *field_files.FRAMES] if fields else names


class Recorder:
    """Call `begin` or `resume`, then `record` with each step. All methods are collective."""

    def __init__(
        self,
        folder: Path,
        run: Run,
        observables: Observables,
        *,
        exact: Callable[[Any], Any] | None,
        fields: bool,
        axes: Sequence[str] = "xyz",
        weight: Any = None,
    ) -> None:
        self._folder, self._run, self._observables, self._axes = folder, run, observables, axes
        self._species = run.problem.species or ("u",)
        self._comm = run.problem.space.mesh.comm
        self._u = fem.Function(run.problem.space)
        self._table = Table(folder / TABLE, self._observables.names)
        self._errors = None if exact is None else Errors(self._u, exact, weight)
        self._fields = Fields(folder, self._u, self._species) if fields else None
        self._ledgers = {"table": self._table} | (
            {"fields": self._fields.index} if self._fields else {}
        )
        self._snapshot_times = _snapshot_times(run)
        self._snapshots: dict[float, fem.Function] = {}
        self._last: Step | None = None
        self._bands: np.ndarray | None = None

    @property
    def errors(self) -> dict[str, float] | None:
        return None if self._errors is None else self._errors.values

    def begin(self) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                for ledger in self._ledgers.values():
                    ledger.create()
        self._u.x.array[:] = self._run.initial.x.array
        self._snapshots[0.0] = self._u.copy()
        if self._run.output_times is None or 0 in self._run.output_times:
            self._write([0.0], self._observables.initial(self._run)[None])
            if self._fields:
                self._fields.write(0.0)

    def record(self, step: Step) -> None:
        self._last = step
        times = self._run.output_times
        if times is None:
            due: Sequence[float] = [step.end]
        else:
            due = times[bisect_right(times, step.start) : bisect_right(times, step.end)]
        if due:
            self._write(due, self._observables.measure(step, due))
        for t in due:
            passed = bisect_right(self._snapshot_times, t)
            if passed > bisect_right(self._snapshot_times, max(self._snapshots)):
                self._snapshots[t] = step(t)
            if self._fields or self._errors:
                step(t, out=self._u)
                self._measure_error(t)
            if self._fields:
                self._fields.write(t)
        if step.end == self._run.schedule.end and step.end not in due:
            step(step.end, out=self._u)
            self._measure_error(step.end)
            self._snapshots[step.end] = self._u.copy()

    def rows(self) -> np.ndarray:
        """All rows so far, with the time first. Those from before a resumption count too."""
        return on_root(self._comm, self._table.read)

    def write_errors(self, times: np.ndarray, errors: np.ndarray) -> None:
        """errors.csv, and the bands of later pictures."""
        self._bands = errors
        on_root(self._comm, lambda: self._table.write_alike(self._folder / ERRORS, times, errors))

    def state(self) -> dict[str, Any]:
        """What a checkpoint must keep. The files are on the disk up to here when it returns."""
        marks = {"table": self._table.mark()}
        with together(self._comm):
            if self._fields:
                marks["fields"] = self._fields.mark()
            if self._comm.rank == 0:
                sync(self._table.path)
        snapshots = {f"snapshot {n}": u for n, u in enumerate(self._snapshots.values())}
        times = list(self._snapshots)
        return {"marks": marks, "errors": self.errors, "snapshot_times": times, **snapshots}

    def resume(self, state: Mapping[str, Any]) -> None:
        """Drop what was written after the checkpoint, since the run will write it again."""
        marks = state["marks"]
        with together(self._comm):
            if self._comm.rank == 0:
                for name, ledger in self._ledgers.items():
                    ledger.check(marks[name])
                self._table.rewind(marks["table"])
                (self._folder / (CHECKPOINT + PARTIAL)).unlink(missing_ok=True)
            if self._fields:
                self._fields.rewind(marks["fields"])
        if self._errors:
            self._errors.values = dict(state["errors"])
        times = state["snapshot_times"]
        self._snapshots = {t: state[f"snapshot {n}"] for n, t in enumerate(times)}

    def draw(self) -> None:
        """The pictures of all that has been computed."""
        from dgtime.output.curves import draw_observables
        from dgtime.output.snapshots import draw_solution

        with together(self._comm):
            if self._comm.rank == 0:
                chosen = self._run.output_times is not None
                path, rows = self._folder / CURVES, self._table.read()
                draw_observables(path, self._observables, rows, chosen, self._bands)
        snapshots = dict(self._snapshots)
        if self._last is not None:
            snapshots[self._last.end] = self._last(self._last.end)
        draw_solution(self._folder / SOLUTION, snapshots, self._species, self._axes)

    def _write(self, times: Sequence[float], values: np.ndarray) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                self._table.add_rows(times, values)

    def _measure_error(self, t: float) -> None:
        if self._errors:
            self._errors.measure(t)


def _snapshot_times(run: Run) -> list[float]:
    """The picture shows u at t = 0, and at the first output time from each of these on."""
    schedule = run.schedule
    if run.output_times is None:
        even = isinstance(schedule, Grid) and 2 * len(schedule) * schedule.nodes[1] > schedule.end
        shares = EVEN_SHARES if even else GRADED_SHARES
        # A node that round-off put just below a share still counts.
        return [share * schedule.end * (1 - 1e-12) for share in shares]
    later = sorted({*run.output_times, schedule.end} - {0})
    spacing = (len(later) - 1) / (SNAPSHOTS - 2)
    return [0.0, *sorted({later[round(n * spacing)] for n in range(SNAPSHOTS - 1)})]
