"""What DOLFINx supplies in space: matrices, projections, facets and point values."""

from mpi4py import MPI  # noqa: F401  (the wheels of DOLFINx and PETSc import only after it)
