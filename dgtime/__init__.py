"""Time-stepping discontinuous Galerkin for time-fractional diffusion, on DOLFINx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dgtime.errors import InputError, SolveError

if TYPE_CHECKING:
    from dgtime.accuracy.problems import solve_with_errors
    from dgtime.expressions.tables import Table
    from dgtime.fitting.fit import fit
    from dgtime.model.model import Model
    from dgtime.model.results import Results
    from dgtime.problem import Dirichlet, PointSource, Problem, subdiffusion
    from dgtime.stepping.settings import Solver
    from dgtime.stepping.solution import Solution, solve, steps
    from dgtime.temporal.grid import Adaptive, Grid
    from dgtime.temporal.symbols import Symbol
    from dgtime.terms import Caputo, RiemannLiouville

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Caputo",
    "Dirichlet",
    "Grid",
    "InputError",
    "Model",
    "PointSource",
    "Problem",
    "Results",
    "RiemannLiouville",
    "Solution",
    "SolveError",
    "Solver",
    "Symbol",
    "Table",
    "fit",
    "solve",
    "solve_with_errors",
    "steps",
    "subdiffusion",
]

# The modules that hold those names, the lightest first.
_HOMES = (
    "temporal.grid",
    "temporal.symbols",
    "terms",
    "expressions.tables",
    "problem",
    "stepping.settings",
    "stepping.solution",
    "accuracy.problems",
    "model.model",
    "fitting.fit",
)


def __getattr__(name: str) -> Any:
    """Import on first use, so that `dgtime --help` needs neither DOLFINx nor MPI."""
    if name not in __all__:
        raise AttributeError(f"module 'dgtime' has no attribute {name!r}")
    import_module("dgtime.environment").check_environment()
    homes = (import_module(f"dgtime.{home}") for home in _HOMES)
    globals()[name] = next(vars(home)[name] for home in homes if name in vars(home))
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
