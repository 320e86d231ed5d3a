"""The error of each result: its distance from finer runs, plus what the finest may still lack.

The first finer run has the same steps and a richer space that follows the data. Each later one has
tighter steps, and more cells where the one before was rough. They go on until their changes shrink
so fast that the rest of the way is known to be short. If the first already agrees at many times,
the rest of the way is taken to be as long as it is beside a slit.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgtime.accuracy.levels import Level, Levels, Solved, Stopped
from dgtime.accuracy.subject import Subject, unknowns_of
from dgtime.errors import InputError, SolveError
from dgtime.limits import MIN_TOLERANCE
from dgtime.parallel import bounding_box
from dgtime.problem import species_index
from dgtime.temporal.grid import Adaptive, Grid

MOST_RUNS = 8
# A further run is made while the last had fewer unknowns than this, by dimension.
AFFORDABLE = {1: 50_000, 2: 30_000, 3: 8_000}
GROWTH = {1: 3, 2: 1.6, 3: 1.3}  # of the number of cells from run to run
GROWTH_IF_CALM = 1.2  # while no result has moved by more than JITTER
HALVE_UP_TO = 3_000  # unknowns after halving. It compiles nothing, unlike a higher degree.
RICH_ENOUGH = 2  # times the cells, for the data: a higher degree on those costs minutes in 3D
TIGHTER, TIGHTER_ALONE, TOLERANCE_FOR_A_GRID = 30, 10, 1e-8
TIGHTEST = max(1e-11, MIN_TOLERANCE)
SETTLED = 0.5  # the rest of the way, over the way so far
SLOWEST = 0.9  # the largest ratio of two successive changes that counts as convergence
JITTER = 1e-4  # of a column's size: changes below it need not shrink, as round-off's do not
# Two runs may agree by chance at a few times, but hardly this closely at so many.
AGREEMENT, MANY_TIMES = 1e-3, 8
NOISE, ROUND_OFF = 1e-10, 1e-14  # of an observable's natural size
SAME_POINT = 1e-9  # of the mesh's extent
ON_A_SOURCE = "it lies on a point source, where u is infinite"


@dataclass(frozen=True)
class Estimate:
    """`errors` has a row for each time. The other arrays have an entry for each column."""

    names: list[str]
    times: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray  # the largest magnitude; for a column of zeros, its natural size
    steps_lead: np.ndarray  # rather than the mesh
    doubts: dict[str, str]  # why a column has errors that are infinite

    @property
    def relative(self) -> np.ndarray:
        return self.errors.max(axis=0, initial=0) / np.maximum(self.sizes, 1e-300)


def estimate_errors(subject: Subject, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each of a run's values may be from the equation's own; inf where that is unknown.

    `values` has a row for each of the `times`, and a column for each observable. Collective.
    """
    times, first, rows = np.unique(times, return_index=True, return_inverse=True)
    return check(Levels(subject), times, np.asarray(values)[first]).errors[rows]


def check(
    levels: Levels,
    times: np.ndarray,
    values: np.ndarray,
    own: Solved | None = None,
    enough: float = np.inf,
    confirmed: bool = False,
) -> Estimate:
    """The errors of the subject's values, or of those of the level `own`.

    It ends early, with a rough estimate, once a relative error is seen to be above `enough`. If a
    coarser run has `confirmed` the values, one finer run can show that they are below that.
    """
    subject, names = levels.subject, levels.subject.observables.names
    doubts = infinite_probes(subject)
    if levels.blind:
        doubts = dict.fromkeys(names, "the data switch or peak inside cells that cannot be split")
    open_columns = np.array([name not in doubts for name in names], dtype=bool)
    base = own.level if own else levels.first
    runs = _Runs([values], np.zeros(len(names)), _tolerance(base.schedule))
    cause = "finer runs do not settle on a value"
    level = _richer(levels, base, own.unknowns if own else unknowns_of(subject))
    if not own and base.mesh and levels.dimension == 3 and levels.growth_for_data > RICH_ENOUGH:
        level = base
    while level and values.size and open_columns.any():
        try:
            solved = levels.solve(level, times)
            runs.add(solved)
            trusted = confirmed if own else len(times) >= MANY_TIMES
            if trusted and levels.plain and not doubts and runs.agree(enough):
                estimate = _from_one_run(levels, times, runs, own, level)
                if estimate.relative.max() <= enough:
                    return estimate
        except Stopped:
            raise
        except (InputError, SolveError) as error:
            cause = f"a finer run failed ({str(error).removesuffix('.')})"
            break
        count = len(runs.values) - 1
        if (runs.distance().max(axis=0) / enough > runs.sizes)[open_columns].any():
            return Estimate(names, times, runs.distance(), runs.sizes, runs.steps_lead(), {})
        spent = count == MOST_RUNS or solved.unknowns > AFFORDABLE[levels.dimension]
        if count > 1 and (spent or runs.settled()[open_columns].all()):
            break
        calm = (runs.distance() <= JITTER * runs.sizes)[:, open_columns].all()
        level = _next(levels, solved, TIGHTER if count == 1 else 3, bool(calm))
    errors = runs.errors()
    errors[:, ~open_columns] = np.inf
    lost = {name: cause for name, e in zip(names, errors.T, strict=True) if np.isinf(e).any()}
    return Estimate(names, times, errors, runs.sizes, runs.steps_lead(), lost | doubts)


def _from_one_run(
    levels: Levels, times: np.ndarray, runs: "_Runs", own: Solved | None, finer: Level
) -> Estimate:
    """Beside a slit, or a layer within a cell, the error falls like h/degree²: seldom slower."""
    base = own.level if own else levels.first
    left = (base.degree / finer.degree) ** 2 if finer.degree > base.degree else 0.5
    by_mesh, by_steps = runs.distance(), np.zeros_like(runs.values[0])
    if (by_mesh.max(axis=0) < runs.tolerance * runs.natural).any():
        schedule = tightened(base.schedule, TIGHTER_ALONE)
        if own:
            by_steps = abs(
                levels.solve(replace(base, schedule=schedule), times).values - own.values
            )
        else:
            by_steps = abs(levels.as_given(schedule, times) - runs.values[0])
    errors = _bridged(by_mesh / (1 - left) + by_steps / (1 - 1 / TIGHTER_ALONE**0.5))
    errors += ROUND_OFF * np.maximum(runs.natural, runs.sizes)
    steps_lead = by_steps.max(axis=0) > by_mesh.max(axis=0)
    return Estimate(levels.subject.observables.names, times, errors, runs.sizes, steps_lead, {})


def column_sizes(values: np.ndarray, natural: np.ndarray) -> np.ndarray:
    """Each column's largest magnitude. One that is 0 but for noise has its natural size."""
    largest = abs(values).max(axis=0, initial=0)
    return np.where(largest > NOISE * natural, largest, natural)


def infinite_probes(subject: Subject) -> dict[str, str]:
    """The columns of probes that lie on a point source in 2D or 3D, each with that cause."""
    mesh, problem = subject.domain.mesh, subject.problem
    lower, upper = bounding_box(mesh.comm, mesh.geometry.x)
    near = SAME_POINT * max(upper - lower)
    columns = np.reshape(
        subject.observables.probes, (len(subject.probes), len(problem.species) or 1)
    )
    return {
        str(own[species_index(problem, "species", source.species)]): ON_A_SOURCE
        for own, probe in zip(columns, subject.probes.values(), strict=True)
        for source in problem.point_sources
        if mesh.topology.dim > 1 and np.linalg.norm(np.ravel(source.at) - probe) <= near
    }


def tightened(schedule: Grid | Adaptive, factor: float) -> Adaptive:
    if isinstance(schedule, Grid):
        return Adaptive(schedule.end, TOLERANCE_FOR_A_GRID)
    tolerance = max(schedule.tolerance / factor, min(schedule.tolerance, TIGHTEST))
    return Adaptive(schedule.end, float(f"{tolerance:.2g}"), schedule.jumps)


def _tolerance(schedule: Grid | Adaptive) -> float:
    return schedule.tolerance if isinstance(schedule, Adaptive) else 0.0


def _richer(levels: Levels, level: Level, unknowns: int) -> Level | None:
    cheap = levels.dimension == 1 or unknowns * 2**levels.dimension <= HALVE_UP_TO
    raised = None if level.mesh and cheap else levels.raised(level)
    return raised or (levels.halved(level) if level.mesh else None)


def _next(levels: Levels, solved: Solved, tighter: float, calm: bool) -> Level | None:
    level: Level | None
    if solved.level.mesh:
        growth = GROWTH_IF_CALM if calm else GROWTH[levels.dimension]
        level = levels.refined(solved, growth, least=levels.dimension == 1 and not calm)
        level = levels.straightened(level, levels.bend(solved.level) / 1.5)
    else:
        level = levels.raised(solved.level)
    return level and replace(level, schedule=tightened(level.schedule, tighter))


@dataclass
class _Runs:
    """The values of the run in question, and of ever finer ones."""

    values: list[np.ndarray]
    natural: np.ndarray
    tolerance: float  # of the run in question, or 0 on a fixed grid
    last_tolerance: float = 0.0

    def add(self, solved: Solved) -> None:
        self.values.append(solved.values)
        self.natural, self.last_tolerance = solved.natural, _tolerance(solved.level.schedule)

    @property
    def sizes(self) -> np.ndarray:
        """A column that is 0 because the run missed a source has the size of the finest run's."""
        own = abs(self.values[0]).max(axis=0, initial=0)
        return np.where(
            own > NOISE * self.natural, own, column_sizes(self.values[-1], self.natural)
        )

    def agree(self, enough: float) -> bool:
        """Whether there is one finer run, which is close, and tighter steps are possible."""
        return (
            TIGHTER_ALONE * TIGHTEST <= self.tolerance < AGREEMENT
            and len(self.values) == 2
            and bool((self.distance() <= min(AGREEMENT, enough / 2) * self.sizes).all())
        )

    def distance(self) -> np.ndarray:
        return abs(self.values[0] - self.values[-1])

    def settled(self) -> np.ndarray:
        rest, change = self._rest().max(axis=0), self._change(-1).max(axis=0)
        # The second run is the first with tighter steps, so its change holds the steps' error.
        explained = min(self.tolerance, JITTER) if len(self.values) == 3 else 0
        small = change <= np.maximum(explained * self.sizes, NOISE / 100 * self.natural)
        return small | (rest <= SETTLED * self.distance().max(axis=0))

    def errors(self) -> np.ndarray:
        if len(self.values) < 3:
            return np.full(self.values[0].shape, np.inf)
        errors = _bridged(self.distance() + self._rest())
        # The finest run's own steps err too, and not at the same times as the others'.
        errors += np.minimum(self.last_tolerance * self.sizes, self._change(-1).max(axis=0)) / 10
        if self.last_tolerance > self.tolerance / 3 > 0:  # the steps could be no tighter
            errors += self.last_tolerance * self.sizes
        return errors + ROUND_OFF * np.maximum(self.natural, self.sizes)

    def steps_lead(self) -> np.ndarray:
        """The first finer run changed little, and tighter steps then changed much."""
        if len(self.values) < 3:
            return np.zeros(len(self.natural), dtype=bool)
        by_mesh, by_steps = (self._change(k).max(axis=0) for k in (1, 2))
        later = abs(self.values[-1] - self.values[2]).max(axis=0)
        plausible = by_steps <= (3 * self.tolerance * self.natural if self.tolerance else np.inf)
        return plausible & (by_steps > by_mesh + later)

    def _change(self, run: int) -> np.ndarray:
        return abs(self.values[run] - self.values[run - 1])

    def _rest(self) -> np.ndarray:
        """The sum of all further changes if they shrink as the last two did, and at least one."""
        change = self._change(-1)
        last, before = change.max(axis=0), self._change(-2).max(axis=0)
        ratio = last / np.maximum(before, 1e-300)
        factor = np.maximum(np.minimum(ratio, SLOWEST) / (1 - np.minimum(ratio, SLOWEST)), 1)
        jitter = np.maximum(JITTER * self.sizes, self.last_tolerance * self.natural)
        jitter = np.maximum(jitter, self.distance().max(axis=0) / 20)
        rest = change * np.where((ratio > SLOWEST) & (last <= jitter), 1, factor)
        return np.where((ratio > SLOWEST) & (change > jitter), np.inf, rest)


def _bridged(errors: np.ndarray) -> np.ndarray:
    """An error that changes sign is small by chance there, and that of the finer runs is not."""
    finite = np.pad(np.where(np.isfinite(errors), errors, 0), ((1, 1), (0, 0)))
    return np.maximum(errors, np.minimum(finite[:-2], finite[2:]) / 2)
