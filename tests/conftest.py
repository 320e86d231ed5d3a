"""Fixtures for every test. `multirank.py` implements the marker `parallel`."""

import os

# These are read when BLAS and MPI load, so they precede the imports.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ.setdefault("MPLBACKEND", "Agg")

from pathlib import Path

from mpi4py import MPI

import pytest

import multirank


def pytest_configure(config):
    multirank.register(config)


@pytest.fixture(autouse=True)
def ranks(request):
    """The number of ranks that run this test."""
    return getattr(request, "param", 1)


@pytest.fixture
def shared_path(tmp_path_factory):
    """A new temporary folder, the same on all ranks."""
    comm = MPI.COMM_WORLD
    folder = str(tmp_path_factory.mktemp("shared")) if comm.rank == 0 else None
    return Path(comm.bcast(folder))


@pytest.fixture(scope="session")
def mpirun():
    """`mpirun(ranks, *argv)` is the command that runs argv on that many ranks."""
    return multirank.command
