"""Several species in a checkpoint, and several machines that write one file."""

import fcntl
import os
from types import SimpleNamespace

import numpy as np
import pytest

from checkpoints.test_checkpoint import SELF, WORLD, Carrier, there_and_back
from dgtime.checkpoints import file as files
from dgtime.spatial.vectors import owned_count
from output.meshes import species_on, unit_mesh


class SpeciesCarrier(Carrier):
    def __init__(self, domain, degrees):
        u = species_on(domain, degrees)
        self.problem = SimpleNamespace(space=u.function_space)
        self.rows = np.outer([1, 0.2, -0.3], u.x.array[: owned_count(u.function_space)])


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("degrees", [(2, 2, 2), (1, 3, 1)], ids=["blocked", "mixed"])
@pytest.mark.parametrize("shape", ["interval", "triangle"])
def test_each_species_returns_to_its_points_on_another_partition(shared_path, shape, degrees):
    there_and_back(lambda comm: SpeciesCarrier(unit_mesh(shape, 4, comm), degrees), shared_path)


def write(path, value, comm=SELF):
    header = {"rows": 1, "blocks": [{"columns": 1}] * comm.size}
    files.write_file(path, header | {"value": value}, [(comm.rank, np.array([[value]]))], comm)


@pytest.mark.parallel([1, 2])
def test_blocks_are_written_in_the_mode_in_which_nfs_keeps_to_their_bytes(shared_path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(fcntl.fcntl(file, fcntl.F_GETFL)))
    write(shared_path / "saved", 1.0, WORLD)
    assert modes[0] & os.O_DSYNC


def test_a_name_that_still_leads_to_the_last_checkpoint_leaves_it_whole(tmp_path, monkeypatch):
    write(path := tmp_path / "saved", 1.0)
    before, open_file = path.read_bytes(), os.open
    monkeypatch.setattr(
        os, "open", lambda name, *a: open_file(str(name).removesuffix(".partial"), *a)
    )
    with pytest.raises(OSError, match="Stale"):
        write(path, 2.0)
    assert path.read_bytes() == before
