"""`dgtime run`: solve a case, and leave its results in a folder however the run ends."""

import argparse
import signal
import time
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dgtime
from dgtime.case import Case, load_case
from dgtime.cli.console import count, say
from dgtime.cli.folder import results_folder
from dgtime.cli.progress import Progress
from dgtime.cli.resume import earlier_run, identity
from dgtime.cli.signals import StopRequest, stop_requests
from dgtime.errors import InputError, SolveError
from dgtime.output.fields import INDEX
from dgtime.output.folder import claim_folder
from dgtime.output.recorder import (
    CHECKPOINT,
    CURVES,
    SOLUTION,
    SUMMARY,
    TABLE,
    Recorder,
    file_names,
)
from dgtime.output.summary import versions, write_summary
from dgtime.parallel import on_root
from dgtime.temporal.control import UNPROMISED

COMM = MPI.COMM_WORLD


class Stopped(SolveError):
    """A signal ended the run, after its checkpoint."""


def execute(arguments: argparse.Namespace) -> None:
    began, folder = time.monotonic(), arguments.out
    case = load_case(arguments.case, arguments.overrides, COMM)
    names = file_names(case.fields, errors=False)
    if arguments.resume and on_root(COMM, folder.is_dir):
        with claim_folder(folder, names, COMM, keep=True):
            found = on_root(COMM, lambda: earlier_run(folder, case))
            if found == "finished":
                return say(f"The run in {folder} has finished: there is nothing to resume.")
            if found == "saved":
                return Job(case, folder, began, resumed=True).complete()
    if arguments.resume:
        say(f"There is no checkpoint in {folder}: starting from t = 0.")
    job = Job(case, folder, began, resumed=False)  # a case that is refused moves nothing aside
    with results_folder(folder, names):
        return job.complete()


class Job:
    """A run of a case, with its files."""

    def __init__(self, case: Case, folder: Path, began: float, resumed: bool) -> None:
        self.case, self.folder, self.began, self.resumed = case, folder, began, resumed
        self.run = case.start(resume=folder / CHECKPOINT if resumed else None)
        self.recorder = Recorder(
            folder,
            self.run,
            case.observables,
            exact=case.exact,
            fields=case.fields,
            axes=case.domain.axes,
        )
        self.saved_at: float | None = None
        if resumed:
            saved = self.run.extra or {}
            self.recorder.resume(saved)
            self.began -= saved["seconds"]
            self.saved_at = self.run.time

    def complete(self) -> None:
        self._announce()
        try:
            with stop_requests() as stop:
                self._summarise("running")
                if not self.resumed:
                    self.recorder.begin()
                self._march(stop)
                self.recorder.draw()
                self._summarise("finished")
        except (InputError, SolveError, OSError) as error:
            self._keep_what_there_is(error)
            raise
        self._report()

    def _march(self, stop: StopRequest) -> None:
        run, schedule = self.run, self.case.schedule
        steps = len(schedule) if isinstance(schedule, dgtime.Grid) else None
        last_save = time.monotonic()
        with closing(Progress(schedule.end, steps)) as progress:
            for step in run:
                self.recorder.record(step)
                progress.update(run.statistics.steps, step.end)
                if step.end == schedule.end:
                    continue
                # Clocks and signals differ between the ranks, and all must act as one.
                due = time.monotonic() - last_save >= self.case.checkpoint_seconds
                wishes = np.array([stop.number, due])
                COMM.Allreduce(MPI.IN_PLACE, wishes, MPI.MAX)
                if wishes.any():
                    self._save()
                    last_save = time.monotonic()
                if wishes[0]:
                    raise Stopped(f"Stopped by {signal.Signals(wishes[0]).name}.")

    def _save(self) -> None:
        extra = {**identity(self.case), "seconds": self._seconds(), **self.recorder.state()}
        self.run.save(self.folder / CHECKPOINT, extra)
        self.saved_at = self.run.time

    def _keep_what_there_is(self, error: Exception) -> None:
        """A second failure here must not hide the first."""
        with suppress(OSError):
            self._summarise("stopped" if isinstance(error, Stopped) else "failed", str(error))
        if isinstance(error, OSError):
            error.add_note(
                f"Writing failed at t = {self.run.time:.6g}. Make room or mend the folder."
            )
        else:
            with suppress(OSError, ValueError, OverflowError):  # a blow-up may be past drawing
                self.recorder.draw()
            error.add_note(f"The results up to t = {self.run.time:.6g} are in {self.folder}.")
        if self.saved_at is not None and isinstance(error, Stopped | OSError):
            error.add_note(
                f"Add --resume to continue from the checkpoint at t = {self.saved_at:.6g}."
            )

    def _summarise(self, status: str, message: str | None = None) -> None:
        summary: dict[str, Any] = {
            "status": status,
            "message": message,
            "time": self.run.time,
            "ranks": COMM.size,
            **asdict(self.run.statistics),
            "seconds": self._seconds(),
            "stepping_seconds": self.run.statistics.seconds,
            "projection": self.run.projection,
            **({} if self.recorder.errors is None else {"errors": self.recorder.errors}),
            "versions": versions(),
            **identity(self.case),
        }
        on_root(COMM, lambda: write_summary(self.folder / SUMMARY, summary))

    def _seconds(self) -> float:
        return time.monotonic() - self.began

    def _announce(self) -> None:
        path, schedule = self.case.path, self.case.schedule
        action = (
            f"Resuming {path} at t = {self.run.time:.6g}" if self.resumed else f"Solving {path}"
        )
        size = f"{count(self.run.statistics.unknowns, 'unknown')} on {count(COMM.size, 'rank')}"
        if isinstance(schedule, dgtime.Grid):
            say(f"{action}: {size}, {count(len(schedule), 'step')}")
        else:
            say(f"{action}: {size}, tolerance {schedule.tolerance:g}")

    def _report(self) -> None:
        statistics, errors = self.run.statistics, self.recorder.errors
        steps = count(statistics.steps, "step")
        if statistics.rejected_steps:
            steps += f" and {statistics.rejected_steps:,} rejected"
        say(f"Finished in {self._seconds():.1f} s, with {steps}.")
        if statistics.error_estimate is not None:
            say(f"Estimated relative error from time stepping: {statistics.error_estimate:.1e}")
            if self.case.times is None:
                early = UNPROMISED * self.case.schedule.end
                say(f"It leaves out the first {early:g} after t = 0 or a jump: see output.times.")
        if errors:
            say(f"L2 error: {errors['l2_last']:.3e} at the end, {errors['l2_max']:.3e} at most")
        say(f"Results:   {self.folder / TABLE}, {self.folder / SUMMARY}")
        say(f"Pictures:  {self.folder / CURVES}, {self.folder / SOLUTION}")
        if self.case.fields:
            say(f"ParaView:  {self.folder / INDEX}")
