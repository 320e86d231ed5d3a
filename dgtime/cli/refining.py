"""`mesh.tolerance` in `dgtime run`: its progress, its file for --resume, and the final mesh."""

import io
import json
import time
import zipfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dgtime.accuracy.estimate import Estimate
from dgtime.accuracy.levels import Level, Levels, Stopped, Watcher
from dgtime.accuracy.refine import Refined, default_budget, final_subject, refine
from dgtime.accuracy.subject import unknowns_of
from dgtime.case import Case
from dgtime.cli.console import count, say
from dgtime.cli.progress import Progress
from dgtime.errors import InputError, SolveError
from dgtime.meshes.writing import gmsh_text
from dgtime.output.files import write_file
from dgtime.output.recorder import CHECKPOINT
from dgtime.parallel import on_root
from dgtime.temporal.grid import Adaptive

REFINEMENT, MESH = "refinement.npz", "mesh.msh"
FORMAT = 1
QUIET_SECONDS = 3  # a shorter cycle shows no steps


class Refinement:
    """All methods are collective."""

    def __init__(self, case: Case, folder: Path, resumed: bool) -> None:
        self._case, self._folder, self._comm = case, folder, case.domain.mesh.comm
        self._tolerance = case.resolved["mesh"]["tolerance"]
        self._budget = case.resolved["mesh"].get("max_unknowns") or default_budget(case)
        self._levels = Levels(case)
        self._result: Refined | None = None
        self._start: tuple[Level, np.ndarray] | None = None
        self.seconds, self.summary = 0.0, {"max_unknowns": self._budget}
        if resumed:
            self._restore(*on_root(self._comm, lambda: _read(folder / REFINEMENT)))

    @property
    def shortfall(self) -> str | None:
        if not (self._result and self._result.shortfall):
            return None
        remedy = " Raise mesh.max_unknowns and add --resume." * ("budget" in self._result.shortfall)
        return (
            f"mesh.tolerance = {self._tolerance:g} is not met: {self._result.shortfall}."
            f" The best results are in {self._folder}.{remedy}"
        )

    def complete(self, watcher: Watcher, clock: Callable[[], float]) -> tuple[Case, bool]:
        """The case on the final mesh, and whether the folder has a checkpoint of its run."""
        checkpoint = self._folder / CHECKPOINT
        if not self._result:
            on_root(self._comm, lambda: checkpoint.unlink(missing_ok=True))
            try:
                self._result = self._refine(watcher, clock)
            except SolveError as error:
                if isinstance(error, Stopped) or not self._start:
                    raise
                # Its own run fails likewise, and keeps what it had by then.
                return self._case, False
            self._save(self._result.level, self._result.estimate.times, clock())
        case, mesh = final_subject(self._levels, self._result)
        if mesh:
            on_root(self._comm, lambda: write_file(self._folder / MESH, gmsh_text(mesh).encode()))
        self.summary |= {
            "met": not self._result.shortfall,
            "mesh_file": MESH if mesh else None,
            "degree": self._result.level.degree,
            "time_tolerance": getattr(case.schedule, "tolerance", None),
        }
        return case, on_root(self._comm, checkpoint.exists)

    def estimate_for(self, values: np.ndarray) -> Estimate | None:
        """The reported run repeats the last cycle's, but on other ranks not to the last digit."""
        if not self._result:
            return None
        estimate = self._result.estimate
        return replace(estimate, errors=estimate.errors + abs(values - self._result.values))

    def reuse(self) -> str:
        if not self._result:
            return "as given"
        file = self._folder / MESH if self.summary["mesh_file"] else "as given"
        steps = self.summary["time_tolerance"]
        keys = f"mesh.degree = {self.summary['degree']}"
        return f"{file}, for use with {keys}" + (
            f" and time.tolerance = {steps:g}" if steps else ""
        )

    def _refine(self, watcher: Watcher, clock: Callable[[], float]) -> Refined:
        size = count(unknowns_of(self._case), "unknown")
        action = "Resuming the refinement of" if self._start else "Refining"
        say(
            f"{action} {self._case.path} to mesh.tolerance = {self._tolerance:g}:"
            f" from {size}, with a budget of {self._budget:,}"
        )
        progress, quiet_until = Progress(self._case.schedule.end, None, "  "), 0.0

        def watch(run: Any) -> None:
            if time.monotonic() > quiet_until:
                progress.update(run.statistics.steps, run.time)
            watcher(run)

        def report(level: Level, times: np.ndarray, outcome: str | None) -> None:
            nonlocal quiet_until
            progress.close()
            if outcome:
                say(f"  {outcome}")
            self._save(level, times, clock())
            self._start, quiet_until = (level, times), time.monotonic() + QUIET_SECONDS

        self._levels.watcher = watch
        with closing(progress):
            return refine(self._levels, self._tolerance, self._budget, report, self._start)

    def _save(self, level: Level, times: np.ndarray, seconds: float) -> None:
        header = {
            "format": FORMAT,
            "seconds": seconds,
            "budget": self._budget,
            "degree": level.degree,
            "tolerance": getattr(level.schedule, "tolerance", None),
        }
        arrays = {"times": times}
        if mesh := level.mesh:
            arrays |= {"points": mesh.points, "cells": mesh.cells, "roots": mesh.roots}
            arrays |= {f"facets {n}": facets for n, facets in enumerate(mesh.boundaries.values())}
        if result := self._result:
            header |= {"shortfall": result.shortfall, "doubts": result.estimate.doubts}
            arrays |= {"values": result.values, "errors": result.estimate.errors}
            arrays |= {"sizes": result.estimate.sizes, "steps_lead": result.estimate.steps_lead}
        on_root(self._comm, lambda: _write(self._folder / REFINEMENT, header, arrays))

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        level = replace(self._levels.first, degree=header["degree"])
        if level.mesh:
            facets = {name: arrays[f"facets {n}"] for n, name in enumerate(level.mesh.boundaries)}
            parts = {name: arrays[name] for name in ("points", "cells", "roots")}
            level = replace(level, mesh=replace(level.mesh, boundaries=facets, **parts))  # type: ignore[arg-type]
        if isinstance(level.schedule, Adaptive):
            level = replace(level, schedule=replace(level.schedule, tolerance=header["tolerance"]))
        self._start, self.seconds = (level, arrays["times"]), header["seconds"]
        if "values" in arrays and not (header["shortfall"] and self._budget > header["budget"]):
            times, errors, sizes, lead = (
                arrays[name] for name in ("times", "errors", "sizes", "steps_lead")
            )
            names = self._case.observables.names
            estimate = Estimate(names, times, errors, sizes, lead, header["doubts"])
            self._result = Refined(level, arrays["values"], estimate, header["shortfall"])


def _write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, header=json.dumps(header), **arrays)
    write_file(path, content.getvalue())


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with path.open("rb") as file, np.load(file) as saved:
            header, arrays = json.loads(saved["header"].item()), dict(saved)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is damaged or missing. Restore it, or run without --resume."
        ) from None
    if header["format"] > FORMAT:
        raise InputError(f"{path} was written by a newer dgtime. Resume it with that.")
    return header, arrays
