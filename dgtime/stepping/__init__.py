"""The march in time: the scheme on one interval, and a run from interval to interval."""

from mpi4py import MPI  # noqa: F401  (the wheels of DOLFINx and PETSc import only after it)
