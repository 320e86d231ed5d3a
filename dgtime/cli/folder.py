"""The folder of a command's results."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from dgtime.cli.console import say
from dgtime.output.folder import claim_folder


@contextmanager
def results_folder(folder: Path, names: Sequence[str]) -> Iterator[None]:
    """Make room for these files, say where earlier ones went, and keep other runs out."""
    with claim_folder(folder, names, MPI.COMM_WORLD) as aside:
        if aside:
            say(f"Moved the earlier results to {aside}")
        yield
