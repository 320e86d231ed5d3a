import pickle

from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import erfcx

from case.support import write
from dgtime import InputError, Model, SolveError

# With order = 1/2, u = erfcx(kappa (π/L)² √t) sin(πx/L).
ROD = """
[parameters]
order = 0.5
kappa = 1
L = "2*half"
half = 0.5
at = 0.5
[mesh]
lower = [0]
upper = ["L"]
cells = [32]
[equation]
storage = [{ order = "order" }]
diffusion = [{ order = 0, coefficient = "kappa" }]
initial = "sin(pi*x/L)"
[time]
end = 1
tolerance = 1e-7
[output]
times = [0.5, 1]
probes = { middle = ["at*L"] }
integrals = { mass = "u" }
released = { lost = "rest" }
"""


@pytest.fixture
def rod(shared_path):
    return write(shared_path / "rod.toml", ROD)


def middle(times, kappa=1, length=1):
    return erfcx(kappa * (np.pi / length) ** 2 * np.sqrt(times))


@pytest.mark.parallel([1, 2])
def test_runs_follow_the_parameters_and_write_no_files(rod):
    model = Model(rod)
    assert (model.names, model.unknowns) == (["middle", "mass", "lost"], 65)
    assert model.run({"kappa": 0.1})["middle"] == pytest.approx(middle([0.5, 1], 0.1), abs=1e-6)
    aside = model.run({"at": 0.25, "order": 1}, [0.1])
    assert aside["middle"] == pytest.approx(np.exp(-0.1 * np.pi**2) / np.sqrt(2), abs=1e-6)
    own = model.run()
    assert own.times.tolist() == [0.5, 1]
    assert own["middle"] == pytest.approx(middle(own.times), abs=1e-6)
    assert own.parameters == model.parameters
    assert list(rod.parent.iterdir()) == [rod]


def test_times_may_repeat_come_in_any_order_and_pass_the_end(rod):
    times = [30, 0, 0.01, 30, 2]
    results = Model(rod).run({"kappa": np.float32(0.25)}, times)
    assert results.times.tolist() == times
    assert results["middle"] == pytest.approx(middle(times, 0.25), abs=1e-6)


def test_many_times_take_few_more_steps(rod):
    model = Model(rod)
    few, many = (model.run(times=np.geomspace(0.01, 1, count)) for count in (10, 1000))
    assert many.statistics.steps <= few.statistics.steps + 3
    assert many["middle"] == pytest.approx(middle(many.times), abs=1e-6)


def test_a_fixed_grid_reaches_the_last_time(rod):
    model = Model(rod, {"time.steps": 40, "time.grading": 4, "time.degree": np.int64(3)})
    assert model.run(times=[4])["middle"] == pytest.approx(middle([4]), abs=1e-5)
    with pytest.raises(InputError, match=r"times go up to 4, but time\.nodes ends at 1"):
        Model(rod, "time.nodes=[0, 1]").run(times=[4])


@pytest.mark.parallel([1, 2])
def test_a_parameter_of_the_mesh_is_known_and_builds_it_anew(rod):
    model = Model(rod)
    assert model.mesh_parameters == {"L", "half"}
    for half in (1.5, 1.5, 0.5):
        results = model.run({"half": half})
        assert results["middle"] == pytest.approx(middle(results.times, 1, 2 * half), abs=1e-6)


def test_the_same_steps_give_a_derivative_despite_a_loose_tolerance(rod):
    model, times, step = Model(rod), np.array([0.01, 0.3, 1]), 1e-6
    base = model.run(times=times, tolerance=1e-4)
    moved = model.run({"kappa": 1 + step}, times, tolerance=1e-4, steps_of=base)
    z = np.pi**2 * np.sqrt(times)
    exact = z * (2 * z * erfcx(z) - 2 / np.sqrt(np.pi))
    assert (moved["middle"] - base["middle"]) / step == pytest.approx(exact, abs=1e-3)
    assert moved.statistics.rejected_steps == 0
    assert base.statistics.time_unknowns < model.run(times=times).statistics.time_unknowns


def test_errors_cover_the_distance_from_the_exact_solution(rod):
    model = Model(rod, ["mesh.cells=[3]"])
    results = model.run({"kappa": 0.3}, [1, 0.1], errors=True)
    distance = abs(results["middle"] - middle(results.times, 0.3))
    assert np.all(distance <= results.errors["middle"])
    assert np.all(results.errors["middle"] <= 10 * distance)
    assert model.run().errors is None


def test_mesh_tolerance_is_met_and_the_same_steps_keep_that_mesh(rod):
    model = Model(rod, {"mesh.cells": 2, "mesh.tolerance": 1e-5, "time.tolerance": 1e-3})
    base = model.run({"kappa": 0.3}, errors=True)
    exact = middle(base.times, 0.3)
    assert base["middle"] == pytest.approx(exact, abs=1e-5 * exact.max())
    assert base.errors["middle"].max() <= 1e-5 * exact.max()
    moved = model.run({"kappa": 0.3 + 1e-7}, steps_of=base)
    expected = middle(base.times, 0.3 + 1e-7) - exact
    assert moved["middle"] - base["middle"] == pytest.approx(expected, rel=1e-3)
    assert model.run(_refine=False)["middle"] == pytest.approx(middle(base.times), abs=1e-5)
    with pytest.raises(InputError, match="parameters of the mesh must stay"):
        model.run({"half": 1}, steps_of=base)
    model.run()
    with pytest.raises(InputError, match="must be the latest run"):
        model.run(steps_of=base)


@pytest.mark.parallel([2])
def test_each_rank_may_run_a_model_of_its_own(rod):
    kappa = 1 + MPI.COMM_WORLD.rank
    results = Model(rod, comm=MPI.COMM_SELF).run({"kappa": kappa})
    for rank, other in enumerate(MPI.COMM_WORLD.allgather(results)):
        assert other["middle"] == pytest.approx(middle(other.times, 1 + rank), abs=1e-6)


def test_results_are_a_mapping_that_can_be_stored(rod):
    results = pickle.loads(pickle.dumps(Model(rod).run()))
    assert list(dict(results)) == ["middle", "mass", "lost"]
    assert "centre" not in results
    with pytest.raises(KeyError, match='Did you mean "middle"'):
        results["midle"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"kapa": 1}}, 'no parameter "kapa". Did you mean "kappa"'),
        ({"parameters": {"kappa": -1}}, r"coefficient is .*must not be negative"),
        ({"parameters": {"kappa": np.nan}}, "parameters.kappa is nan"),
        ({"parameters": {"at": 2}}, "outside the mesh"),
        ({"parameters": [0.1, 1]}, "parameters must be a dict"),
        ({"times": [1, -1]}, r"times\[1\] is -1"),
        ({"times": [np.nan]}, r"times\[0\] is nan"),
        ({"times": []}, "must list from 1"),
        ({"times": "soon"}, "must be a list of numbers"),
        ({"tolerance": 2}, "tolerance is 2"),
        ({"steps_of": 3}, "steps_of must be"),
    ],
)
def test_a_refused_run_names_its_cause_and_leaves_the_model_usable(rod, arguments, message):
    model = Model(rod)
    with pytest.raises(InputError, match=message):
        model.run(**arguments)
    assert model.run()["middle"] == pytest.approx(middle([0.5, 1]), abs=1e-6)


def test_a_run_that_is_abandoned_leaves_the_model_usable(rod):
    def abandon(steps):
        if steps == 2:
            raise SolveError("enough")

    model = Model(rod)
    with pytest.raises(SolveError, match="enough"):
        model.run({"kappa": 5}, _watch=abandon)
    assert model.run()["middle"] == pytest.approx(middle([0.5, 1]), abs=1e-6)
