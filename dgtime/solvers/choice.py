"""Which linear solver a run gets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dgtime.solvers.band import Band
from dgtime.solvers.banded import BandedSolver, coupled_work
from dgtime.solvers.direct import DirectSolver
from dgtime.solvers.galerkin import SubspaceSolver
from dgtime.solvers.krylov import KrylovSolver
from dgtime.solvers.preconditioner import Preconditioner
from dgtime.solvers.shared_basis import subspace_for
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import LinearSolver
from dgtime.spatial.operators import Operators
from dgtime.spatial.options import with_environment
from dgtime.spatial.solvers import reserve_blas_buffers
from dgtime.temporal.legendre import Array

# The most operations for an interval's banded factor. Diffusion alone needs so few vectors that
# the subspace soon wins. With drift or growth, the rival is GMRES.
MOST_BAND_WORK, MOST_BAND_WORK_IF_DISSIPATIVE = 1e10, 1e8
TYPICAL_DEGREE = 8


def linear_solver(
    kind: str,
    options: Mapping[str, Any],
    operators: Operators,
    fixed: np.ndarray,
    longest: Array,
    statistics: Statistics,
) -> LinearSolver:
    """The solver for `Solver.linear`. `longest` holds the blocks of the longest step expected."""
    options = with_environment(options)
    own = [key for key in options if not key.startswith("snes_")]
    if kind == "auto" and not own and (band := _narrow_band(operators, fixed)):
        return BandedSolver(operators, band, statistics)
    reserve_blas_buffers()
    if kind == "direct":
        return DirectSolver(options, statistics)
    preconditioner = Preconditioner(operators, fixed, options, longest, statistics)
    krylov = KrylovSolver(preconditioner, options, statistics)
    if kind == "krylov" or any(key.startswith("ksp_") for key in own):
        return krylov
    return SubspaceSolver(subspace_for(operators, fixed), krylov)


def _narrow_band(operators: Operators, fixed: np.ndarray) -> Band | None:
    limit = MOST_BAND_WORK_IF_DISSIPATIVE if operators.dissipative else MOST_BAND_WORK
    count = TYPICAL_DEGREE + 1
    if operators.dimension > 1 or 8 * operators.layout.size * count**3 > limit:
        return None
    band = Band(operators, fixed)
    return band if coupled_work(band, count) <= limit else None
