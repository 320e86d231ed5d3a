"""One problem at several resolutions: what a level is, how to solve it, and how to get a finer."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from dgtime.accuracy.features import FIRST_BEND, find_features
from dgtime.accuracy.roughness import Roughness, bisections
from dgtime.accuracy.subject import Subject, degree_of, unknowns_of
from dgtime.errors import SolveError
from dgtime.meshes.gathering import gather
from dgtime.meshes.limits import MAX_SPACE_DEGREE
from dgtime.meshes.simplices import Simplices
from dgtime.parallel import bounding_box
from dgtime.spatial.components import components
from dgtime.stepping.run import Run
from dgtime.temporal.grid import Adaptive, Grid

CELLS_FOR_DATA = 40_000  # that following the data may add to a mesh
NUDGE = 1e-6  # of u, to learn how strongly each observable responds

Watcher = Callable[[Run], None]  # is called after each step, on all ranks


class Stopped(SolveError):
    """A signal ended the run. A watcher may raise it."""


@dataclass(frozen=True)
class Level:
    """`mesh` is None for cells that cannot be split. It is yet to be cut along bent switches."""

    mesh: Simplices | None
    degree: int
    schedule: Grid | Adaptive


@dataclass(frozen=True)
class Solved:
    level: Level
    values: np.ndarray  # a row for each time
    natural: np.ndarray  # each observable's size if nothing in it cancelled or faded
    roughness: np.ndarray | None
    unknowns: int
    dimension: int


class Levels:
    """All methods are collective."""

    def __init__(self, subject: Subject, watcher: Watcher | None = None) -> None:
        self.subject, self.watcher = subject, watcher
        problem, mesh = subject.problem, subject.domain.mesh
        self.dimension = mesh.topology.dim
        symbols = fem.Constant(mesh, 0.0), fem.Function(problem.space)
        forms = [integral(*symbols) for integral in subject.integrals.values()]
        cells, splittable = gather(subject.domain)
        features = find_features(problem, forms, subject.schedule.end, cells)
        given = len(cells.cells)
        most = 2 * given + CELLS_FOR_DATA
        fitted, self._features = features.fit(cells, most)
        if splittable:
            cells = fitted = self._features.resolve(fitted, FIRST_BEND[self.dimension], most)
        # Whether the data do something that none of these levels will see.
        self.blind = len(fitted.cells) > len(cells.cells)
        self.blind |= bool(self._features.hidden(fitted, FIRST_BEND[self.dimension]).any())
        # Whether the given mesh already follows the data.
        self.plain = len(fitted.cells) == given and not self._features.switches
        self.growth_for_data = len(fitted.cells) / given
        self.first = Level(fitted if splittable else None, degree_of(subject), subject.schedule)
        self._latest: tuple[Solved, np.ndarray] | None = None
        self._sources = [np.ravel(source.at).tolist() for source in problem.point_sources]

    def final_mesh(self, level: Level) -> tuple[Simplices, np.ndarray]:
        """The level's mesh as it is solved on, and each cell's parent."""
        assert level.mesh
        return self._features.follow(level.mesh, 2 * len(level.mesh.cells) + CELLS_FOR_DATA)

    def build(self, level: Level, mesh: Simplices | None) -> Any:
        domain = mesh.domain(self.subject.domain.mesh.comm) if mesh else None
        return replace(self.subject.on(domain, level.degree), schedule=level.schedule)

    def solve(self, level: Level, times: np.ndarray) -> Solved:
        """Its warnings are dropped, since the run that is reported gives them."""
        if self._latest and self._latest[1] is times and _same(self._latest[0].level, level):
            return self._latest[0]  # the run that failed a check is often the next to be checked
        mesh, parents = self.final_mesh(level) if level.mesh else (None, None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            subject = replace(self.build(level, mesh), times=tuple(times.tolist()))
            run, observables = subject.start(), subject.observables
            roughness = Roughness(subject.problem.space)
            rows = [observables.initial(run)] if times[0] == 0 else []
            first = times[times > 0].min(initial=level.schedule.end)
            for step in run:
                due = times[slice(*times.searchsorted([step.start, step.end], side="right"))]
                rows.extend(observables.measure(step, due))
                for t in (*due[:1], step.end):
                    # What is rough long before the first output has faded by then.
                    roughness.watch(step, t, min(t / first, 1))
                if self.watcher:
                    self.watcher(run)
        natural = _natural_sizes(subject, run, roughness.largest())
        modes = None if parents is None else roughness.by_parent(parents)
        solved = Solved(level, np.array(rows), natural, modes, unknowns_of(subject), self.dimension)
        self._latest = solved, times
        return solved

    def as_given(self, schedule: Adaptive, times: np.ndarray) -> np.ndarray:
        """The values with these steps on the subject's own space, whose matrices are at hand."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            run = replace(self.subject, schedule=schedule, times=tuple(times.tolist())).start()
            watcher = self.watcher
            return self.subject.observables.follow(run, watcher and (lambda _: watcher(run)))[1]

    def halved(self, level: Level) -> Level:
        assert level.mesh
        everywhere = np.full(len(level.mesh.cells), self.dimension)
        return replace(level, mesh=level.mesh.bisected(everywhere)[0])

    def raised(self, level: Level) -> Level | None:
        """One more degree, with shorter chords for the bent switches, which no degree mends."""
        if level.degree >= MAX_SPACE_DEGREE[self.dimension]:
            return None
        raised = replace(level, degree=level.degree + 1)
        # In 3D both at once would take ten times the unknowns.
        return raised if self.dimension == 3 else self.straightened(raised, self.bend(level) / 1.5)

    def bend(self, level: Level) -> float:
        """The largest bend of a switch within a cell. In 1D it does no harm."""
        if not level.mesh or self.dimension == 1:
            return 0.0
        bends = self._features.bends(level.mesh)
        return float(bends[bends <= FIRST_BEND[self.dimension]].max(initial=0))

    def straightened(self, level: Level, bend: float) -> Level:
        if not (level.mesh and bend):
            return level
        most = 3 * len(level.mesh.cells) + CELLS_FOR_DATA // 10
        return replace(level, mesh=self._features.resolve(level.mesh, bend, most))

    def refined(self, solved: Solved, growth: float, least: int = 0) -> Level:
        """More cells where the run was rough. Each is split at least so often."""
        level = solved.level
        assert level.mesh and solved.roughness is not None
        probes = list(self.subject.probes.values())
        times = bisections(
            level.mesh, solved.roughness, level.degree, probes, self._sources, growth
        )
        return replace(level, mesh=level.mesh.bisected(np.maximum(times, least))[0])


def _same(one: Level, other: Level) -> bool:
    return one.mesh is other.mesh and one.schedule is other.schedule and one.degree == other.degree


def _natural_sizes(subject: Subject, run: Run, largest: np.ndarray) -> np.ndarray:
    """How much each observable would change if u changed by its largest value, unevenly."""
    observables, mesh = subject.observables, subject.domain.mesh
    u, released = run.latest
    nudged = u.copy()
    for species, size in zip(components(u.function_space), largest, strict=True):
        dofs = species.dofmap.list
        nudged.x.array[dofs] += NUDGE * size * np.random.default_rng(0).uniform(0.5, 1, dofs.shape)
    sizes = np.zeros(len(observables.names))
    with suppress(SolveError):  # such as the root of a negative number
        before, after = (observables.of(each, run.time, released) for each in (u, nudged))
        sizes = abs(after - before) / NUDGE
    lower, upper = bounding_box(mesh.comm, mesh.geometry.x)
    volume = math.prod(np.sort(upper - lower)[-mesh.topology.dim :])
    outlets = len(observables.outlets)
    sizes[len(sizes) - outlets :] = np.resize(largest, outlets) * volume
    return sizes
