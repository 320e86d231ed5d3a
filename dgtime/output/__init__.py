"""What a run leaves in its folder: observables, a summary, fields and pictures."""

from mpi4py import MPI  # noqa: F401
