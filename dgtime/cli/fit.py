"""`dgtime fit`: fit a case to its data, and leave the best point in a folder however it ends."""

import argparse
import json
import signal
import time
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dgtime.cli.console import count, is_terminal, say
from dgtime.cli.folder import results_folder
from dgtime.cli.signals import StopRequest, stop_requests
from dgtime.errors import InputError, SolveError
from dgtime.fitting.experiments import Stopped
from dgtime.fitting.files import NAMES, SUMMARY, write_best_case, write_results
from dgtime.fitting.fit import collected_warnings, read_case
from dgtime.fitting.study import Options, Study
from dgtime.output.folder import claim_folder
from dgtime.output.summary import write_summary
from dgtime.parallel import on_root
from dgtime.temporal.legendre import Array

COMM = MPI.COMM_WORLD
TERMINAL_SECONDS, SHORTEST_LOG_SECONDS, LONGEST_LOG_SECONDS = 0.1, 2, 60
LINE_WIDTH = 79


def execute(arguments: argparse.Namespace) -> None:
    began, folder = time.monotonic(), arguments.out
    options = Options(arguments.starts, arguments.profile, dict(arguments.classical))
    with collected_warnings() as notes:
        document = read_case(arguments.case, arguments.overrides, COMM)
        study = Study(arguments.case, document, options, COMM)
        job = Job(study, folder, notes, began)
        earlier = on_root(COMM, job.earlier_fit) if arguments.resume else None
        finished = earlier is not None and earlier["status"] == "converged"
        if earlier is not None and finished and earlier["options"] == asdict(options):
            return say(f"The fit in {folder} has finished: there is nothing to resume.")
        if earlier is not None:
            job.start = np.array([earlier["parameters"][n]["value"] for n in study.ranges.names])
            say(f"Resuming from the best point in {folder / SUMMARY}")
        elif arguments.resume:
            say(f"There is no fit in {folder}: starting from the case's own values.")
        job.announce()
        with stop_requests() as stop:
            study.experiments.should_stop = lambda: bool(stop.number)
            with suppress(Stopped):  # the next run stops again, with a folder to write to
                study.check_start()  # a case that is refused moves nothing aside
            continues = earlier is not None and not finished
            claim = claim_folder(folder, NAMES, COMM, keep=True) if continues else None
            with claim or results_folder(folder, NAMES):
                job.complete(stop)


class Job:
    """A fit with its files. fit.json always holds the best point so far, even after a kill."""

    def __init__(self, study: Study, folder: Path, notes: list[str], began: float) -> None:
        self.study, self.folder, self.notes, self.began = study, folder, notes, began
        self.start: Array = study.ranges.start
        self._identity = {"options": asdict(study.options), "digest": study.digest}
        self._due, self._line_is_open = 0.0, False

    def earlier_fit(self) -> dict[str, Any] | None:
        try:
            saved = json.loads((self.folder / SUMMARY).read_bytes())
        except (OSError, ValueError):
            return None
        if not isinstance(saved, dict) or "digest" not in saved:
            return None
        if saved["digest"] != self._identity["digest"]:
            raise InputError(
                f"{self.study.path}: the case or its data have changed since the fit in "
                f"{self.folder} began. Undo the change, or fit without --resume."
            )
        return saved

    def announce(self) -> None:
        study = self.study
        for summary in dict.fromkeys(study.summaries):
            say(f"Read {summary}")
        unknowns = max(model.unknowns for model in study.models)
        size = f"{count(unknowns, 'unknown')} on {count(COMM.size, 'rank')}"
        points = count(len(study.misfit.measured), "point")
        say(f"Fitting {', '.join(study.ranges.names)} to {points}: {size}")

    def complete(self, stop: StopRequest) -> None:
        study, unfinished = self.study, "The fit is still running, or was killed."
        study.on_better = lambda: self._keep("stopped", unfinished)
        study.experiments.on_runs = self._show_progress
        study.on_better()
        try:
            fit = study.run(self.start)
        except Stopped:
            name = signal.Signals(COMM.allreduce(stop.number, MPI.MAX)).name
            self._keep("stopped", f"Stopped by {name}.")
            raise SolveError(
                f"Stopped by {name}.\nThe best point so far is in {self.folder / SUMMARY}. "
                "Add --resume to go on from it."
            ) from None
        except SolveError as error:
            self._keep("failed", str(error))
            raise SolveError(f"{study.path}: {error}") from None
        finally:
            self._end_line()
        fit = replace(fit, warnings=self.notes)
        extra = self._identity | {"ranks": COMM.size, "seconds": time.monotonic() - self.began}
        files = on_root(COMM, lambda: write_results(self.folder, study, fit, extra))
        ending = "Converged" if fit.message is None else "Gave up"
        say(f"{ending} in {time.monotonic() - self.began:.1f} s, with {count(fit.runs, 'run')}.")
        say(f"\n{fit}\n")
        say(f"Results in {self.folder}: {', '.join(path.name for path in files)}")
        if fit.message is not None:
            raise SolveError(fit.message)

    def _keep(self, status: str, message: str) -> None:
        study, best = self.study, self.study.best
        values = study.ranges.named(study.ranges.to_search(self.start) if best is None else best.z)
        unknown = {"standard_error": None, "interval": None, "determined": False}
        at_bound = study.ranges.at_bound(study.ranges.to_search(np.array(list(values.values()))))
        summary = {
            "status": status,
            "message": message,
            "points": len(study.misfit.measured),
            "sum_of_squares": None if best is None else best.sum_of_squares,
            "parameters": {
                name: {"value": value, "at_bound": bound, **unknown}
                for (name, value), bound in zip(values.items(), at_bound, strict=True)
            },
            "warnings": self.notes,
            **self._identity,
        }

        def write() -> None:
            write_best_case(self.folder, study, values)
            write_summary(self.folder / SUMMARY, summary)

        on_root(COMM, write)

    def _show_progress(self) -> None:
        """On a terminal, one line that changes. In a log or under mpirun, ever rarer lines."""
        study, now = self.study, time.monotonic()
        if study.task == "checking the best fit":
            return self._end_line()  # warnings follow
        if now < self._due or study.best is None:
            return None
        state = study.task
        if study.task == "searching":
            values = study.ranges.named(study.best.z)
            state = f"sum of squares {study.best.sum_of_squares:.5g} at "
            state += ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        line = f"  run {study.experiments.runs:,}, {now - self.began:.1f} s: {state}"
        self._line_is_open = is_terminal()
        if self._line_is_open:
            say(f"\r{line[:LINE_WIDTH]:<{LINE_WIDTH}}", end="")
            self._due = now + TERMINAL_SECONDS
        else:
            say(line)
            self._due = now + np.clip(
                (now - self.began) / 4, SHORTEST_LOG_SECONDS, LONGEST_LOG_SECONDS
            )
        return None

    def _end_line(self) -> None:
        if self._line_is_open:
            say()
            self._line_is_open = False
