"""The coupled system of an interval, and its linear and nonlinear solvers."""

from mpi4py import MPI  # noqa: F401  (the wheels of DOLFINx and PETSc import only after it)
