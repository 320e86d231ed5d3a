"""A run in progress."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from time import perf_counter
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgtime.checkpoints.checkpoint import read_checkpoint, write_checkpoint
from dgtime.checkpoints.state import Signature, State
from dgtime.errors import InputError
from dgtime.loads.clock import Clock
from dgtime.problem import Problem
from dgtime.solvers.statistics import Statistics
from dgtime.spatial.vectors import as_function
from dgtime.stepping.march import AdaptiveMarch, FixedMarch
from dgtime.stepping.scheme import Scheme
from dgtime.stepping.settings import Accuracy, Solver
from dgtime.stepping.signature import signature_of
from dgtime.stepping.step import Step
from dgtime.temporal.grid import Adaptive, Grid, Interval, checked_times


class Run(Iterator[Step]):
    """An iterator over the accepted steps, which keeps none of them."""

    def __init__(
        self,
        problem: Problem,
        schedule: Grid | Adaptive,
        save_at: Iterable[float] | None,
        solver: Solver | None,
        resume: str | os.PathLike[str] | None,
    ) -> None:
        _check_kinds(problem, schedule, solver)
        self.problem, self.schedule = problem, schedule
        self.save_at = None if save_at is None else checked_times("save_at", save_at, schedule.end)
        self.time = 0.0
        self.statistics = Statistics(unknowns=int(problem.space.dofmap.index_map.size_global))
        self._solver = solver or Solver()
        self._signature: Signature | None = None
        with self._timed():
            self._set_up()
        self.extra: Any = None if resume is None else read_checkpoint(self, resume)

    @property
    def initial(self) -> fem.Function:
        """The projected initial value."""
        return as_function(self.problem.space, self._scheme.initial)

    @property
    def latest(self) -> tuple[fem.Function, dict[str, float]]:
        """u and the released amounts at `time`."""
        return as_function(self.problem.space, self._scheme.latest), dict(self._scheme.released)

    @property
    def projection(self) -> str:
        """Which projection gave `initial`: "ritz" or "l2"."""
        return self._scheme.projection

    def __next__(self) -> Step:
        if self.time == self.schedule.end and self.statistics.steps:
            raise StopIteration
        with self._timed():
            trial = self._march.advance()
            self._scheme.keep(trial)
        start, self.time = self.time, trial.interval.end
        self.statistics.steps += 1
        return Step(self.problem.space, trial.interval, start, trial.coefficients, trial.released)

    def save(self, path: str | os.PathLike[str], extra: dict[str, Any] | None = None) -> None:
        """Write a checkpoint for `resume=path`. The resumed run has `extra` as its `.extra`."""
        write_checkpoint(self, path, extra)

    def state(self) -> State:
        state = self._scheme.state()
        own = {
            "time": self.time,
            "statistics": asdict(self.statistics),
            "control": self._march.state(),
        }
        return State({**state.values, **own}, state.vectors)

    def restore(self, state: State) -> None:
        self._scheme.restore(state)
        self._march.restore(state.values["control"])
        self.time = state.values["time"]
        vars(self.statistics).update(state.values["statistics"])

    def signature(self) -> Signature:
        if self._signature is None:
            self._signature = signature_of(
                self.problem, self._scheme, self.schedule, self.save_at, self._solver, self._clock
            )
        return self._signature

    def _set_up(self) -> None:
        schedule, statistics = self.schedule, self.statistics
        # Under MPI, PETSc frees what earlier runs left only when all ranks ask together.
        PETSc.garbage_cleanup(self.problem.space.mesh.comm)
        accuracy = Accuracy.of(schedule)
        jumps: tuple[float, ...]
        if isinstance(schedule, Grid):
            stops, jumps, degree = schedule.nodes, (), int(schedule.degrees[-1])
            longest = Interval.between(0, float(np.diff(schedule.nodes).max()), degree)
        else:
            stops, jumps = np.array([*(self.save_at or ()), schedule.end]), tuple(schedule.jumps)
            longest = Interval.between(0, schedule.end / 2, 8)
        self._clock = clock = Clock(self.problem, stops, jumps, accuracy.load)
        self._scheme = scheme = Scheme(
            self.problem, self._solver, accuracy, clock, longest, statistics
        )
        self._march = (
            FixedMarch(scheme, schedule, statistics)
            if isinstance(schedule, Grid)
            else AdaptiveMarch(scheme, schedule, self.save_at, clock.jumps, statistics)
        )

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = perf_counter()
        try:
            yield
        finally:
            self.statistics.seconds += perf_counter() - started


def _check_kinds(problem: Any, schedule: Any, solver: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError("problem must be a dgtime.Problem, such as dgtime.subdiffusion gives.")
    if not isinstance(schedule, Grid | Adaptive):
        raise InputError("schedule must be a dgtime.Grid or a dgtime.Adaptive.")
    if not isinstance(solver, Solver | None):
        raise InputError("solver must be a dgtime.Solver.")
