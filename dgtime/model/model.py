"""A case file as an object that runs with other parameters, and writes no files."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dgtime.accuracy.estimate import estimate_errors
from dgtime.case.load import Case, load_case
from dgtime.errors import InputError
from dgtime.limits import MIN_STEP
from dgtime.model.factors import with_factors_outside
from dgtime.model.results import Results
from dgtime.spatial.store import Store
from dgtime.temporal.grid import Adaptive
from dgtime.temporal.legendre import Array
from dgtime.wording import listing

MAX_TIMES = 10_000_000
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
        listed = [overrides] if isinstance(overrides, str) else _plain(overrides)
        self._store = Store()
        with self._store.open():
            self._case = self._latest = load_case(path, listed, comm, varying=True)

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
    ) -> Results:
        """Solve the case, with these values for some of its parameters.

        times: in place of `output.times` and `time.end`. They may repeat, and come in any order.
        errors: whether to estimate each value's error too, which takes further runs.
        tolerance: in place of `time.tolerance`. A case with a fixed grid keeps that.
        steps_of: repeat the steps of an earlier run with nearly the same parameters. The
            difference of the two results is then smooth, as a derivative needs.
        """
        wanted = None if times is None else _checked(times)
        with self._store.open():
            case = self._revised(parameters, wanted, tolerance)
            if steps_of is not None:
                case = _with_steps(case, steps_of)
            run = case.start()
            reached, values = case.observables.follow(run, _watch)
        estimates = estimate_errors(case, reached, values) if errors else None
        rows = np.arange(len(reached)) if wanted is None else np.searchsorted(reached, wanted)

        def by_name(table: Array) -> dict[str, Array]:
            return {name: table[rows, j] for j, name in enumerate(case.observables.names)}

        return Results(
            reached[rows],
            None if estimates is None else by_name(estimates),
            dict(case.resolved["parameters"]),
            replace(run.statistics),
            by_name(values),
            _steps=run.replay(),
        )

    def __repr__(self) -> str:
        values = listing([f"{name} = {value:g}" for name, value in self.parameters.items()])
        return f"<Model of {self._case.path}{' with ' * bool(values)}{values}>"

    def _revised(self, parameters: Any, times: Array | None, tolerance: float | None) -> Case:
        if not isinstance(parameters, Mapping | None):
            raise InputError('parameters must be a dict, such as {"gamma": 0.7}.')
        document = self._case.document
        time, output = dict(document["time"]), dict(document.get("output", {}))
        if tolerance is not None and isinstance(self._case.schedule, Adaptive):
            time["tolerance"] = _plain(tolerance)
        if times is not None:
            output.pop("times", None)
            if times.max() > 0 and "nodes" not in time:
                time["end"] = float(times.max())
        # The latest case's mesh serves again if the table [mesh] comes out the same.
        case = replace(self._latest, document=document | {"time": time, "output": output})
        case = self._latest = case.with_parameters(_plain(parameters or {}))
        case = replace(case, problem=with_factors_outside(case.problem))
        if times is None:
            return case
        if times.max() > case.schedule.end:
            raise InputError(
                f"times go up to {times.max():g}, but time.nodes ends at {case.schedule.end:g}."
                " Add nodes, or use time.tolerance."
            )
        return replace(case, times=tuple(np.unique(times).tolist()))


def _with_steps(case: Case, earlier: Any) -> Case:
    if not isinstance(earlier, Results):
        raise InputError("steps_of must be what an earlier run of this model returned.")
    own, steps = case.schedule, earlier._steps
    if isinstance(own, Adaptive) and isinstance(steps, Adaptive):
        return replace(case, schedule=replace(steps, end=own.end))
    return case


def _checked(times: Any) -> Array:
    try:
        listed = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("times must be a list of numbers, such as [0.1, 1, 10].") from None
    if listed.ndim > 1 or not 0 < len(listed) <= MAX_TIMES:
        raise InputError(
            f"times has the shape {listed.shape}, but must list from 1 to {MAX_TIMES:,} numbers."
        )
    for index in np.flatnonzero(~np.isfinite(listed) | ((listed < MIN_STEP) & (listed != 0)))[:1]:
        raise InputError(f"times[{index}] is {listed[index]:g}, but must be 0, or positive.")
    return listed


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, tuples and paths, as a case file would hold them."""
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
