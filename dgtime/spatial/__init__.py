"""Everything that DOLFINx supplies: matrices, loads, projections, boundary data, point values."""

from mpi4py import MPI  # noqa: F401  (DOLFINx's wheel imports only after it)
