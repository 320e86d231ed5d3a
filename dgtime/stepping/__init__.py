"""The march in time: the coupled system of an interval, its solvers, and step control."""

from mpi4py import MPI  # noqa: F401  (petsc4py's wheel imports only after it)
