"""A run in progress."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict
from time import perf_counter
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgtime.checkpoints.checkpoint import read_checkpoint, write_checkpoint
from dgtime.checkpoints.state import Signature, State
from dgtime.errors import InputError, SolveError
from dgtime.loads.clock import Clock
from dgtime.problem import Problem
from dgtime.solvers.statistics import Statistics
from dgtime.spatial.initial import initial_at_nodes
from dgtime.spatial.vectors import as_function, global_count
from dgtime.stepping.growth import Growth
from dgtime.stepping.linearisation import Linearisation
from dgtime.stepping.march import AdaptiveMarch, FixedMarch, ReplayMarch
from dgtime.stepping.nonnegative import nonnegative_species
from dgtime.stepping.reduced import cheapest
from dgtime.stepping.scheme import Scheme
from dgtime.stepping.settings import Solver
from dgtime.stepping.signature import signature_of
from dgtime.stepping.step import Step
from dgtime.temporal.budget import Budget
from dgtime.temporal.grid import Adaptive, Grid, Interval, checked_times
from dgtime.temporal.outputs import Outputs
from dgtime.temporal.replay import Replay


class Run(Iterator[Step]):
    """An iterator over the accepted steps, which keeps none of them.

    `output_times` are `save_at` and `sample_at` together, or None if neither was given.
    """

    def __init__(
        self,
        problem: Problem,
        schedule: Grid | Adaptive,
        save_at: Iterable[float] | None,
        solver: Solver | None,
        resume: str | os.PathLike[str] | None,
        sample_at: Iterable[float] | None = None,
    ) -> None:
        _check_kinds(problem, schedule, solver)
        self.problem, self.schedule = problem, schedule
        self.save_at, self.sample_at = (
            None if times is None else checked_times(name, times, schedule.end)
            for name, times in (("save_at", save_at), ("sample_at", sample_at))
        )
        both = tuple(sorted({*(self.save_at or ()), *(self.sample_at or ())}))
        self.output_times = None if save_at is None and sample_at is None else both
        self.time = 0.0
        self.statistics = Statistics(unknowns=global_count(problem.space))
        self._solver = solver or Solver()
        self._signature: Signature | None = None
        with self._timed():
            self._set_up(problem)
            avoided_ritz = self._avoid_a_floor_that_grows()
        self.extra: Any = None if resume is None else self._resume(resume, avoided_ritz)

    @property
    def initial(self) -> fem.Function:
        """The projected initial value."""
        return as_function(self.problem.space, self._scheme.expanded(self._scheme.initial))

    @property
    def latest(self) -> tuple[fem.Function, dict[str, float]]:
        """u and the released amounts at `time`."""
        scheme = self._scheme
        return as_function(scheme.space, scheme.expanded(scheme.latest)), dict(scheme.released)

    @property
    def projection(self) -> str:
        """Which projection gave `initial`: "ritz" or "l2"."""
        return self._scheme.projection

    def __next__(self) -> Step:
        if self.time == self.schedule.end and self.statistics.steps:
            raise StopIteration
        with self._timed():
            try:
                trial = self._march.advance()
            except SolveError as error:
                doubt = self._scheme.signs.doubt
                if doubt and "turns negative" not in str(error):
                    raise SolveError(f"{doubt}. The run then failed: {error}") from None
                raise
            self._scheme.keep(trial)
        start, self.time = self.time, trial.interval.end
        self.statistics.steps += 1
        return Step(
            self.problem.space,
            trial.interval,
            start,
            trial.coefficients,
            trial.released,
            self._scheme.coordinates,
        )

    def replay(self) -> Grid | Adaptive:
        """A schedule that repeats this finished run's steps, and moves them if the jumps move."""
        schedule, march = self.schedule, self._march
        if isinstance(schedule, Grid) or isinstance(march, FixedMarch):
            return schedule
        if self.time != schedule.end or len(march.taken) != self.statistics.steps:
            raise InputError("only a run that went from t = 0 to its end can be replayed.")
        taken = tuple(march.taken)
        return Replay(schedule.end, schedule.tolerance, schedule.jumps, taken)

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
                self.problem,
                self._scheme,
                self.schedule,
                self.output_times,
                self._solver,
                self._clock,
            )
        return self._signature

    def _set_up(self, problem: Problem) -> None:
        schedule, statistics = self.schedule, self.statistics
        # Under MPI, PETSc frees what earlier runs left only when all ranks ask together.
        PETSc.garbage_cleanup(self.problem.space.mesh.comm)
        budget = Budget.of(schedule)
        jumps: tuple[float, ...]
        if isinstance(schedule, Grid):
            stops, jumps, degree = schedule.nodes, (), int(schedule.degrees[-1])
            longest = Interval.between(0, float(np.diff(schedule.nodes).max()), degree)
        else:
            stops, jumps = (
                np.array([*(self.output_times or ()), schedule.end]),
                tuple(schedule.jumps),
            )
            longest = Interval.between(0, schedule.end / 2, 8)
        self._clock = clock = Clock(problem, stops, jumps, budget.load)
        self._scheme = scheme = Scheme(problem, self._solver, budget, clock, longest, statistics)
        self._growth = Growth.of(problem, scheme, clock, budget.step or budget.factor_solve)
        if scheme.reaction and scheme.reaction.undershoot.needed:
            local = (
                self._growth.linearisation
                if self._growth
                else Linearisation(problem, scheme, clock)
            )
            signs = nonnegative_species(problem, scheme, clock, local)
            scheme.reaction.undershoot.expect_nonnegative(signs)
        if not self._growth:  # growth is measured at the nodes, so it needs all the unknowns
            self._scheme = cheapest(scheme)
        self._march = self._chosen_march()

    def _avoid_a_floor_that_grows(self) -> bool:
        """Start from the L2 projection, whose error is local, if R_h's would grow to matter."""
        if self.projection != "ritz" or not self._growth:
            return False
        if not self._growth.magnifies_floor(initial_at_nodes(self.problem), self._scheme.initial):
            return False
        if self.problem.projection == "ritz":
            warnings.warn(
                'projection is "ritz", but R_h leaves a floor where the initial value is tiny, '
                'and the equation makes that floor grow until it matters. Use "auto" or "l2".',
                RuntimeWarning,
                stacklevel=2,
            )
            return False
        problem = copy(self.problem)
        object.__setattr__(problem, "projection", "l2")
        self._set_up(problem)
        return True

    def _resume(self, path: str | os.PathLike[str], avoided_ritz: bool) -> Any:
        try:
            return read_checkpoint(self, path)
        except InputError as refusal:
            if not avoided_ritz:
                raise
            # Release 0.1 started from R_h whatever grew, and its runs continue as they began.
            self._set_up(self.problem)
            self._signature = None
            try:
                return read_checkpoint(self, path)
            except InputError:
                raise refusal from None

    def _chosen_march(self) -> FixedMarch | ReplayMarch | AdaptiveMarch:
        schedule, scheme, statistics = self.schedule, self._scheme, self.statistics
        if isinstance(schedule, Grid):
            return FixedMarch(scheme, schedule, statistics)
        outputs = Outputs(schedule.end, self.save_at, self.sample_at, self._clock.jumps)
        if isinstance(schedule, Replay) and (taken := schedule.carried(outputs)):
            return ReplayMarch(scheme, taken, statistics)
        return AdaptiveMarch(
            scheme, self.problem.terms, schedule, outputs, self._growth, self._clock, statistics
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
