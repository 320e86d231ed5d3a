"""A mesh that cannot fit is refused before it is built."""

import resource
import subprocess
import sys

import pytest
from dolfinx import fem

from case.support import COMM, ROD, SQUARE, load, on_file, refusal
from dgtime.meshes import memory
from output.meshes import SHAPES, unit_mesh

MEMINFO = "MemTotal: 8000000 kB\nSwapTotal: 0 kB\nHugePages_Total: 0\n"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out files in place of /proc and /sys/fs/cgroup."""
    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(resource, "getrlimit", lambda _: [resource.RLIM_INFINITY] * 2)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return lay_out


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/job/step", {"job/memory.max": "4000\n", "job/step/memory.max": "max\n"}, 4000),
        ("0::/elsewhere", {"memory.max": "6000\n"}, 6000),
        ("3:cpu:/a\n2:memory:/job", {"memory/job/memory.limit_in_bytes": "2000\n"}, 2000),
        ("0::/", {"memory.max": "max\n"}, 8_192_000_000),
    ],
)
def test_ranks_share_the_tightest_limit_of_their_machine(system, group, files, expected):
    system({"proc/meminfo": MEMINFO, "proc/self/cgroup": group})
    system({f"cgroup/{name}": text for name, text in files.items()})
    assert memory.allowance(ranks_here=4)[0] == expected / 4


def test_a_system_that_tells_nothing_refuses_nothing(system):
    assert memory.allowance(1)[0] == float("inf")


@pytest.mark.parallel([1, 2])
def test_boxes_and_refined_files_are_refused_on_every_rank(shared_path, system):
    if COMM.rank == 0:
        system({"proc/meminfo": MEMINFO})
    message = refusal(shared_path, *SQUARE, "mesh.cells=2000")
    assert message.startswith("mesh.cells gives 8,000,000 cells")
    assert "the machine leaves 8.19 GB" in message
    message = refusal(shared_path, on_file("plate_41_text.msh"), "mesh.refinements=9")
    assert message.startswith("mesh.refinements gives 7,340,032 cells")
    load(shared_path, *SQUARE)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_estimate_counts_no_more_than_the_matrix_has(monkeypatch, shape, degree):
    monkeypatch.setattr(memory, "BYTES_PER_CELL", 0)
    monkeypatch.setattr(memory, "BYTES_PER_UNKNOWN", 0)
    cells = fem.functionspace(unit_mesh(shape, 3), ("Lagrange", degree)).dofmap.list
    entries = len({(i, j) for dofs in cells.tolist() for i in dofs for j in dofs})
    counted = memory.least_bytes(len(cells), shape, degree) / memory.BYTES_PER_MATRIX_ENTRY
    assert counted <= entries
    assert counted >= entries / 2 or degree == 1  # where cells share most entries along edges


@pytest.mark.slow
def test_nine_million_cells_are_refused_under_a_cap_of_4_gb(tmp_path):
    (tmp_path / "case.toml").write_text(ROD)
    settings = [*SQUARE, "mesh.cells=2122", "mesh.degree=1"]
    command = [sys.executable, "-m", "dgtime", "run", str(tmp_path / "case.toml")]
    command += ["--out", str(tmp_path / "out"), *(f"--set={setting}" for setting in settings)]
    capped = ["sh", "-c", 'ulimit -v 4000000 && exec "$@"', "sh", *command]
    result = subprocess.run(capped, capture_output=True, text=True, timeout=120, check=False)
    assert result.returncode == 2
    assert "9,005,768 cells" in result.stderr
    assert "ulimit -v" in result.stderr
