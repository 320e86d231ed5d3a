"""Saving a run between two steps, and continuing it on any number of ranks."""

from mpi4py import MPI  # noqa: F401  (the wheels of DOLFINx and PETSc import only after it)
