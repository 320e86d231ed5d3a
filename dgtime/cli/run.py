"""`dgtime run`: solve a case, and leave its results in a folder however the run ends."""

import argparse
import signal
import time
import warnings
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dgtime
from dgtime.accuracy.estimate import Estimate, check
from dgtime.accuracy.levels import Levels, Stopped
from dgtime.accuracy.mistakes import boundary_lines, warn_of_mistakes
from dgtime.accuracy.subject import unknowns_of
from dgtime.case import Case, load_case
from dgtime.cli import verdict
from dgtime.cli.console import count, say, shown_warnings
from dgtime.cli.folder import results_folder
from dgtime.cli.progress import Progress, setting_up
from dgtime.cli.refining import MESH, REFINEMENT, Refinement
from dgtime.cli.resume import earlier_run, identity
from dgtime.cli.signals import StopRequest, stop_requests
from dgtime.errors import InputError, SolveError
from dgtime.output.fields import INDEX
from dgtime.output.folder import add_names, claim_folder
from dgtime.output.recorder import (
    CHECKPOINT,
    CURVES,
    ERRORS,
    SOLUTION,
    SUMMARY,
    TABLE,
    Recorder,
    file_names,
)
from dgtime.output.summary import versions, write_summary
from dgtime.parallel import on_root

COMM = MPI.COMM_WORLD
QUIET_SECONDS = 2  # a shorter check shows no progress


def execute(arguments: argparse.Namespace) -> None:
    began, folder = time.monotonic(), arguments.out
    with setting_up():
        case = load_case(arguments.case, arguments.overrides, COMM)
    refines = "tolerance" in case.resolved["mesh"]
    names = file_names(case.fields, not verdict.why_unchecked(case), [REFINEMENT, MESH] * refines)
    if arguments.resume and on_root(COMM, folder.is_dir):
        with claim_folder(folder, names, COMM, keep=True):
            found = on_root(COMM, lambda: earlier_run(folder, case))
            if found == "finished":
                return say(f"The run in {folder} has finished: there is nothing to resume.")
            if found == "saved":
                on_root(COMM, lambda: add_names(folder, names))
                return Job(case, folder, began, resumed=True).complete()
    if arguments.resume:
        say(f"There is no checkpoint in {folder}: starting from t = 0.")
    job = Job(case, folder, began, resumed=False)  # a case that is refused moves nothing aside
    with results_folder(folder, names):
        return job.complete()


class Job:
    """A run of a case, with its files."""

    def __init__(self, case: Case, folder: Path, began: float, resumed: bool) -> None:
        self.case, self.folder, self.began = case, folder, began
        self.refinement: Refinement | None = None
        self.estimate: Estimate | None = None
        self.saved_at: float | None = None
        self._stop, self._last_save = StopRequest(), time.monotonic()
        with setting_up():
            if "tolerance" in case.resolved["mesh"]:
                self.refinement = Refinement(case, folder, resumed)
                self.began -= self.refinement.seconds
            self._open(case, resumed and not self.refinement)
        warn_of_mistakes(case)

    def complete(self) -> None:
        self._introduce()
        try:
            with stop_requests() as self._stop:
                self._summarise("running")
                if self.refinement:
                    final, may_resume = self.refinement.complete(self._obey, self._seconds)
                    self._open(final, may_resume)
                self._march()
                self._check()
                self._draw()
                shortfall = self.refinement.shortfall if self.refinement else None
                self._summarise("failed" if shortfall else "finished", shortfall)
        except (InputError, SolveError, OSError) as error:
            self._keep_what_there_is(error)
            raise
        self._report()
        if shortfall:
            raise SolveError(shortfall)

    def _open(self, case: Case, resumed: bool) -> None:
        """`case` is the one to solve, which is on another mesh after a refinement."""
        self.solved, self.resumed, self.recording = case, resumed, resumed
        self.run = case.start(resume=self.folder / CHECKPOINT if resumed else None)
        self.recorder = Recorder(
            self.folder,
            self.run,
            case.observables,
            exact=case.exact,
            fields=case.fields,
            axes=case.domain.axes,
            weight=case.forms.symmetry.weight,
        )
        if resumed:
            saved = self.run.extra or {}
            self.recorder.resume(saved)
            self.began += (self.refinement.seconds if self.refinement else 0) - saved["seconds"]
            self.saved_at = self.run.time
            for message in saved.get("warnings", ()):
                warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _march(self) -> None:
        run, schedule = self.run, self.solved.schedule
        self._announce()
        if not self.resumed:
            self.recording = True
            self.recorder.begin()
        steps = len(schedule) if isinstance(schedule, dgtime.Grid) else None
        with closing(Progress(schedule.end, steps)) as progress:
            for step in run:
                self.recorder.record(step)
                progress.update(run.statistics.steps, step.end)
                if step.end < schedule.end:
                    self._obey()

    def _check(self) -> None:
        """A checkpoint that falls due meanwhile holds the finished run, whose check starts anew."""
        if verdict.why_unchecked(self.case):
            return
        rows = self.recorder.rows()
        times, values = rows[:, 0], rows[:, 1:]
        if self.refinement:
            self.estimate = self.refinement.estimate_for(values)
        if self.estimate is None:
            quiet_until = time.monotonic() + QUIET_SECONDS
            with closing(
                Progress(self.case.schedule.end, None, "checking the errors: ")
            ) as progress:

                def watch(run: Any) -> None:
                    if time.monotonic() > quiet_until:
                        progress.update(run.statistics.steps, run.time)
                    self._obey()

                self.estimate = check(Levels(self.case, watch), times, values)
        self.recorder.write_errors(times, self.estimate.errors)
        verdict.warn_of_errors(self.case, self.estimate)

    def _draw(self) -> None:
        if self._pictures and self.recording:
            self.recorder.draw()

    @property
    def _pictures(self) -> bool:
        return self.case.resolved["output"].get("pictures", True)

    def _obey(self, *_: Any) -> None:
        """Save if that is due, and stop if a signal came. All ranks must act as one."""
        due = time.monotonic() - self._last_save >= self.case.checkpoint_seconds
        wishes = np.array([self._stop.number, due])
        COMM.Allreduce(MPI.IN_PLACE, wishes, MPI.MAX)
        if wishes.any() and self.recording and self.saved_at != self.run.time:
            self._save()
            self._last_save = time.monotonic()
        if wishes[0]:
            raise Stopped(f"Stopped by {signal.Signals(wishes[0]).name}.")

    def _save(self) -> None:
        extra = {"seconds": self._seconds(), "warnings": COMM.bcast(shown_warnings())}
        extra |= identity(self.case) | self.recorder.state()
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
        elif self.recording:
            with suppress(OSError, ValueError, OverflowError):  # a blow-up may be past drawing
                self._draw()
            error.add_note(f"The results up to t = {self.run.time:.6g} are in {self.folder}.")
        if self.saved_at is not None and isinstance(error, Stopped | OSError):
            error.add_note(
                f"Add --resume to continue from the checkpoint at t = {self.saved_at:.6g}."
            )
        elif self.refinement and isinstance(error, Stopped):
            error.add_note("Add --resume to continue refining from the last mesh.")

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
            **({} if self.estimate is None else {"accuracy": verdict.summary(self.estimate)}),
            **({} if self.refinement is None else {"refinement": self.refinement.summary}),
            "warnings": shown_warnings(),
            "versions": versions(),
            **identity(self.case),
        }
        on_root(COMM, lambda: write_summary(self.folder / SUMMARY, summary))

    def _seconds(self) -> float:
        return time.monotonic() - self.began

    def _introduce(self) -> None:
        case = self.case
        for line in (*case.domain.notes, *case.files.summaries, *boundary_lines(case)):
            say(line)

    def _announce(self) -> None:
        path, schedule = self.case.path, self.solved.schedule
        action = (
            f"Resuming {path} at t = {self.run.time:.6g}" if self.resumed else f"Solving {path}"
        )
        size = f"{count(unknowns_of(self.solved), 'unknown')} on {count(COMM.size, 'rank')}"
        if isinstance(schedule, dgtime.Grid):
            say(f"{action}: {size}, {count(len(schedule), 'step')}")
        else:
            say(f"{action}: {size}, tolerance {schedule.tolerance:g}")

    def _report(self) -> None:
        statistics, errors, folder = self.run.statistics, self.recorder.errors, self.folder
        steps = count(statistics.steps, "step")
        if statistics.rejected_steps:
            steps += f" and {statistics.rejected_steps:,} rejected"
        say(f"Finished in {self._seconds():.1f} s, with {steps}.")
        say(verdict.closing_lines(self.case, self.estimate))
        if errors:
            say(f"L2 error: {errors['l2_last']:.3e} at the end, {errors['l2_max']:.3e} at most")
        results = [TABLE, *[ERRORS] * (self.estimate is not None), SUMMARY]
        say(f"Results:   {', '.join(str(folder / name) for name in results)}")
        if self._pictures:
            say(f"Pictures:  {folder / CURVES}, {folder / SOLUTION}")
        if self.case.fields:
            say(f"ParaView:  {folder / INDEX}")
        if self.refinement:
            say(f"Mesh:      {self.refinement.reuse()}")
