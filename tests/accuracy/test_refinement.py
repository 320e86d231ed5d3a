"""`mesh.tolerance` against exact values, with its budget, its mesh file and --resume."""

import signal
from pathlib import Path

import numpy as np
import pytest

from accuracy.support import WITH_EXACT_VALUES, path_of, true_and_stated
from benchmarks.error_sweep import invert
from cli.support import COMM, read_rows, read_summary, read_table, run, write_case
from dgtime.accuracy.levels import Levels
from dgtime.case import load_case
from dgtime.meshes.gathering import gather
from dgtime.meshes.writing import gmsh_text
from dgtime.output.recorder import Recorder
from dgtime.parallel import on_root

REFINED = "mesh.tolerance=1e-4", "output.pictures=false"

LAYERS = """
[mesh]
file = "layers.msh"
tolerance = 1e-3
[equation]
diffusion = [{ order = 0.3, coefficient = { near = 0.02, far = 0.5 } }]
[boundary.inlet]
value = 1
[boundary.rest]
flux = 0
[time]
end = 1
tolerance = 1e-4
[output]
times = [1]
integrals = { beyond = { far = "u", near = "0" } }
released = { out = "inlet" }
pictures = false
"""


def assert_within(name, out):
    true, told, sizes = true_and_stated(name, out)
    assert (true <= 1e-4 * sizes).all() and (told <= 1.001e-4 * sizes).all()
    assert (true <= 3 * told + 1e-10 * sizes).all()
    assert read_summary(out)["warnings"] == []


@pytest.mark.parametrize("name", WITH_EXACT_VALUES)
def test_the_tolerance_is_met(name, tmp_path):
    assert run(path_of(name), tmp_path, *REFINED) == 0
    assert_within(name, tmp_path)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_point_source_takes_few_unknowns_and_its_mesh_can_be_used_again(shared_path):
    first, again = shared_path / "first", shared_path / "again"
    assert run(path_of("mesh_well"), first, *REFINED) == 0
    assert_within("mesh_well", first)
    summary = read_summary(first)
    assert summary["unknowns"] < 6000
    settings = f"mesh.file={first / 'mesh.msh'}", f"mesh.degree={summary['refinement']['degree']}"
    assert run(path_of("mesh_well"), again, *settings, "output.errors=false", REFINED[1]) == 0
    assert read_summary(again)["unknowns"] == summary["unknowns"]
    np.testing.assert_allclose(read_rows(again), read_rows(first), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_uptake_that_saturates_comes_out_right(tmp_path):
    assert run(path_of("michaelis_menten"), tmp_path, *REFINED) == 0
    np.testing.assert_allclose(read_rows(tmp_path)[-1, 1:4], [0.16385, 0.11689, 0.05772], atol=1e-5)


def write_layers(folder, dimension):
    """Two regions that meet at x = 0.25, and a wall that has its name only in the file."""
    box = [f"mesh.lower={[0] * dimension}", f"mesh.upper={[1, 0.25, 0.25][:dimension]}"]
    box += [f"mesh.cells={[4, 1, 1][:dimension]}"]
    mesh = gather(load_case(path_of("units"), box).domain)[0]
    near = mesh.points[mesh.cells][:, :, 0].mean(axis=1) < 0.25
    mesh.regions.clear()
    mesh.regions.update(near=np.flatnonzero(near), far=np.flatnonzero(~near))
    inlet = mesh.boundaries["xmin"]
    mesh.boundaries.clear()
    mesh.boundaries["inlet"] = inlet
    on_root(COMM, lambda: (folder / "layers.msh").write_text(gmsh_text(mesh)))
    return write_case(folder, LAYERS)


def layers(s):
    near, far = (np.sqrt(s**0.7 / kappa) for kappa in (0.02, 0.5))
    ratio = 0.5 * far * np.tanh(0.75 * far) / (0.02 * near)
    cosh, sinh = np.cosh(near / 4), np.sinh(near / 4)
    between = 1 / (s * (cosh + ratio * sinh))
    return [between * np.tanh(0.75 * far) / far, -between * (sinh + ratio * cosh) / near]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dimension", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_regions_and_boundaries_are_kept(dimension, shared_path, capsys):
    assert run(write_layers(shared_path, dimension), shared_path, "mesh.degree=1") == 0
    exact = invert(layers, 1) * 0.25 ** (dimension - 1)
    np.testing.assert_allclose(read_rows(shared_path)[0, 1:], exact, rtol=1e-3)
    assert all(f'"{n}"' in (shared_path / "mesh.msh").read_text() for n in ("near", "far", "inlet"))
    assert COMM.rank or ("outline" in capsys.readouterr().out) == (dimension > 1)


@pytest.mark.slow
def test_curved_quadrilaterals_rely_on_the_degree(tmp_path):
    file = Path(__file__).parents[1] / "meshes/files/disc_quadrilaterals.msh"
    settings = f"mesh.file={file}", "equation.diffusion[0].coefficient=0.005"
    assert run(path_of("units"), tmp_path / "refined", *settings, *REFINED) == 0
    unchecked = "mesh.degree=10", "output.errors=false", REFINED[1]
    assert run(path_of("units"), tmp_path / "fine", *settings, *unchecked) == 0
    np.testing.assert_allclose(read_rows(tmp_path / "refined"), read_rows(tmp_path / "fine"), 1e-4)
    refinement = read_summary(tmp_path / "refined")["refinement"]
    assert refinement["degree"] > 2 and refinement["mesh_file"] is None


def test_a_probe_on_a_point_source_fails_and_keeps_the_other_results(tmp_path, capsys):
    settings = "mesh.tolerance=1e-2", "output.probes.q=[0.7, 0.5]", "mesh.cells=8", REFINED[1]
    assert run(path_of("probe_on_source"), tmp_path, *settings) == 1
    assert "it lies on a point source" in capsys.readouterr().err
    assert read_table(tmp_path / "errors.csv")[1][0, 2] <= 1e-2 * read_rows(tmp_path)[0, 2]
    assert read_summary(tmp_path)["status"] == "failed"


def test_a_spent_budget_keeps_true_errors_and_can_be_raised(tmp_path, capsys):
    case = path_of("mesh_thin_layer")
    assert run(case, tmp_path, *REFINED, "mesh.max_unknowns=50") == 1
    assert "over the budget of 50 unknowns" in capsys.readouterr().err
    true, told, _ = true_and_stated("mesh_thin_layer", tmp_path)
    assert (true <= 1.5 * told).all() and read_summary(tmp_path)["unknowns"] <= 50
    assert run(case, tmp_path, *REFINED, resume=True) == 0
    assert_within("mesh_thin_layer", tmp_path)


def test_fixed_steps_that_are_too_long_are_blamed(tmp_path, capsys):
    assert run(path_of("mesh_front"), tmp_path, *REFINED, "time.steps=6") == 1
    assert "the fixed steps cause that" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("owner", "method", "settings"),
    [(Levels, "solve", REFINED), (Recorder, "record", REFINED), (Levels, "solve", REFINED[1:])],
    ids=["while refining", "in the last run", "while checking"],
)
def test_a_stopped_run_is_resumed(owner, method, settings, shared_path):
    case, out, unbroken = path_of("mesh_thin_layer"), shared_path / "out", shared_path / "unbroken"
    original, calls = getattr(owner, method), []

    def stopping(*arguments):
        calls.append(1)
        if len(calls) == 2 + ("mesh" in settings[0]) * 2 and COMM.rank == COMM.size - 1:
            signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, stopping)
        assert run(case, out, *settings) == 1
    assert read_summary(out)["status"] == "stopped"
    assert run(case, out, *settings, resume=True) == 0
    assert run(case, unbroken, *settings) == 0
    for name in ("observables.csv", "errors.csv"):
        found, expected = (read_table(folder / name)[1] for folder in (out, unbroken))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)


def test_a_damaged_record_of_the_refinement_is_refused(tmp_path, capsys):
    case = path_of("mesh_thin_layer")
    assert run(case, tmp_path, *REFINED, "mesh.max_unknowns=50") == 1
    (tmp_path / "refinement.npz").write_bytes(b"PK")
    assert run(case, tmp_path, *REFINED, resume=True) == 2
    assert "refinement.npz is damaged" in capsys.readouterr().err
