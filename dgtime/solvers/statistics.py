"""What a run cost."""

from dataclasses import dataclass


@dataclass
class Statistics:
    """`solves` counts solves with a factor and multigrid cycles, `iterations` those of GMRES."""

    unknowns: int = 0
    steps: int = 0
    rejected_steps: int = 0
    time_unknowns: int = 0
    solves: int = 0
    factorisations: int = 0
    iterations: int = 0
    newton_iterations: int = 0
    error_estimate: float | None = None
    seconds: float = 0.0
