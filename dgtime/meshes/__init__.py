"""Boxes and mesh files as distributed meshes with named regions and boundaries."""

from mpi4py import MPI  # noqa: F401  (the wheels of DOLFINx and PETSc import only after it)
