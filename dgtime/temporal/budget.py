"""The error budget: the share of a run's tolerance that each of its parts may use."""

from dataclasses import dataclass

from dgtime.temporal.grid import Adaptive, Grid

ROUND_OFF = 1e-14
CLOSEST_SOLVE = 1e-15
# A rough solve, such as the preview of a run, needs its load only this much closer than itself.
LOAD_BELOW_SOLVE = 30
# However short a step is, its solve gets this share: the errors of so many do not all add up.
LEAST_STEP_SHARE = 0.01


@dataclass(frozen=True)
class Budget:
    """Relative errors. The defaults are a fixed grid's: near round-off, so only the grid errs."""

    step: float = 0.0  # one step's error, as it arrives at an output time
    history: float = ROUND_OFF  # the kernel, as a sum of exponentials
    load: float | None = None  # quadrature in time of a load that does not split
    factor_solve: float = 1e-12  # a linear solve with a factor
    multigrid_solve: float = 1e-12
    iteration: float = 1e-12  # the solution of a step's nonlinear equations

    @classmethod
    def of(cls, schedule: Grid | Adaptive) -> "Budget":
        if isinstance(schedule, Grid):
            return cls()
        tolerance = schedule.tolerance
        return cls(
            step=0.6 * tolerance,
            # A kernel's error grows with t/τ, since the history cancels most of the own block.
            history=min(max(tolerance / 1000, 1e-15), 1e-8),
            load=tolerance / 10,
            # A solve's error spreads to where u is tiny, and a weight such as x² magnifies it
            # there. So it is made negligible, unless that takes multigrid cycles.
            factor_solve=max(tolerance / 1000, min(0.15 * tolerance, 1e-12)),
            multigrid_solve=0.15 * tolerance,
            # An iteration stops short on the same side in every step, so its errors add up.
            iteration=tolerance / 10,
        )

    def load_beside(self, solve: float) -> float:
        """The error allowed in the load of a solve that may itself err by `solve`."""
        return solve / LOAD_BELOW_SOLVE


def step_share(allowed: float, length: float, elapsed: float) -> float:
    """The errors of many equal steps add up, so each gets its share of the time elapsed."""
    return max(allowed * max(length / elapsed, LEAST_STEP_SHARE), CLOSEST_SOLVE)
