"""Whether a mesh can fit in the memory allowed, before it is built."""

import logging
import math
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import basix

from dgtime.errors import InputError
from dgtime.meshes.domain import CELLS_IN_A_CUBE

# The cheapest run, one step of degree 0, was measured on each shape at low degrees. It took
# 1.2 to 2.2 times the bytes that these give, so a mesh that they refuse cannot be solved on.
BYTES_PER_CELL, BYTES_PER_UNKNOWN, BYTES_PER_MATRIX_ENTRY = 180, 250, 45
SURELY_FITS = 50e6  # bytes, for which the system is not asked
SLOW_TO_BUILD = 500_000  # cells a rank
PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")

log = logging.getLogger(__name__)


def check_memory(
    key: str, cells: int, shape: str, degree: int, comm: MPI.Comm, species: int = 1
) -> None:
    """Refuses what plainly cannot fit; `key` says where the size comes from. Collective."""
    needed = least_bytes(cells, shape, degree, species)
    if needed < SURELY_FITS:
        return
    machines = comm.allgather(MPI.Get_processor_name())
    allowed, cause = min(comm.allgather(allowance(machines.count(machines[comm.rank]))))
    if needed > allowed * comm.size:
        raise InputError(
            f"{key} gives {cells:,} cells, which at mesh.degree = {degree} need at least"
            f" {needed / 1e9:.3g} GB of memory, but {cause} leaves {allowed * comm.size / 1e9:.3g}"
            " GB. Use fewer cells, a lower degree, or more memory."
        )
    if cells >= SLOW_TO_BUILD * comm.size:
        log.info("Setting up %s cells", f"{cells:,}")


def least_bytes(cells: int, shape: str, degree: int, species: int = 1) -> float:
    topology = basix.topology(basix.CellType[shape])
    dimension = len(topology) - 1
    own, shared = (
        math.comb(degree + d, d) if shape in CELLS_IN_A_CUBE else (degree + 1) ** d
        for d in (dimension, dimension - 1)
    )
    # Each pair of a cell's unknowns is an entry, and two cells share those of a facet.
    entries = max(own**2 - len(topology[-2]) * shared**2 / 2, 0)
    unknowns = species * degree**dimension / CELLS_IN_A_CUBE.get(shape, 1)
    return cells * (
        BYTES_PER_CELL + BYTES_PER_UNKNOWN * unknowns + BYTES_PER_MATRIX_ENTRY * entries
    )


def allowance(ranks_here: int) -> tuple[float, str]:
    """The bytes that this rank may still take, and what sets that limit."""
    own, machine = _sizes(PROC / "self/status"), _sizes(PROC / "meminfo")
    limits = [(math.inf, "")]
    for kind, used, flag in (
        (resource.RLIMIT_AS, "VmSize", "-v"),
        (resource.RLIMIT_DATA, "VmData", "-d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append((max(limit - own.get(used, 0), 0), f"the limit `ulimit {flag}`"))
    if "MemTotal" in machine:
        limits.append(((machine["MemTotal"] + machine["SwapTotal"]) / ranks_here, "the machine"))
    for limit in _cgroup_limits(machine.get("SwapTotal", 0)):
        limits.append((limit / ranks_here, "the limit of the container or the job (its cgroup)"))
    return min(limits)


def _sizes(file: Path) -> dict[str, int]:
    """The entries "name: 12 kB", in bytes. Other systems than Linux have none."""
    with suppress(OSError):
        rows = [line.split() for line in file.read_text(errors="replace").splitlines()]
        return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[2:] == ["kB"]}
    return {}


def _cgroup_limits(swap: int) -> Iterator[int]:
    """Of this process's group and those above it, in versions 2 and 1, with the swap allowed."""

    def number(file: Path) -> int | None:
        with suppress(OSError, ValueError):  # it may say "max"
            return int(file.read_text())
        return None

    with suppress(OSError):
        for line in (PROC / "self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for path in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                if not controllers and (limit := number(CGROUPS / path / "memory.max")):
                    most = number(CGROUPS / path / "memory.swap.max")
                    yield limit + (swap if most is None else min(swap, most))
                elif "memory" in controllers.split(","):
                    folder = CGROUPS / "memory" / path
                    if limit := number(folder / "memory.limit_in_bytes"):
                        yield limit + swap
                    if limit := number(folder / "memory.memsw.limit_in_bytes"):
                        yield limit
