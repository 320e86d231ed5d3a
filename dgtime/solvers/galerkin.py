"""Solving each interval in a small subspace that all intervals share.

The Galerkin solution there is accepted only if the true residual of the coupled system passes.
If not, the preconditioned residual joins the subspace. Where that does not pay, GMRES takes over.
"""

from typing import NamedTuple

import numpy as np

from dgtime.solvers.krylov import KrylovSolver
from dgtime.solvers.shared_basis import SharedBasis
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.subspace import Subspace
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver
from dgtime.temporal.legendre import Array

# The worst condition number of P. An estimate needs only the error's rough size.
CONDITION_TO_ESTIMATE, CONDITION_TO_ENLARGE, CONDITION_IF_SLOW = 1000.0, 60.0, 4.0
FAR_OFF = 100.0  # an error this many times too large is worth a new P
PATIENCE = 5  # rounds of enlargement, over which the rate of convergence is measured
MOST_REBUILDS = 2  # in one step: one for each limit
STEP_ROOM = 0.7  # the share of the room that one step may take, since later ones need some too
VECTORS_PER_UNKNOWN = 4  # in time. A subspace that needed more has cost more than GMRES.


class _Round(NamedTuple):
    error: float
    room: int


class SubspaceSolver(LinearSolver):
    """If the subspace fills up within a few steps, GMRES takes the next ones, and twice as many
    after each further failure.
    """

    def __init__(self, subspace: Subspace | SharedBasis, krylov: KrylovSolver) -> None:
        self.subspace, self.preconditioner, self._krylov = subspace, krylov.preconditioner, krylov
        self._served = 0  # unknowns in time since the subspace was last emptied
        self._pause, self._paused = 1, 0
        self._noise = 0.0  # the relative error below which round-off stopped progress

    def begin(self, longest: Array, statistics: Statistics) -> None:
        self._krylov.begin(longest, statistics)
        self._pause, self._paused, self._noise = 1, 0, 0.0

    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        if system.changes:
            return self._krylov.solve(system, rhs, guess, goal)
        if self._paused:
            self._paused -= 1
            return self._krylov.solve(system, rhs, guess, goal)
        try:
            guess, passed = self._enlarge_until_solved(system.blocks, rhs, goal)
        except np.linalg.LinAlgError:
            passed = False
        if passed and guess is not None:
            self._served += len(rhs)
            return guess
        solution = self._krylov.solve(system, rhs, guess, goal)
        self._start_again(solution)
        return solution

    def _enlarge_until_solved(self, blocks: Array, rhs: Array, goal: Goal) -> tuple[Array, bool]:
        subspace, preconditioner = self.subspace, self.preconditioner
        alike, cancellation = subspace.to_precondition(blocks)
        preconditioner.prepare(alike, CONDITION_TO_ESTIMATE, CONDITION_TO_ENLARGE)
        blocks, rhs = subspace.folded(blocks, rhs)
        projected, rebuilds = np.empty((len(rhs), 0)), 0
        rounds: list[_Round] = []  # since P was built
        while True:
            projected = np.hstack([projected, subspace.project(rhs, first=projected.shape[1])])
            coordinates = subspace.solve(blocks, projected)
            norm = float(np.linalg.norm(coordinates))
            allowed = max(goal.allowed(norm), self._noise * norm)
            residual = subspace.residual(blocks, rhs, coordinates)
            estimate = preconditioner.estimate(residual, cancellation * norm, allowed)
            if estimate.error <= allowed:
                return subspace.expand(coordinates), True
            rounds.append(_Round(estimate.error, subspace.room))
            may_rebuild = rebuilds < MOST_REBUILDS and not estimate.at_round_off
            if may_rebuild and preconditioner.prepare(alike, _limit(rounds, allowed)):
                rounds, rebuilds = [], rebuilds + 1
                continue
            previous = rounds[-2].error if len(rounds) > 1 else np.inf
            stalled = estimate.at_round_off and estimate.error > previous / 2
            if stalled or not subspace.extend([get() for get in estimate.corrections]):
                if estimate.at_round_off:
                    self._noise = 2 * estimate.error / norm
                return subspace.expand(coordinates), estimate.at_round_off

    def _start_again(self, solution: Array) -> None:
        paid = self._served * VECTORS_PER_UNKNOWN > self.subspace.size
        self._pause = 1 if paid else 2 * self._pause
        self._paused, self._served = 0 if paid else self._pause, 0
        self.subspace.clear()
        if paid:
            self.subspace.extend(solution)


def _limit(rounds: list[_Round], allowed: float) -> float:
    """The condition number above which a new P pays, after these rounds of enlargement."""
    if len(rounds) <= PATIENCE:
        far_off = rounds[0].error > FAR_OFF * allowed
        return CONDITION_TO_ENLARGE if far_off else CONDITION_TO_ESTIMATE
    earlier, now = rounds[-1 - PATIENCE], rounds[-1]
    rate = min(now.error / earlier.error, 1) ** (1 / (earlier.room - now.room))  # for each vector
    would_fill_up = now.error * rate ** (STEP_ROOM * now.room) > allowed
    return CONDITION_IF_SLOW if would_fill_up else CONDITION_TO_ENLARGE
