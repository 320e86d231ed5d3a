"""How wrong each reported number may be, and refinement until it is right."""

from mpi4py import MPI  # noqa: F401
