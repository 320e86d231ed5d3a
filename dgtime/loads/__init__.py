"""Data that change in time: sources, boundary values, reactions and released amounts."""

from mpi4py import MPI  # noqa: F401  (the wheels of DOLFINx and PETSc import only after it)
