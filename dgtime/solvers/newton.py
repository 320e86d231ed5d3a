"""Newton's method by PETSc's SNES, for a source that depends on u."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgtime.errors import SolveError, StepFailure
from dgtime.loads.reaction import Reaction
from dgtime.solvers.anderson import fixed_point
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver, Shell
from dgtime.spatial.options import PREFIX, petsc_options, reason_name
from dgtime.spatial.vectors import largest
from dgtime.temporal.legendre import Array

MAX_ITERATIONS = 50
MAX_GROWING = 3  # updates that are larger than the one before
TANGENT_ITERATIONS = 6  # after these, or one such update, a root's slope is that of its secant
# A Jacobian is kept while U has moved less than this, and each update is that much of the last.
STALE, FAST_RATE = 1e-3, 0.03
LOOSEST, TIGHTEST = 1e-2, 1e-8  # the relative accuracy of a linear solve
# Below this, quadratic convergence pays, and the subspace's round-off could reach where u is tiny.
CLOSEST_WITHOUT_JACOBIAN = 1e-12
# Where a slope is huge, as that of u/(K + u) at 0, updates are tiny long before the solution. So
# beyond polynomials the residual must have fallen as well, unless they are far below the goal.
PINNED, RESIDUAL_TRUST = 1e-3, 0.3
STALLED_RATE, STALLED_UPDATE = 0.5, 1e-10  # slower and smaller updates than these are round-off
# At a root's infinite slope, tiny values chatter about 0. After some iterations, that is accepted
# if the last few updates are all within this many times the goal.
CHATTER, CHATTER_AFTER, CHATTER_UPDATES = 5.0, 7, 3
OVERFLOW = 1e150  # the solvers square their numbers


class Newton:
    """One interval's system(U) = rhs + reaction(U + lift), where `lift` holds the boundary values.

    SNES drives the iteration, and the interval's linear solver is its preconditioner.
    """

    def __init__(
        self,
        system: CoupledSystem,
        rhs: Array,
        lift: Array,
        reaction: Reaction,
        linear: LinearSolver,
        goal: Goal,
    ) -> None:
        self._system, self._rhs, self._lift = system, rhs, lift
        self._reaction, self._linear, self._goal = reaction, linear, goal
        self._jacobian = system
        self._operator = Shell(system.operators.layout, len(rhs), lambda x: self._jacobian.apply(x))
        self._updates: list[float] = []
        self._residuals: list[float] = []
        self._norm, self._forcing = 0.0, LOOSEST
        self._drift = 0.0  # how far U has moved since the Jacobian was assembled
        self._failure: SolveError | None = None

    def solve(self, guess: Array, options: Mapping[str, Any], statistics: Statistics) -> Array:
        """U on the free unknowns. A cheaper iteration comes first, where it may do."""
        own = {key: value for key, value in options.items() if key.startswith("snes_")}
        if not (own or self._linear.is_direct or self._goal.tolerance <= CLOSEST_WITHOUT_JACOBIAN):
            with suppress(SolveError):
                operators = self._system.operators
                guess, converged = fixed_point(
                    self._image, guess, operators, self._goal, statistics
                )
                if converged:
                    return guess
        return self._by_snes(guess, own, statistics)

    def _image(self, rows: Array, goal: Goal) -> Array:
        """The solution of the linear part, with the reaction taken at `rows`."""
        return self._linear.solve(self._system, self._rhs + self._source(rows), rows, goal)

    def _source(self, rows: Array) -> Array:
        source = self._reaction.moments(rows + self._lift)
        source[:, self._system.fixed] = 0
        if largest(self._system.operators.comm, source) > OVERFLOW:
            raise SolveError("the source is NaN or infinite")
        return source

    def _by_snes(self, guess: Array, own: Mapping[str, Any], statistics: Statistics) -> Array:
        layout = self._system.operators.layout
        snes, matrix = PETSc.SNES().create(layout.comm), self._operator.matrix()
        solution, residual = layout.vector(len(guess)), layout.vector(len(guess))
        defaults = {"snes_linesearch_type": "basic", "snes_max_it": MAX_ITERATIONS}
        try:
            snes.setOptionsPrefix(PREFIX)
            snes.setFunction(self._residual, residual)
            snes.setJacobian(self._linearise, matrix)
            with petsc_options({**defaults, **own}):
                snes.setFromOptions()
            snes.getKSP().setType("preonly")
            Shell(layout, len(guess), self._update).precondition(snes.getKSP())
            snes.setConvergenceTest(self._converged)
            solution.array_w[:] = guess.ravel()
            snes.solve(None, solution)
            statistics.newton_iterations += snes.getIterationNumber()
            reason = snes.getConvergedReason()
            result = self._operator.rows(solution).copy()
        finally:
            for item in (snes, matrix, solution, residual):
                item.destroy()
        if self._failure or reason <= 0:
            cause = self._failure or reason_name(PETSc.SNES.ConvergedReason, reason)
            raise StepFailure(f"Newton's method failed ({cause})")
        return result

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        rows, operators = self._operator.rows(x), self._system.operators
        self._norm = float(np.linalg.norm(operators.norms(rows + self._lift)))
        try:
            source = self._source(rows)
        except SolveError as failure:
            self._failure, source = self._failure or failure, np.zeros(rows.shape)
        out.array_w[:] = (self._system.apply(rows) - self._rhs - source).ravel()

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        updates = self._updates
        fast = len(updates) > 1 and updates[-1] < FAST_RATE * updates[-2]
        overshot = (np.diff(updates) > 0).any() or len(updates) >= TANGENT_ITERATIONS
        self._reaction.secant.value = float(overshot)
        if not (fast and self._drift < STALE * self._norm):
            terms = self._reaction.jacobian(self._operator.rows(x) + self._lift)
            self._jacobian, self._drift = replace(self._system, reaction=terms), 0.0

    def _update(self, residual: Array) -> Array:
        """An exception must not cross PETSc, so a failure waits for the convergence test."""
        if self._updates and self._norm:
            # A solve closer than the iteration's own contraction is wasted.
            contraction = max((self._updates[-1] / self._norm) ** 2, self._drift / self._norm)
            self._forcing = min(max(contraction, TIGHTEST), LOOSEST)
        floor = 0.5 * self._goal.allowed(self._norm) * (1 if self._reaction.polynomial else PINNED)
        goal = Goal(self._forcing, floor / self._forcing)
        try:
            update = self._linear.solve(self._jacobian, residual, None, goal)
        except SolveError as failure:
            self._failure, update = failure, np.zeros_like(residual)
        self._updates.append(float(np.linalg.norm(self._system.operators.norms(update))))
        self._drift += self._updates[-1]
        return update

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        reasons, updates = PETSc.SNES.ConvergedReason, self._updates
        self._residuals.append(norms[-1])
        if self._failure:
            return reasons.DIVERGED_LINEAR_SOLVE
        if updates and self._is_close():
            return reasons.CONVERGED_SNORM_RELATIVE
        if (np.diff(updates) > 0).sum() > MAX_GROWING * (1 + self._reaction.has_roots):
            return reasons.DIVERGED_DTOL
        return reasons.DIVERGED_MAX_IT if iteration >= snes.max_it else reasons.ITERATING

    def _is_close(self) -> bool:
        """The error left is about the last update times the rate of contraction."""
        updates, allowed = self._updates, self._goal.allowed(self._norm)
        rate = updates[-1] / updates[-2] if len(updates) > 1 and updates[-2] else 1.0
        if len(updates) > 1 and rate > STALLED_RATE and updates[-1] < STALLED_UPDATE * self._norm:
            return True
        chatters = self._reaction.has_roots and len(updates) >= CHATTER_AFTER
        if chatters and max(updates[-CHATTER_UPDATES:]) <= CHATTER * allowed:
            return True
        if updates[-1] * min(max(rate, self._forcing), 1) > allowed:
            return False
        if self._reaction.polynomial or updates[-1] <= PINNED * allowed:
            return True
        first, last = self._residuals[0], self._residuals[-1]
        return RESIDUAL_TRUST * max(updates) * last <= allowed * first
