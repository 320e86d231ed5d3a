"""A model's later runs, against a new model that takes the same steps with a direct solver."""

import numpy as np
import pytest
from dolfinx import fem

from case.support import write
from dgtime import Model
from dgtime.solvers.galerkin import SubspaceSolver
from dgtime.solvers.subspace import CAPACITY_WITH_MODES
from dgtime.stepping.reduced import ReducedScheme

PLATE = """
[parameters]
gamma = 0.5
kappa = 1
leak = 1
start = 1
wall = 0
feed = 0
at = 0.3
[mesh]
lower = [0, 0]
upper = [1, 1]
cells = [12, 12]
[equation]
diffusion = [{ order = "gamma", coefficient = "kappa*(1 + x)" }]
initial = "start"
point_sources = [{ at = ["at", 0.6], rate = "feed*exp(-t)" }]
[boundary.xmin]
value = "wall*(1 - exp(-3*t))"
[boundary.xmax]
transfer = "leak"
ambient = "wall"
[boundary.rest]
flux = 0
[time]
end = 1
tolerance = 1e-5
[output]
times = [0, 0.01, 0.02, 0.03, 0.1, 1]
probes = { inside = [0.4, 0.45] }
integrals = { mass = "u", square = "u^2" }
released = { left = "xmin", right = "xmax" }
"""
SOLVES = 1e-7  # a hundredth of the tolerance


@pytest.fixture
def plate(shared_path):
    return write(shared_path / "plate.toml", PLATE)


def calls(monkeypatch, owner, name):
    """A list that gains the first argument of each call."""
    heard, original = [], getattr(owner, name)

    def counted(*arguments, **keywords):
        heard.append(arguments[0])
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return heard


def assert_right(results, path, overrides=()):
    reference = Model(path, [*overrides, "solver.linear=direct"])
    expected = reference.run(results.parameters, steps_of=results)
    for name, values in expected.items():
        assert results[name] == pytest.approx(values, abs=SOLVES * max(abs(values).max(), 1)), name


@pytest.mark.parallel([1, 2])
def test_other_orders_and_coefficients_need_no_full_solve_and_no_compile(plate, monkeypatch):
    model = Model(plate, ["boundary.xmax.flux=0"])
    compiled = calls(monkeypatch, fem, "form")
    model.run({"gamma": 0.3}, tolerance=1e-6)
    known = {form.signature() for form in compiled}
    full = calls(monkeypatch, SubspaceSolver, "solve")
    results = model.run({"gamma": 0.6, "kappa": 3.7})
    assert not full
    assert {form.signature() for form in compiled} == known != set()
    assert results.statistics.factorisations == 0
    assert results["mass"] + results["left"] + results["right"] == pytest.approx(1, abs=1e-12)
    assert_right(results, plate, ["boundary.xmax.flux=0"])


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_subspace_grows_to_hold_new_data(plate, monkeypatch):
    model = Model(plate, ["time.tolerance=1e-4"])
    model.run()
    enlarged = calls(monkeypatch, ReducedScheme, "_in_full")
    new = {"wall": 2, "feed": 1, "leak": 1.5, "start": 0.3}
    first = model.run(new)
    assert enlarged
    enlarged.clear()
    again = model.run(new)
    assert not enlarged
    assert_right(first, plate)
    assert_right(again, plate)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_run_goes_on_in_full_when_the_subspace_overflows(plate, monkeypatch):
    late = ["equation.point_sources[0].rate=where(t > 0.05, feed, 0)"]
    model, left = Model(plate, late), calls(monkeypatch, ReducedScheme, "_leave")
    for at in np.linspace(0.1, 0.9, CAPACITY_WITH_MODES // 4):
        results = model.run({"feed": 1, "at": at})
        if left:
            break
    assert left
    assert_right(results, plate, late)
    assert_right(model.run({"gamma": 0.2}), plate, late)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["equation.storage=[{order='1.2 + gamma/2'}]", "equation.initial_rate=feed"],
        ["equation.advection=[{order=0, velocity=['leak', 0]}]"],
        ["equation.source=feed*u*(1 - u)"],
    ],
    ids=["diffusion", "wave", "drift", "reaction"],
)
def test_no_run_depends_on_those_before_it(plate, overrides):
    overrides = [*overrides, "mesh.cells=[5, 5]"]
    model, random = Model(plate, overrides), np.random.default_rng(0)
    parameters = {}
    for _ in range(4):
        for name in random.choice(list(model.parameters), 3):
            parameters[str(name)] = random.choice([0, *random.uniform(0.05, 0.9, 3)])
        results = model.run(parameters)
    assert_right(results, plate, overrides)
