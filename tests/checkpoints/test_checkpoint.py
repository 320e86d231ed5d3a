"""Checkpoints from Python: other partitions, other problems, and damaged files."""

import itertools
import struct
import zlib
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.checkpoints.checkpoint import read_checkpoint, write_checkpoint
from dgtime.checkpoints.state import Signature, State
from dgtime.parallel import on_root
from output.meshes import SHAPES, bent_mesh, unit_mesh

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
FORMAT_1 = Path(__file__).with_name("format_1.dgtime")
GRID = dgtime.Grid.graded(1, 40, 2)


class Carrier:
    """Stands in for a run. Its state is a known function of position."""

    time = 0.5

    def __init__(self, domain, degree=4, family="Lagrange"):
        space = fem.functionspace(domain, (family, degree))
        self.problem = SimpleNamespace(space=space)
        self.owned = space.dofmap.index_map.size_local
        x = space.tabulate_dof_coordinates()[: self.owned]
        self.rows = np.array([np.sin(x @ [1, 2.3, 3.7]), np.exp(x @ [0.3, -1, 2]), x[:, 0]])

    def signature(self):
        return Signature({}, {})

    def state(self):
        vectors = {"two": self.rows[:2], "none": self.rows[:0], "one": self.rows[2:]}
        return State({"step": 7, "length": 6e-61}, vectors)

    def restore(self, state):
        self.restored = state

    def assert_restored(self):
        assert self.restored.values == self.state().values
        for name, rows in self.state().vectors.items():
            np.testing.assert_allclose(self.restored.vectors[name], rows, atol=1e-13, strict=True)


def there_and_back(make, folder):
    """From all ranks to one, and from one to all."""
    shared, alone = make(WORLD), make(SELF)
    write_checkpoint(shared, folder / "from_all")
    on_root(WORLD, lambda: write_checkpoint(alone, folder / "from_one"))
    for carrier, name in [(alone, "from_all"), (shared, "from_one")]:
        assert read_checkpoint(carrier, folder / name) is None
        carrier.assert_restored()


def problem(beta=0.8, kappa=1, height=1, rate=1, cells=8, length=1, comm=WORLD):
    domain = mesh.create_interval(comm, cells, [0, length])
    x = ufl.SpatialCoordinate(domain)[0]
    height, rate = (fem.Constant(domain, float(number)) for number in (height, rate))
    return dgtime.subdiffusion(
        fem.functionspace(domain, ("Lagrange", 2)),
        alpha=0.2,
        beta=beta,
        kappa1=kappa,
        initial=height * x * (1 - x),
        source=lambda t: rate * t * x,
    )


def save_after(count, path, run, extra=None):
    *_, last = itertools.islice(run, count)
    run.save(path, extra)
    return last


@pytest.fixture
def saved(shared_path):
    save_after(25, shared_path / "saved", dgtime.steps(problem(), GRID))
    return shared_path / "saved"


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_values_return_to_their_points_on_another_partition(shared_path, monkeypatch, shape):
    monkeypatch.setattr("dgtime.checkpoints.checkpoint.BLOCK_VALUES", 200)
    make = unit_mesh if shape == "interval" else bent_mesh
    there_and_back(lambda comm: Carrier(make(shape, comm=comm)), shared_path)


@pytest.mark.parallel(2)
def test_refined_mesh_resumes_though_its_cells_are_numbered_by_rank(shared_path):
    def make(comm):
        coarse = unit_mesh("triangle", 3, comm)
        coarse.topology.create_entities(1)
        return Carrier(mesh.refine(coarse)[0])

    there_and_back(make, shared_path)


@pytest.mark.parallel(2)
def test_unknowns_at_one_point_are_told_apart(shared_path):
    def make(comm):
        carrier = Carrier(unit_mesh("triangle", 3, comm), 1, "DG")
        cells = carrier.problem.space.dofmap.list[: carrier.owned // 3]
        carrier.rows[:, cells] += carrier.rows[:, cells].sum(axis=2, keepdims=True)
        return carrier

    there_and_back(make, shared_path)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("schedule", "history", "allowance"),
    [(GRID, "fast", 1e-11), (GRID, "direct", 1e-11), (dgtime.Adaptive(1, 1e-7), "fast", 1e-8)],
    ids=["fixed", "direct", "adaptive"],
)
def test_resumed_run_equals_the_unbroken_one(shared_path, schedule, history, allowance):
    options = {"save_at": [1], "solver": dgtime.Solver(history=history)}
    save_after(3, shared_path / "saved", dgtime.steps(problem(), schedule, **options))
    alone = problem(comm=SELF)
    resumed = dgtime.solve(alone, schedule, resume=shared_path / "saved", **options)
    unbroken = dgtime.solve(alone, schedule, **options)
    np.testing.assert_allclose(resumed(1).x.array, unbroken(1).x.array, rtol=0, atol=allowance)


@pytest.mark.parallel([1, 2])
def test_extra_values_and_functions_come_back(shared_path):
    run = dgtime.steps(problem(), GRID)
    step = next(run)
    u = step(step.end)
    run.save(shared_path / "saved", {"peaks": [1.5, None], "u": u})
    extra = dgtime.steps(run.problem, GRID, resume=shared_path / "saved").extra
    assert extra["peaks"] == [1.5, None]
    assert extra["u"].x.array.tolist() == u.x.array.tolist()
    with pytest.raises(dgtime.InputError, match=r"extra\['x'\] cannot be saved"):
        run.save(shared_path / "saved", {"x": np.ones(3)})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"beta": 0.7}, "0.8, and is now 0.7"),
        ({"kappa": 1.000001}, "another problem"),
        ({"height": 1.000001}, "initial"),
        ({"rate": 1.000001}, "source"),
        ({"cells": 9}, "17 unknowns, and now give 19"),
        ({"length": 1.000001}, "points or cells have changed"),
    ],
    ids=str,
)
def test_another_problem_is_refused(saved, change, cause):
    with pytest.raises(dgtime.InputError, match=cause):
        dgtime.steps(problem(**change), GRID, resume=saved)


def test_another_grid_is_refused(saved):
    with pytest.raises(dgtime.InputError, match="another problem"):
        dgtime.steps(problem(), dgtime.Grid.graded(1, 40, 2.5), resume=saved)


@pytest.mark.slow
def test_every_changed_byte_and_every_cut_is_noticed(tmp_path):
    path, carrier = tmp_path / "saved", Carrier(unit_mesh("interval"), 1)
    write_checkpoint(carrier, path)
    sound = path.read_bytes()
    for at in range(len(sound)):
        for damaged in (sound[:at], sound[:at] + bytes([sound[at] ^ 4]) + sound[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(dgtime.InputError, match="is damaged"):
                read_checkpoint(carrier, path)


def test_newer_format_asks_for_a_newer_release(saved):
    head = b"DGTIMECP" + struct.pack("<IQ", 2, 2) + b"{}"
    saved.write_bytes(head + struct.pack("<I", zlib.crc32(head)))
    with pytest.raises(dgtime.InputError, match=r"has format 2.*newer dgtime"):
        dgtime.steps(problem(), GRID, resume=saved)


@pytest.mark.parallel([1, 2])
def test_bad_paths_fail_on_all_ranks_and_harm_nothing(shared_path):
    carrier, mine = Carrier(unit_mesh("interval")), shared_path / "thesis.tex"
    on_root(WORLD, lambda: mine.write_text("mine"))
    with pytest.raises(dgtime.InputError, match="is not a checkpoint"):
        write_checkpoint(carrier, mine)
    assert mine.read_text() == "mine"
    with pytest.raises(FileNotFoundError):
        write_checkpoint(carrier, shared_path / "no" / "folder")
    with pytest.raises(dgtime.InputError, match="cannot be read"):
        read_checkpoint(carrier, shared_path / "missing")


@pytest.mark.parallel([1, 2])
def test_checkpoint_of_format_1_still_resumes():
    """Users keep such files. Never write this one anew: a change of the state needs a reader.

    It is `save_after(25, FORMAT_1, dgtime.steps(problem(), GRID))`, on two ranks.
    """
    run = dgtime.steps(problem(), GRID, resume=FORMAT_1)
    assert run.time == GRID.nodes[25]
    *_, last = run
    expected = dgtime.solve(run.problem, GRID)(1)
    np.testing.assert_allclose(last(1).x.array, expected.x.array, rtol=0, atol=1e-9)
