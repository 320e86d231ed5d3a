"""Turns the steps of a run into its files, and can continue them from a checkpoint."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem

from dgtime.output import fields as field_files
from dgtime.output.accuracy import Errors
from dgtime.output.fields import Fields
from dgtime.output.files import PARTIAL, sync
from dgtime.output.observables import Observables, Table
from dgtime.parallel import together
from dgtime.stepping.run import Run
from dgtime.stepping.step import Step
from dgtime.temporal.grid import Grid

CHECKPOINT, SUMMARY, TABLE = "checkpoint.dgtime", "summary.json", "observables.csv"
CURVES, SOLUTION = "observables.png", "solution.png"

SNAPSHOTS = 6
EVEN_SHARES = (0, 0.2, 0.4, 0.6, 0.8, 1)
GRADED_SHARES = (0, 0.001, 0.01, 0.1, 0.5, 1)


def file_names(fields: bool) -> list[str]:
    """All that a run may write. What vouches for the rest comes first, and is moved aside first."""
    whole = [CHECKPOINT, SUMMARY, CURVES, SOLUTION]
    names = [*whole, *(name + PARTIAL for name in whole), TABLE]
    return [*names, field_files.INDEX, *field_files.FRAMES] if fields else names


class Recorder:
    """Call `begin` or `resume`, then `record` with each step. All methods are collective."""

    def __init__(
        self,
        folder: Path,
        run: Run,
        *,
        probes: Mapping[str, Sequence[float]],
        integrals: Mapping[str, Callable[[Any, Any], ufl.Form]],
        exact: Callable[[Any], Any] | None,
        fields: bool,
    ) -> None:
        self._folder, self._run = folder, run
        self._comm = run.problem.space.mesh.comm
        self._u = fem.Function(run.problem.space)
        self._observables = Observables(self._u, probes, integrals, list(run.problem.outlets or ()))
        self._table = Table(folder / TABLE, self._observables.names)
        self._errors = None if exact is None else Errors(self._u, exact)
        self._fields = Fields(folder, self._u) if fields else None
        self._ledgers = {"table": self._table} | (
            {"fields": self._fields.index} if self._fields else {}
        )
        self._snapshot_times = _snapshot_times(run)
        self._snapshots: dict[float, fem.Function] = {}
        self._last: Step | None = None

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
        if self._run.save_at is None or 0 in self._run.save_at:
            self._write(0.0, dict.fromkeys(self._observables.outlets, 0.0))

    def record(self, step: Step) -> None:
        self._last = step
        times = self._run.save_at
        if times is None:
            due: Sequence[float] = [step.end]
        else:
            due = times[bisect_right(times, step.start) : bisect_right(times, step.end)]
        for t in due:
            step(t, out=self._u)
            self._write(t, step.released(t) if self._observables.outlets else {})
            self._measure_error(t)
            passed = bisect_right(self._snapshot_times, t)
            if passed > bisect_right(self._snapshot_times, max(self._snapshots)):
                self._snapshots[t] = self._u.copy()
        if step.end == self._run.schedule.end and step.end not in due:
            step(step.end, out=self._u)
            self._measure_error(step.end)
            self._snapshots[step.end] = self._u.copy()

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
        # Matplotlib loads slowly, and a refusal should be quick.
        from dgtime.output.curves import draw_observables
        from dgtime.output.snapshots import draw_solution

        with together(self._comm):
            if self._comm.rank == 0:
                chosen = self._run.save_at is not None
                rows = self._table.read()
                draw_observables(self._folder / CURVES, self._observables, rows, chosen)
        snapshots = dict(self._snapshots)
        if self._last is not None:
            snapshots[self._last.end] = self._last(self._last.end)
        draw_solution(self._folder / SOLUTION, snapshots)

    def _write(self, t: float, released: Mapping[str, float]) -> None:
        values = self._observables.measure(t, released)
        with together(self._comm):
            if self._comm.rank == 0:
                self._table.add_row(t, values)
        if self._fields:
            self._fields.write(t)

    def _measure_error(self, t: float) -> None:
        if self._errors:
            self._errors.measure(t)


def _snapshot_times(run: Run) -> list[float]:
    """The picture shows u at t = 0, and at the first output time from each of these on."""
    schedule = run.schedule
    if run.save_at is None:
        even = isinstance(schedule, Grid) and 2 * len(schedule) * schedule.nodes[1] > schedule.end
        shares = EVEN_SHARES if even else GRADED_SHARES
        # A node that round-off put just below a share still counts.
        return [share * schedule.end * (1 - 1e-12) for share in shares]
    later = sorted({*run.save_at, schedule.end} - {0})
    spacing = (len(later) - 1) / (SNAPSHOTS - 2)
    return [0.0, *sorted({later[round(n * spacing)] for n in range(SNAPSHOTS - 1)})]
