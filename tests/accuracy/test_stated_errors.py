"""The stated errors against the true ones."""

import numpy as np
import pytest
from scipy import special

from accuracy.support import WITH_EXACT_VALUES, path_of, true_and_stated
from benchmarks import error_sweep
from cli.support import read_rows, read_summary, read_table, run, write_case
from dgtime.accuracy.levels import Levels

NO_PICTURES = "output.pictures=false"
slow = pytest.mark.slow

CLOSED = """
[mesh]
lower = [0]
upper = [1]
cells = 20
[equation]
diffusion = [{ order = 0.3 }]
[boundary.rest]
flux = 0
[time]
end = 1
[output]
times = [1]
integrals = { mass = "u" }
pictures = false
"""
SQUARE = "mesh.lower=[0, 0]", "mesh.upper=[1, 1]", "mesh.cells=6"


def stated(out):
    return read_table(out / "errors.csv")[1][:, 1:]


@pytest.mark.parametrize("name", [*WITH_EXACT_VALUES, "mesh_well"])
def test_a_wrong_number_has_its_error_and_a_warning(name, tmp_path):
    assert run(path_of(name), tmp_path, NO_PICTURES) == 0
    true, told, sizes = true_and_stated(name, tmp_path)
    assert (true <= 1.5 * told).all() and (told <= 3 * true).all()
    warned = any("mesh.tolerance" in warning for warning in read_summary(tmp_path)["warnings"])
    assert warned == (true > 0.01 * sizes).any()


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["thin_barrier", "mesh_well"])
def test_errors_on_two_ranks(name, shared_path):
    assert run(path_of(name), shared_path, NO_PICTURES) == 0
    true, told, _ = true_and_stated(name, shared_path)
    np.testing.assert_allclose(told, true, rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "mass"),
    [
        (["equation.initial=max(0, 1 - abs(x - 0.512)/1e-4)*1e4"], 1),
        (["equation.initial=1 + 1e6*2^(-((x - 0.512)/1e-6)^2)"], 1 + (np.pi / np.log(2)) ** 0.5),
        (["equation.initial=1/sqrt(x)"], 2),
        (["equation.initial=1", "output.integrals.mass=where(0.511 < x < 0.512, u, 0)"], 1e-3),
        ([*SQUARE, "boundary.xmin.flux=where(0.512 < y < 0.514, 500, 0)"], 1),
        ([*SQUARE, "mesh.shape=quadrilateral", "equation.initial=where(x < 0.43, 1, 0)"], 0.43),
    ],
    ids=["hat", "power", "singular", "window", "patch of a wall", "quadrilaterals"],
)
def test_data_that_the_cells_hide_are_seen(settings, mass, tmp_path):
    assert run(write_case(tmp_path, CLOSED), tmp_path, *settings) == 0
    true = abs(read_rows(tmp_path)[0, 1] - mass)
    assert true > 1e-3 * mass
    assert stated(tmp_path)[0, 0] == pytest.approx(true, rel=0.3)


def test_a_source_that_is_missed_altogether_is_off_by_100_percent(tmp_path):
    assert run(path_of("narrow_source"), tmp_path, NO_PICTURES) == 0
    assert '"mass" (100%)' in read_summary(tmp_path)["warnings"][0]


def test_a_column_that_is_zero_by_symmetry_gets_no_warning(tmp_path):
    assert run(write_case(tmp_path, CLOSED), tmp_path, "equation.initial=cos(pi*x)") == 0
    assert stated(tmp_path).max() < 1e-12
    assert read_summary(tmp_path)["warnings"] == []


@pytest.mark.parametrize(
    ("settings", "leader"),
    [
        (["mesh.cells=200", "time.tolerance=1e-2"], "steps"),
        (["mesh.cells=200", "time.steps=4", "output.errors=true"], "steps"),
        (["mesh.cells=4", "time.tolerance=1e-7"], "mesh"),
    ],
)
@pytest.mark.parametrize("count", [2, 10])
def test_the_leading_cause_is_named(settings, leader, count, tmp_path, capsys):
    times = np.linspace(1, 0.1, count)[::-1]
    wall = "boundary.xmin.value=1", f"output.times={times.tolist()}"
    assert run(write_case(tmp_path, CLOSED), tmp_path, *wall, *settings) == 0
    exact = [error_sweep.invert(lambda s: [np.tanh(s**0.35) / s**1.35], t) for t in times]
    true = abs(read_rows(tmp_path)[:, 1:] - exact).max()
    assert true / 1.5 <= stated(tmp_path).max() <= 4 * true
    assert f"mostly from the {leader}" in capsys.readouterr().out


@pytest.mark.parallel([1, 2])
def test_one_finer_run_is_enough_for_a_small_error_that_falls_slowly(shared_path, monkeypatch):
    solved, solve = [], Levels.solve
    monkeypatch.setattr(Levels, "solve", lambda *given: solved.append(1) or solve(*given))
    times = np.linspace(0.1, 1, 10)
    layer = "equation.diffusion=[{order = 0, coefficient = 1e-12}]", "boundary.xmin.value=0"
    settings = *layer, "equation.initial=1", "mesh.cells=200", f"output.times={times.tolist()}"
    assert run(write_case(shared_path, CLOSED), shared_path, *settings) == 0
    true = abs(read_rows(shared_path)[:, 1] - (1 - 2e-6 * np.sqrt(times / np.pi)))
    np.testing.assert_allclose(stated(shared_path)[:, 0], true, rtol=0.1)
    assert len(solved) == 1


def test_species_have_an_error_each(tmp_path):
    text = CLOSED.replace("[equation]", "[species.a]").replace("[boundary", "[species.a.boundary")
    settings = [
        "species.a={diffusion = [{order = 0, coefficient = 1e-3}], boundary.xmin.value = 1}",
        'species.b={source = "a"}',
        "output.integrals={}",
        "output.probes={p = 0.01}",
    ]
    assert run(write_case(tmp_path, text), tmp_path, *settings) == 0
    z = 0.01 / (2 * 1e-3**0.5)
    exact = special.erfc(z), (1 + 2 * z**2) * special.erfc(z) - 2 * z * np.exp(-(z**2)) / np.pi**0.5
    np.testing.assert_allclose(stated(tmp_path), abs(read_rows(tmp_path)[:, 1:] - exact), rtol=0.5)


def test_the_inversion_gives_a_known_function():
    found = error_sweep.invert(lambda s: [np.exp(-np.sqrt(s)) / s], 0.3)
    assert found == pytest.approx(special.erfc(0.5 / 0.3**0.5), abs=1e-11)


@pytest.mark.parametrize(
    "seed", [*range(6), 12, *(pytest.param(n, marks=slow) for n in (14, 61, 63))]
)
def test_a_sample_of_the_sweep(seed):
    true, told = error_sweep.measure(seed)
    assert (true <= 3 * told).all() and (told <= 30 * true).all()
