"""PETSc's GMRES on the coupled system, matrix-free, with the Kronecker preconditioner."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgtime.errors import StepFailure
from dgtime.solvers.preconditioner import Preconditioner
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal, LinearSolver, Shell
from dgtime.spatial.options import PREFIX, petsc_options, reason_name
from dgtime.temporal.legendre import Array

WORST_CONDITION = 3.0  # of P. Beyond it, a new factor costs less than the extra iterations
MAX_ITERATIONS = 1000


class KrylovSolver(LinearSolver):
    def __init__(
        self, preconditioner: Preconditioner, options: Mapping[str, Any], statistics: Statistics
    ) -> None:
        self.preconditioner, self._statistics = preconditioner, statistics
        self._options = {key: value for key, value in options.items() if key.startswith("ksp_")}
        self._cached: tuple[PETSc.KSP, Shell, Shell] | None = None

    def begin(self, longest: Array, statistics: Statistics) -> None:
        self._statistics = statistics
        self.preconditioner.begin(longest, statistics)

    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        """GMRES's own residual drifts from the true one, so that is judged after each solve."""
        self.preconditioner.prepare(system.blocks, WORST_CONDITION, pairs=system.all_pairs())
        solution = np.zeros_like(rhs) if guess is None else guess.copy()
        residual = rhs if guess is None else rhs - system.apply(solution)
        norm, previous = float(np.linalg.norm(system.operators.norms(solution))), np.inf
        relative, absolute = goal.tolerance / 2, goal.allowed(norm)
        while True:
            solution += self._correction(system, residual, relative, absolute)
            residual = rhs - system.apply(solution)
            norm = float(np.linalg.norm(system.operators.norms(solution)))
            estimate = self.preconditioner.estimate(residual, norm, 2 * goal.allowed(norm))
            if estimate.error <= 2 * goal.allowed(norm) or estimate.at_round_off:
                return solution
            if estimate.error > 0.9 * previous:
                raise StepFailure(
                    f"the linear solver diverged (its error stalled at {estimate.error / norm:.0e})"
                )
            previous = estimate.error
            relative, absolute = min(goal.allowed(norm) / estimate.error, 0.1), 0.0

    def _correction(
        self, system: CoupledSystem, residual: Array, relative: float, absolute: float
    ) -> Array:
        """Unknowns are scaled so that GMRES's preconditioned norm is the L2 error."""
        layout, roots = system.operators.layout, np.sqrt(system.operators.weights)
        ksp, operator, inverse = self._ksp(system, len(residual))
        operator.function = lambda rows: system.apply(rows / roots)
        inverse.function = lambda rows: self.preconditioner.apply(rows) * roots
        ksp.setTolerances(rtol=relative, atol=max(absolute, 1e-300))
        rhs, result = layout.vector(len(residual)), layout.vector(len(residual))
        rhs.array_w[:] = residual.ravel()
        try:
            ksp.solve(rhs, result)
            correction = operator.rows(result) / roots
        finally:
            # The closures hold this solver, and a cycle through PETSc is never collected.
            operator.function = inverse.function = np.copy
            rhs.destroy()
            result.destroy()
        self._statistics.iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        # A breakdown near round-off leaves a good iterate, which the true residual will show.
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            raise StepFailure(f"the linear solver diverged ({name})")
        return correction

    def _ksp(self, system: CoupledSystem, blocks: int) -> tuple[PETSc.KSP, Shell, Shell]:
        if self._cached is None or self._cached[1].blocks != blocks:
            if self._cached:
                self._cached[0].destroy()
            layout = system.operators.layout
            operator, inverse = Shell(layout, blocks, np.copy), Shell(layout, blocks, np.copy)
            ksp = PETSc.KSP().create(layout.comm)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(operator.matrix())
            ksp.setTolerances(max_it=MAX_ITERATIONS)
            defaults = {"ksp_type": "gmres", "ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
            with petsc_options(defaults, self._options, layout.comm):
                ksp.setFromOptions()
            inverse.precondition(ksp)
            self._cached = ksp, operator, inverse
        return self._cached
