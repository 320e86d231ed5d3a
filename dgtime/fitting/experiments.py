"""The model's values at the data's points: one run for each experiment, shared among the ranks."""

import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dgtime.case.definitions import read_definitions
from dgtime.case.entry import Entry, Table
from dgtime.errors import InputError, SolveError
from dgtime.fitting.dependence import edge_parameters, used_parameters
from dgtime.fitting.misfit import Prediction, Request
from dgtime.fitting.table import Curve
from dgtime.model.model import Model
from dgtime.model.results import Results
from dgtime.parallel import together
from dgtime.temporal.grid import Adaptive
from dgtime.temporal.legendre import Array
from dgtime.wording import show

SMALL_MODEL = 20_000  # unknowns. Below this, each rank does better with whole runs of its own.
KEPT_RUNS = 64  # for each experiment, so that a gain or an offset costs no run
# A trial run is given up after this many steps, plus so many times those of the first run.
SPARE_STEPS, STEP_FACTOR = 1000, 50
FAILURES = (InputError, SolveError, ArithmeticError, np.linalg.LinAlgError)


class Stopped(Exception):
    """The user asked the fit to stop. It is no SolveError, which the search would survive."""


class Outcome(NamedTuple):
    results: Results
    warnings: list[str]


def load_model(path: Path, document: Table, comm: MPI.Comm) -> Model:
    """The model of an experiment, on all ranks if it is large, and else whole on each."""
    # The data's times take the place of the case's own.
    time, output = document.get("time", {}), document.get("output", {})
    if isinstance(time, dict) and isinstance(output, dict):
        time = time if "nodes" in time else {"end": 1} | time
        output = {key: value for key, value in output.items() if key != "times"}
    tables = document | {"time": time, "output": output}
    model = Model(path, tables, comm=comm)
    if comm.size > 1 and model.unknowns < SMALL_MODEL:
        with together(comm):
            model = Model(path, tables, comm=MPI.COMM_SELF)
    return model


def identity(document: Table) -> str:
    return json.dumps(document, sort_keys=True, default=str)


class Formula:
    """What a column is compared with: an expression in the observables, the parameters and t."""

    def __init__(self, entry: Entry, model: Model) -> None:
        root = read_definitions(Entry(model._case.document), model._case.files)[0]
        text, self._names = entry.text(), {}
        for name in sorted(model.names, key=len, reverse=True):
            # A name such as p.A is no word of the expression language.
            word = name if name.isidentifier() else "_" + re.sub(r"\W", "_", name)
            text = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.])", word, text)
            self._names[word] = name
        entry = replace(entry, value=text, tables=root.tables)
        self._expression = entry.expression([*self._names, *model.parameters, "t"])
        used = self._expression.variables
        self._names = {word: name for word, name in self._names.items() if word in used}
        for name in sorted(self._names.keys() & model.parameters.keys()):
            raise entry.refuse(f"{name} is both a parameter and an observable. Rename one of them.")

    def __call__(self, observed: Mapping[str, Array], parameters: Any, times: Array) -> Array:
        values = {word: observed[name] for word, name in self._names.items()}
        found = self._expression.evaluate({**parameters, "t": times, **values})
        return np.broadcast_to(found, times.shape)

    def error(self, observed: Any, errors: Any, parameters: Any, times: Array) -> Array:
        """How far the observables' errors may move it."""
        total, value = np.zeros(len(times)), self(observed, parameters, times)
        for name in self._names.values():
            moved = self({**observed, name: observed[name] + errors[name]}, parameters, times)
            with np.errstate(invalid="ignore"):
                total += np.where(np.isfinite(moved), abs(moved - value), np.inf)
        return total


class Experiment:
    """A model, and which of the varied parameters reach its runs."""

    def __init__(self, model: Model, fixed: frozenset[str], varied: Sequence[str]) -> None:
        self.model, self.fixed = model, fixed
        for name in sorted(model.mesh_parameters & set(varied) - self.fixed):
            raise InputError(
                f"fit.vary.{name}: [mesh] depends on {name}, and a fit keeps one mesh. Scale the "
                f"coordinates so that the mesh is fixed and {name} enters the coefficients."
            )
        document = model._case.document
        self._solved_with = used_parameters(document)
        self.edges = edge_parameters(document) - fixed
        self.refines = "tolerance" in model._case.resolved["mesh"]
        self._all_parameters = lru_cache(KEPT_RUNS)(self._resolve)
        self.most_steps: float = np.inf

    def key(self, parameters: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
        """The varied parameters that the run depends on."""
        return tuple(item for item in self._own(parameters) if item[0] in self._solved_with)

    def parameters(self, varied: Mapping[str, float]) -> dict[str, float]:
        """All parameters, with those that follow from the varied ones."""
        return self._all_parameters(self._own(varied))

    def _own(self, parameters: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
        return tuple(item for item in parameters.items() if item[0] not in self.fixed)

    def _resolve(self, values: tuple[tuple[str, float], ...]) -> dict[str, float]:
        case = self.model._case
        document = case.document | {"parameters": case.document["parameters"] | dict(values)}
        return read_definitions(Entry(document), case.files)[1]["parameters"]


class Experiments:
    """Predictions for all curves. Every call is collective, and gives the same on all ranks."""

    def __init__(
        self,
        curves: Sequence[Curve],
        model_of: Callable[[Table], Model],
        varied: Sequence[str],
        comm: MPI.Comm,
    ) -> None:
        self.curves, self.comm = curves, comm
        keys = [(identity(curve.document), curve.fixed) for curve in curves]
        distinct = list(dict.fromkeys(keys))
        self._owners = [distinct.index(key) for key in keys]
        self.experiments = [
            Experiment(model_of(curves[keys.index(key)].document), key[1], varied)
            for key in distinct
        ]
        self._formulas = [
            Formula(curve.formula, self.experiments[owner].model)
            for curve, owner in zip(curves, self._owners, strict=True)
        ]
        self.should_stop: Callable[[], bool] = lambda: False
        self.on_runs: Callable[[], None] = lambda: None
        self.runs = 0
        self.use_times([curve.times for curve in curves])

    def use_times(self, times: Sequence[Array]) -> None:
        """Predict each curve at these times from now on."""
        self._times = times
        self._run_times = [
            np.unique(
                np.concatenate([t for t, k in zip(times, self._owners, strict=True) if k == e])
            )
            for e in range(len(self.experiments))
        ]
        self._kept: dict[Any, Outcome | Exception] = {}

    def predict(self, requests: Sequence[Request], tolerance: float | None) -> list[Any]:
        """A Prediction or an exception for each request. Its steps are the runs themselves."""
        keys = [
            [
                (e, experiment.key(values), tolerance)
                for e, experiment in enumerate(self.experiments)
            ]
            for values, _ in requests
        ]
        jobs = {
            key: None if steps is None else steps[key[0]].results
            for row, (_, steps) in zip(keys, requests, strict=True)
            for key in row
            if key not in self._kept
        }
        self._kept |= self._run_all(jobs)
        predictions = [
            self._prediction(values, [self._kept[key] for key in row])
            for row, (values, _) in zip(keys, requests, strict=True)
        ]
        self._kept = dict(list(self._kept.items())[-KEPT_RUNS * len(self.experiments) :])
        return predictions

    def choose_meshes(self, values: dict[str, float]) -> tuple[float, list[str]]:
        """Meet mesh.tolerance at these values, and keep those meshes for all later runs.

        Returns the tolerance in time that they need, and the warnings.
        """
        tolerance, notes = np.inf, []
        for index, experiment in enumerate(self.experiments):
            if experiment.refines:
                # Every rank that holds the whole model must refine it alike.
                with together(self.comm):
                    outcome = self._run((index, experiment.key(values), None), None, refine=True)
                if isinstance(outcome, Exception):
                    notes.append(f"the mesh could not be refined to mesh.tolerance: {outcome}")
                    continue
                notes += outcome.warnings
                if isinstance(steps := outcome.results._steps, Adaptive):
                    tolerance = min(tolerance, steps.tolerance)
        self._kept = {}
        return tolerance, notes

    def solver_errors(self, values: dict[str, float]) -> tuple[Array, list[str]]:
        """Each fitted value's estimated distance from the PDE's own, and the runs' warnings."""
        keys = [(e, experiment.key(values), None) for e, experiment in enumerate(self.experiments)]
        outcomes = self._run_all(dict.fromkeys(keys), errors=True)
        found, notes = [], []
        for index, (formula, owner) in enumerate(zip(self._formulas, self._owners, strict=True)):
            outcome = outcomes[keys[owner]]
            if isinstance(outcome, Exception):
                return np.full(sum(map(len, self._times)), np.inf), []
            observed, errors = (
                self._rows(t, index) for t in (outcome.results, outcome.results.errors)
            )
            parameters = self.experiments[owner].parameters(values)
            found.append(formula.error(observed, errors, parameters, self._times[index]))
            notes += outcome.warnings
        return np.concatenate(found), notes

    def _rows(self, table: Any, index: int) -> dict[str, Array]:
        rows = np.searchsorted(self._run_times[self._owners[index]], self._times[index])
        return {name: column[rows] for name, column in table.items()}

    def _prediction(self, values: dict[str, float], outcomes: list[Any]) -> Prediction | Exception:
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                return outcome
        parts = []
        for index, (formula, owner) in enumerate(zip(self._formulas, self._owners, strict=True)):
            try:
                parameters = self.experiments[owner].parameters(values)
            except InputError as error:
                return error
            times, entry = self._times[index], self.curves[index].formula
            parts.append(formula(self._rows(outcomes[owner].results, index), parameters, times))
            for t in times[~np.isfinite(parts[-1])][:1]:
                return SolveError(f"{entry.key}, {show(entry.value)}, has no value at t = {t:.6g}.")
        return Prediction(np.concatenate(parts), outcomes)

    def _run_all(self, jobs: dict[Any, Results | None], errors: bool = False) -> dict[Any, Any]:
        whole = [key for key in jobs if self._comm_of(key).size == 1]
        outcomes = {key: self._run(key, jobs[key], errors) for key in jobs if key not in whole}
        with together(self.comm):
            own = {
                k: self._run(k, jobs[k], errors) for k in whole[self.comm.rank :: self.comm.size]
            }
        shares = self.comm.allgather((own, self.should_stop()))
        if any(stop for _, stop in shares):
            raise Stopped
        for share, _ in shares:
            outcomes |= share
        for key in jobs:
            experiment, outcome = self.experiments[key[0]], outcomes[key]
            if isinstance(outcome, Outcome) and experiment.most_steps == np.inf:
                experiment.most_steps = SPARE_STEPS + STEP_FACTOR * outcome.results.statistics.steps
        self.runs += len(jobs)
        self.on_runs()
        return {key: outcomes[key] for key in jobs}

    def _comm_of(self, key: Any) -> MPI.Comm:
        return self.experiments[key[0]].model._case.domain.mesh.comm

    def _run(
        self, key: Any, steps: Results | None, errors: bool = False, refine: bool = False
    ) -> Outcome | Exception:
        index, values, tolerance = key
        experiment, comm = self.experiments[index], self._comm_of(key)

        def watch(steps_so_far: int) -> None:
            if comm.allreduce(self.should_stop(), MPI.LOR):
                raise SolveError("the fit was stopped.")
            if steps_so_far > experiment.most_steps:
                raise SolveError(f"the run was given up after {steps_so_far:,} steps.")

        # What a trial run warns of matters only if it turns out to be the best.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                watch(0)
                results = experiment.model.run(
                    dict(values),
                    self._run_times[index],
                    errors=errors,
                    tolerance=tolerance,
                    steps_of=steps,
                    _watch=watch,
                    _refine=refine,
                )
            except FAILURES as error:
                return (InputError if isinstance(error, InputError) else SolveError)(str(error))
        notes = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
        return Outcome(results, notes)
