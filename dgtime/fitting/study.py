"""A fit from start to end: the checks, the search, and the analysis of where it ends."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dgtime.case.definitions import read_definitions
from dgtime.case.entry import Entry, Table
from dgtime.case.tables import TableFiles
from dgtime.errors import InputError, SolveError
from dgtime.fitting import doubts, profiles
from dgtime.fitting.correlation import Indices, lag_one
from dgtime.fitting.experiments import SMALL_MODEL, Experiments, identity, load_model
from dgtime.fitting.misfit import Misfit, Point
from dgtime.fitting.results import Comparison, Estimate, Fit, FittedCurve, Profile
from dgtime.fitting.search import Descent, Search
from dgtime.fitting.table import Curve, read_curves, read_ranges
from dgtime.fitting.uncertainty import Uncertainty
from dgtime.limits import whole_number
from dgtime.model.model import Model
from dgtime.temporal.grid import Adaptive
from dgtime.temporal.legendre import Array

MAX_STARTS = 1000
FIXED_GRID_TOLERANCE = 1e-9  # how smooth a run on a fixed grid is in its parameters
SMOOTH_POINTS = 150
MOST_FRESH_SEARCHES = 3  # from the better points that refits may find


@dataclass(frozen=True)
class Options:
    starts: int = 1
    profile: bool = False
    classical: Mapping[str, float] = field(default_factory=dict)


class Study:
    """Making one checks the case and the data. `run` does the work. All of it is collective."""

    def __init__(
        self,
        path: Path,
        document: Table,
        options: Options,
        comm: MPI.Comm,
        own: Model | None = None,
    ) -> None:
        self.path, self.document, self.options, self.comm = path, document, options, comm
        self._models = {} if own is None else {identity(_without_fit(own._case.document)): own}
        try:
            root = read_definitions(Entry(document), TableFiles(path.parent, comm))[0]
            self.ranges = read_ranges(root)
            whole_number("starts", options.starts, 1, MAX_STARTS)
            profiles.check_held(options.classical, self.ranges.names, "the classical model")
            self.curves, self.summaries = read_curves(
                root, path.parent, comm, lambda case: self._model(case).names
            )
            self._check_points()
            self.experiments = Experiments(self.curves, self._model, self.ranges.names, comm)
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
        sigmas, notes = zip(*map(doubts.usable_sigma, self.curves), strict=True)
        _warn([note for some in notes for note in some])
        measured = np.concatenate([curve.values for curve in self.curves])
        experiments = self.experiments.experiments
        self._refines = any(experiment.refines for experiment in experiments)
        edges = np.array([any(n in e.edges for e in experiments) for n in self.ranges.names])
        self.misfit = Misfit(
            self.experiments.predict, self.ranges, measured, np.concatenate(sigmas), edges
        )
        schedules = [model._case.schedule for model in self.models]
        tolerances = [own.tolerance for own in schedules if isinstance(own, Adaptive)]
        tolerance = min(tolerances, default=FIXED_GRID_TOLERANCE)
        self.search = Search(self.misfit, tolerance, bool(tolerances), self._note)
        self.best: Point | None = None  # so far
        self.task = "searching"
        self.on_better: Callable[[], None] = lambda: None

    @property
    def models(self) -> list[Model]:
        return [experiment.model for experiment in self.experiments.experiments]

    @property
    def digest(self) -> str:
        """What a resumed fit must share with the stopped one."""
        digest = hashlib.sha256(identity(self.document).encode())
        for curve in self.curves:
            digest.update(np.array([curve.times, curve.values]).tobytes())
        digest.update(self.misfit.sigma.tobytes())
        for case in (model._case for model in self.models):
            digest.update(f"{case.mesh_digest}{case.resolved.get('tables')}".encode())
        return digest.hexdigest()

    def check_start(self) -> None:
        """A case that is refused at the start, or with the classical values, is wrong input."""
        start = self.ranges.named(self.ranges.to_search(self.ranges.start))
        requests = [(start, None), (start | dict(self.options.classical), None)]
        outcomes = self.experiments.predict(requests, self.search.rough_tolerance)
        for outcome, remark in zip(outcomes, ("", " (With the classical values.)"), strict=True):
            if isinstance(outcome, InputError):
                raise InputError(f"{outcome}{remark}")

    def run(self, start: Array | None = None) -> Fit:
        """Warnings go to `warnings.warn`; the caller collects them."""
        z = self.ranges.to_search(self.ranges.start if start is None else start)
        self._choose_meshes(z)
        end = self.search.best(z, self.options.starts)
        if self._refines:
            _warn(self._choose_meshes(end.point.z))
            end = self.search.polish(end.point.z)
        for attempt in range(MOST_FRESH_SEARCHES + 1):
            errors = Uncertainty(end, self.ranges, self._parts(), self._layouts())
            try:
                refits = self._refits(end, errors, strict=attempt < MOST_FRESH_SEARCHES)
                break
            except profiles.BetterPoint as better:
                self.task = "searching"
                end = self.search.polish(better.point.z)
        return self._report(end, errors, *refits)

    def _choose_meshes(self, z: Array) -> list[str]:
        if not self._refines:
            return []
        tolerance, notes = self.experiments.choose_meshes(self.ranges.named(z))
        self.search.tolerance = min(self.search.tolerance, tolerance)
        if self.best is not None:  # any point on the new meshes is to replace it
            self.best = replace(self.best, tolerance=np.inf)
        return notes

    def _model(self, document: Table) -> Model:
        key = identity(document)
        if key not in self._models:
            try:
                self._models[key] = load_model(self.path, document, self.comm)
            except InputError as error:
                if document == _without_fit(self.document):
                    raise
                raise InputError(f"{error} (With the changes in a set of fit.data.)") from None
        return self._models[key]

    def _check_points(self) -> None:
        points, varied = sum(len(curve.times) for curve in self.curves), len(self.ranges.names)
        if points < varied:
            raise InputError(
                f"fit.data has fewer points ({points}) than fit.vary has parameters ({varied}). "
                "Add data, or vary fewer."
            )

    def _note(self, point: Point) -> None:
        if self.task != "searching":
            return
        best = self.best
        if best is None or (point.tolerance, point.sum_of_squares) < (
            best.tolerance,
            best.sum_of_squares,
        ):
            self.best = point
            self.on_better()

    def _parts(self) -> list[Indices]:
        """Each curve's places among all points."""
        ends = np.cumsum([0, *(len(curve.times) for curve in self.curves)])
        return [np.arange(first, last) for first, last in pairwise(ends)]

    def _layouts(self) -> list[list[Indices]]:
        """Replicates may each drift by themselves, or share the model's misfit."""
        times = np.concatenate([curve.times for curve in self.curves])
        apart, alike = [], {}  # type: ignore[var-annotated]
        for curve, part in zip(self.curves, self._parts(), strict=True):
            repeat = np.arange(len(part)) - np.searchsorted(curve.times, curve.times)
            apart += [part[repeat == k] for k in range(repeat.max() + 1)]
            alike.setdefault((curve.formula.value, identity(curve.document)), []).extend(part)
        joined = [np.array(part)[np.argsort(times[part], kind="stable")] for part in alike.values()]
        return [apart] if len(joined) == len(apart) else [apart, joined]

    def _refits(
        self, end: Descent, errors: Uncertainty, strict: bool
    ) -> tuple[Comparison | None, dict[str, Profile]]:
        comparison, found = None, {}
        if end.converged and self.options.classical:
            self.task = "fitting the classical model"
            held = self.options.classical
            comparison = profiles.compare(self.search, end.point, errors, held, strict)[0]
        if end.converged and self.options.profile and 0 < errors.variance < np.inf:
            for index, name in enumerate(self.ranges.names):
                self.task = f"profiling {name}"
                found[name] = profiles.profile(self.search, end.point, errors, index, strict)
        return comparison, found

    def _report(
        self,
        end: Descent,
        errors: Uncertainty,
        comparison: Comparison | None,
        found: dict[str, Profile],
    ) -> Fit:
        point, search = end.point, self.search
        self.task = "checking the best fit"
        self.experiments.on_runs()
        autocorrelation = max(lag_one(point.residuals, chains) for chains in self._layouts())
        _warn(doubts.about_parameters(self.misfit, end, errors))
        if end.converged:
            _warn(doubts.about_residuals(search, end, errors, self.curves, autocorrelation))
            _warn(doubts.about_other_minima(search, end, errors))
        _warn([note for outcome in point.prediction.steps for note in outcome.warnings])
        solver_error = self._solver_error(end)
        estimates = {}
        for j, (name, value) in enumerate(self.ranges.named(point.z).items()):
            error = float(errors.standard_errors[j])
            linearised = float(errors.interval[0][j]), float(errors.interval[1][j])
            estimates[name] = Estimate(
                value=value,
                standard_error=error if np.isfinite(error) else None,
                interval=found[name].interval if name in found else linearised,
                at_bound=bool(errors.at_bound[j]),
                determined=bool(errors.determined[j]),
            )
        known = errors.determined | ~errors.lost
        return Fit(
            status="converged" if end.converged else "failed",
            message=None if end.converged else self._why_not_converged(point),
            parameters=estimates,
            points=len(point.residuals),
            sum_of_squares=point.sum_of_squares,
            correlations=np.where(np.outer(known, known), errors.correlations, np.nan),
            autocorrelation=autocorrelation,
            widening=float(errors.widening.max()),
            solver_error=solver_error,
            curves=self._fitted_curves(end, errors, comparison),
            runs=self.experiments.runs,
            profiles=found,
            classical=comparison,
        )

    def _why_not_converged(self, point: Point) -> str:
        near = [error for z, error in self.misfit.failures if abs(z - point.z).max() < 0.1]
        if near:
            return f"The search ended beside runs that fail, so narrow the bounds: {near[-1]}"
        return (
            "The search found no minimum. Try another start or several, or a tighter "
            "time.tolerance."
        )

    def _solver_error(self, end: Descent) -> float | None:
        if not all(
            model._case.resolved["output"].get("errors", model.unknowns <= SMALL_MODEL)
            for model in self.models
        ):
            return None
        errors, notes = self.experiments.solver_errors(self.ranges.named(end.point.z))
        _warn(notes)
        floor = self.search.tolerance * self.misfit.size
        size = max(float(np.linalg.norm(end.point.residuals)), floor, 1e-300)
        share = float(np.linalg.norm(errors / self.misfit.sigma)) / size
        _warn(doubts.about_solver(self.search, end, share))
        return share

    def _fitted_curves(
        self, end: Descent, errors: Uncertainty, comparison: Comparison | None
    ) -> list[FittedCurve]:
        """The fit at the data's times, and at enough others to draw it."""
        times = [_smooth_times(curve) for curve in self.curves]
        try:
            smooth, gradients, classical = self._between_points(times, end, comparison)
        except SolveError:  # a formula may have no value between the points
            times = [curve.times for curve in self.curves]
            smooth, classical = end.point.prediction.values, None
            gradients = end.jacobian * self.misfit.sigma[:, None]
        cuts = np.cumsum([len(own) for own in times])[:-1]
        band = errors.band(gradients)
        return [
            FittedCurve(
                *(curve.source, curve.column, curve.time_column, curve.formula.value),
                *(curve.times, curve.values, curve.sigma),
                fitted=end.point.prediction.values[part],
                residuals=-end.point.residuals[part],
                smooth_times=times[k],
                smooth=np.split(smooth, cuts)[k],
                band=np.split(band, cuts)[k],
                classical=None if classical is None else np.split(classical, cuts)[k],
            )
            for k, (curve, part) in enumerate(zip(self.curves, self._parts(), strict=True))
        ]

    def _between_points(
        self, times: list[Array], end: Descent, comparison: Comparison | None
    ) -> tuple[Array, Array, Array | None]:
        z, search = end.point.z, self.search
        self.experiments.use_times(times)
        dense = self.misfit.elsewhere(sum(map(len, times)))
        values = dense.first(z, search.tolerance).prediction.values
        rough = dense.first(z, search.rough_tolerance)  # the band needs two digits
        gradients = dense.jacobian(rough, search.everything, second_order=False)
        if comparison is None:
            return values, gradients, None
        dense.fixed = comparison.values
        return values, gradients, dense.first(z, search.rough_tolerance).prediction.values


def spans_decades(times: Array) -> bool:
    """Whether a logarithmic axis spreads these sorted times more evenly."""
    positive = times[times > 0]
    return len(positive) > 2 and positive[-1] > max(100 * positive[0], 8 * np.median(positive))


def _smooth_times(curve: Curve) -> Array:
    times = curve.times
    if spans_decades(times):
        return np.geomspace(times[times > 0][0], times[-1], SMOOTH_POINTS)
    return np.linspace(times[0], times[-1], SMOOTH_POINTS)


def _without_fit(document: Table) -> Table:
    return {key: value for key, value in document.items() if key != "fit"}


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
