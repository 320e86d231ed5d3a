"""A case file as an object that runs with other parameters, and writes no files."""

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dgtime.accuracy.estimate import estimate_errors
from dgtime.accuracy.levels import Levels
from dgtime.accuracy.refine import final_subject, refine
from dgtime.case.load import Case, load_case
from dgtime.errors import InputError
from dgtime.model.arguments import as_written, checked_times, revised, with_steps
from dgtime.model.factors import with_factors_outside
from dgtime.model.results import Results
from dgtime.spatial.store import Store
from dgtime.temporal.grid import Adaptive
from dgtime.temporal.legendre import Array
from dgtime.wording import listing

WORDS_IN_MESH = ("file", "facets", "shape", "symmetry")  # keys whose text is no expression


class Model:
    """A case, loaded once. Its runs share the mesh, the matrices and what the solver has learnt.

    `overrides` change the file as `--set` does: `{"mesh.degree": 3}`, or `["mesh.degree=3"]`.
    All ranks of `comm` must make the same calls.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        overrides: Mapping[str, Any] | Sequence[str] = (),
        *,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        listed = [overrides] if isinstance(overrides, str) else as_written(overrides)
        self._store = Store()
        self._refined: Case | None = None  # the latest case whose mesh mesh.tolerance chose
        self._refinements = 0
        with self._store.open():
            self._case = self._latest = load_case(path, listed, comm, varying=True)
        self._space = self._case.problem.space

    @property
    def parameters(self) -> dict[str, float]:
        """The case's own values, which hold in a run that gives no others."""
        return dict(self._case.resolved["parameters"])

    @property
    def mesh_parameters(self) -> frozenset[str]:
        """The parameters that the mesh depends on. A new value of one builds everything anew."""
        document = self._case.document
        formulas = document.get("parameters", {})
        pending = [value for key, value in document["mesh"].items() if key not in WORDS_IN_MESH]
        found: set[str] = set()
        while pending:
            # A name before "(" is a function, such as gamma.
            words = re.findall(r"\b\w+\b(?!\s*\()", str(pending.pop()))
            names = formulas.keys() & set(words) - found
            found |= names
            pending += [formulas[name] for name in names]
        return frozenset(found)

    @property
    def names(self) -> list[str]:
        """The observables, in the order of the columns of observables.csv."""
        return list(self._case.observables.names)

    @property
    def unknowns(self) -> int:
        """The number of unknowns in space, on all ranks together."""
        dofmap = self._case.problem.space.dofmap
        return int(dofmap.index_map.size_global * dofmap.index_map_bs)

    def run(
        self,
        parameters: Mapping[str, float | str] | None = None,
        times: ArrayLike | None = None,
        *,
        errors: bool = False,
        tolerance: float | None = None,
        steps_of: Results | None = None,
        _watch: Callable[[int], None] | None = None,
        _refine: bool = True,
    ) -> Results:
        """Solve the case, with these values for some of its parameters.

        times: in place of `output.times` and `time.end`. They may repeat, and come in any order.
        errors: whether to estimate each value's error too, which takes further runs.
        tolerance: in place of `time.tolerance`. A case with a fixed grid keeps that.
        steps_of: repeat the steps of an earlier run with nearly the same parameters. The
            difference of the two results is then smooth, as a derivative needs.
        """
        # For fits: `_watch` hears each step, and without `_refine` the last chosen mesh stays.
        wanted = None if times is None else checked_times(times)
        if not isinstance(steps_of, Results | None):
            raise InputError("steps_of must be what an earlier run of this model returned.")
        self._store.begin_run()
        with self._store.open():
            case = self._latest = revised(self._case, self._latest, parameters, wanted, tolerance)
        estimates = None
        if "tolerance" in case.resolved["mesh"]:
            if self._refined and (steps_of is not None or not _refine):
                case = self._on_refined_mesh(self._refined, case, tolerance, steps_of)
            elif _refine:
                case, estimates = _fine_enough(case)
                self._refined, self._refinements = case, self._refinements + 1
        if case.problem.space is not self._space:  # let go of the last mesh's factor
            self._store, self._space = Store(), case.problem.space
        with self._store.open():
            case = replace(case, problem=with_factors_outside(case.problem))
            run = (case if steps_of is None else with_steps(case, steps_of)).start()
            reached, values = case.observables.follow(run, _watch)
        if errors and estimates is None:
            estimates = estimate_errors(case, reached, values)
        rows = np.arange(len(reached)) if wanted is None else np.searchsorted(reached, wanted)

        def by_name(table: Array) -> dict[str, Array]:
            return {name: table[rows, j] for j, name in enumerate(case.observables.names)}

        return Results(
            reached[rows],
            by_name(estimates) if errors and estimates is not None else None,
            dict(case.resolved["parameters"]),
            replace(run.statistics),
            by_name(values),
            _steps=run.replay(),
            _refinements=self._refinements,
        )

    def __repr__(self) -> str:
        values = listing([f"{name} = {value:g}" for name, value in self.parameters.items()])
        return f"<Model of {self._case.path}{' with ' * bool(values)}{values}>"

    def _on_refined_mesh(
        self, refined: Case, case: Case, tolerance: float | None, steps_of: Results | None
    ) -> Case:
        """The case on the mesh that an earlier run chose, with that run's tolerance in time."""
        old, new = refined.resolved["mesh"], case.resolved["mesh"]
        is_latest = steps_of is None or steps_of._refinements == self._refinements
        if old != new | {"degree": old["degree"]} or not is_latest:
            raise InputError(
                "with mesh.tolerance, steps_of must be the latest run that chose its own mesh, and"
                " the parameters of the mesh must stay as they were in it."
            )
        document = case.document | {"mesh": refined.document["mesh"]}
        with self._store.open():
            moved = replace(refined, document=document).with_parameters({})
        schedule = case.schedule
        if tolerance is None and isinstance(refined.schedule, Adaptive):
            schedule = replace(refined.schedule, end=schedule.end)
        return replace(moved, schedule=schedule, times=case.times)


def _fine_enough(case: Case) -> tuple[Case, Array]:
    """The case on a mesh that meets mesh.tolerance, and the errors of its results."""
    table, levels = case.resolved["mesh"], Levels(case)
    refined = refine(levels, table["tolerance"], table.get("max_unknowns"))
    if refined.shortfall:
        message = f"mesh.tolerance = {table['tolerance']:g} is not met: {refined.shortfall}."
        warnings.warn(message, stacklevel=3)
    return final_subject(levels, refined)[0], refined.estimate.errors
