"""Tools to verify a result: exact solutions, norms, projections and convergence studies."""

# ruff: noqa: E402
from dgtime.environment import check_environment

check_environment()

from dgtime.analysis.convergence import Convergence
from dgtime.analysis.energy import fractional_seminorm
from dgtime.analysis.modal import Mode
from dgtime.analysis.norms import Errors, measure_errors, space_time_error
from dgtime.analysis.paper import paper_table
from dgtime.analysis.projections import projected_error, radau_projection, space_time_projection
from dgtime.analysis.study import compare_runs, study_in_time
from dgtime.spatial.projection import ritz_projection
from dgtime.temporal.grid import sigma_double_star, sigma_star

__all__ = [
    "Convergence",
    "Errors",
    "Mode",
    "compare_runs",
    "fractional_seminorm",
    "measure_errors",
    "paper_table",
    "projected_error",
    "radau_projection",
    "ritz_projection",
    "sigma_double_star",
    "sigma_star",
    "space_time_error",
    "space_time_projection",
    "study_in_time",
]
