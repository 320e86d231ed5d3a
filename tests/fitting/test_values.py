"""A fit's values, standard errors and sum of squares, against those of a closed form."""

from functools import partial

import numpy as np
import pytest

import dgtime
from dgtime.fitting import experiments
from fitting.support import (
    BOUNDS,
    COMM,
    ROD,
    TIMES,
    TRUTH,
    assert_as_closed_form,
    decay,
    fit,
    fit_all,
    inverse_laplace,
    noisy,
    rod,
    write,
    write_columns,
)

slow = pytest.mark.slow
CURVE = partial(decay, TIMES)
EVEN = np.linspace(0.1, 3, 30)
WELL_MIXED = ["boundary.rest.flux=0", "parameters.gamma=1", "mesh.degree=1"]


def tempered(a, b):
    def symbol(s):
        return (s + b) ** a - b**a

    return inverse_laplace(lambda s: symbol(s) / s / (symbol(s) + 1.5), EVEN)


def pulse(a, b):
    def step(times):
        return inverse_laplace(lambda s: b / s / (s**0.8 + 1.5), times)

    return step(EVEN) - step(EVEN - a)


def late_wall(a, b):
    return inverse_laplace(lambda s: b / s / np.cosh(np.pi * np.sqrt(s**0.8 / 1.5) / 2), EVEN - a)


def leaky_walls(a, b):
    def transform(s):
        q = np.pi * np.sqrt(s**0.8 / 1.5)
        return b / s / (np.cosh(q / 2) + 1.5 / np.pi**2 * q / a * np.sinh(q / 2))

    return inverse_laplace(transform, EVEN)


def logistic(a, b):
    return 1 / (1 + (1 / b - 1) * np.exp(-a * EVEN))


def blow_up(a, b):
    return b / (1 - a * b * EVEN)


KINDS = {
    "symbol": (tempered, (0.6, 2), ["equation.storage=[{symbol='(s + b)^a - b^a'}]"]),
    "source and its switch": (
        pulse,
        (1.33, 2),
        ["equation.initial=0", "equation.source=where(t < a, b, 0)*sin(pi*x)"],
    ),
    "wall and its switch": (
        late_wall,
        (0.63, 2),
        ["equation.initial=0", "boundary.rest.value=where(t > a, b, 0)", "mesh.cells=4"],
    ),
    "transfer": (
        leaky_walls,
        (0.4, 2),
        ["equation.initial=0", "boundary.rest={transfer='a', ambient='b'}", "mesh.cells=4"],
    ),
    "reaction": (
        logistic,
        (2, 0.1),
        [*WELL_MIXED, "equation.initial=b", "equation.source=a*u*(1 - u)", "parameters.b=0.3"],
    ),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("small", [True, False], ids=["runs shared", "mesh shared"])
def test_order_coefficient_and_gain(shared_path, monkeypatch, small):
    if not small:
        monkeypatch.setattr(experiments, "SMALL_MODEL", 0)
    sizes, run = [], dgtime.Model.run

    def counted(model, *arguments, **keywords):
        sizes.append(model._case.domain.mesh.comm.size)
        return run(model, *arguments, **keywords)

    monkeypatch.setattr(dgtime.Model, "run", counted)
    measured = noisy(CURVE(**TRUTH))
    found = fit(write(shared_path / "rod.toml", ROD), BOUNDS, measured)
    assert_as_closed_form(found, CURVE, TRUTH, measured)
    assert found.warnings == []
    assert COMM.allgather(found.values) == [found.values] * COMM.size
    assert set(sizes) == {1 if small else COMM.size}
    assert COMM.allreduce(len(sizes)) == found.runs * (1 if small else COMM.size)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=slow if k > 1 else ()) for k, kind in enumerate(KINDS)]
)
def test_parameter_in_a(tmp_path, kind):
    curve, (a, b), overrides = KINDS[kind]
    measured = noisy(curve(a, b), 0.005)
    vary = {"a": [0.1, 1 if kind == "symbol" else 2.9], "b": [0, 10]}
    found = fit(rod(tmp_path, *overrides), vary, measured, "middle", EVEN)
    assert_as_closed_form(found, curve, {"a": a, "b": b}, measured)
    assert found.warnings == []


@slow
def test_species_are_compared_by_their_columns(tmp_path):
    text = ROD.replace("[equation]", "[species.A]\nsource = '-a*A'").replace(
        "[time]", "[species.B]\nsource = 'a*A - b*B'\n[time]"
    )

    def curves(a, b):
        mother = np.exp(-(1.5 + a) * EVEN)
        return np.append(mother, a * (mother - np.exp(-b * EVEN)) / (b - 1.5 - a))

    measured = noisy(curves(2, 0.5), 0.005)
    columns = {"t": EVEN, "middle.A": measured[:30], "middle.B": measured[30:]}
    model = dgtime.Model(write(tmp_path / "two.toml", text), ["parameters.gamma=1"])
    found = fit_all(model, {"a": [0, 10], "b": [0, 10]}, {"columns": columns})
    assert_as_closed_form(found, curves, {"a": 2, "b": 0.5}, measured)


def test_parameters_sixteen_decades_apart_with_no_upper_bounds(tmp_path):
    def curve(a, gain):
        return decay(TIMES, 0.8, a * 1e10, gain)

    truth, starts = {"a": 1e-10, "gain": 3e6}, ["parameters.a=3e-9", "parameters.gain=1e4"]
    measured = noisy(curve(**truth), 1e4)
    model = rod(tmp_path, "parameters.k=a*1e10", *starts)
    found = fit(model, dict.fromkeys(truth, (0, np.inf)), measured)
    assert_as_closed_form(found, curve, truth, measured)


@pytest.mark.parallel([1, 2])
def test_files_share_parameters_and_differ_by_set(shared_path):
    def curves(gamma, k):
        return np.concatenate([decay(TIMES, gamma, k), decay(EVEN, gamma, k, 3), decay(EVEN, 1, k)])

    measured = noisy(curves(0.6, 0.8))
    sets = [{}, {"parameters": {"dose": 3}}, ["parameters.gamma=1"]]
    data = []
    for k, times in enumerate([TIMES, EVEN, EVEN]):
        columns = {"t": times, "middle": measured[30 * k : 30 * k + 30]}
        data.append({"file": write_columns(shared_path / f"{k}.csv", columns).name, "set": sets[k]})
    found = fit_all(rod(shared_path), {"gamma": [0.1, 1], "k": [0.01, 10]}, data)
    assert_as_closed_form(found, curves, {"gamma": 0.6, "k": 0.8}, measured)


def test_replicates_gaps_and_times_in_any_order(tmp_path):
    times = np.random.default_rng(0).permutation([0, 0, *TIMES[::2], *TIMES[::6]])
    table = noisy(np.tile(decay(times, **TRUTH), (2, 1)))
    table[0, 3] = table[1, [3, 8, 9]] = np.nan
    write_columns(tmp_path / "d.csv", {"first": table[0], "second": table[1], "time": times})
    compare = {"first": "gain*middle", 2: "gain*middle"}
    found = fit_all(rod(tmp_path), BOUNDS, {"file": "d.csv", "time": "time", "compare": compare})
    there = np.isfinite(table)
    curve = partial(decay, np.tile(times, (2, 1))[there])
    assert_as_closed_form(found, curve, TRUTH, table[there])


@pytest.mark.parametrize("sigma", [0.02, "sd", "2%"])
def test_sigma_weights_the_points(tmp_path, sigma):
    measured, column = noisy(CURVE(**TRUTH)), np.linspace(0.05, 0.01, len(TIMES))
    measured[4] = np.nan  # sigma must skip the same row
    columns = {"t": TIMES[::-1], "y": measured[::-1], "sd": column[::-1]}
    data = {"columns": columns, "compare": {"y": "gain*middle"}, "sigma": sigma}
    found = fit_all(rod(tmp_path), BOUNDS, data)
    weights = {0.02: 0.02 + 0 * TIMES, "sd": column, "2%": 0.02 * measured}[sigma]
    times, measured, weights = (np.delete(array, 4) for array in (TIMES, measured, weights))
    assert_as_closed_form(found, partial(decay, times), TRUTH, measured, weights)


def test_gain_and_offset_cost_no_run(tmp_path):
    def curve(gain, b):
        return decay(TIMES, 0.8, 1.5, gain) + b * TIMES

    measured = noisy(curve(2, -0.1))
    found = fit(rod(tmp_path), {"gain": [0, 9], "b": [-5, 5]}, measured, "gain*middle + b*t")
    assert_as_closed_form(found, curve, {"gain": 2, "b": -0.1}, measured)
    assert found.runs <= 4  # for two tolerances, at the data's times and at the picture's


def test_search_survives_runs_that_fail(tmp_path, monkeypatch):
    """They fail at the start, and from just beside the minimum at gamma = 0.5954."""
    failed, run = [], dgtime.Model.run

    def fragile(model, parameters, *arguments, **keywords):
        if parameters["k"] > 1.4 or parameters["gamma"] < 0.595:
            failed.append(parameters)
            raise dgtime.SolveError("it broke.")
        return run(model, parameters, *arguments, **keywords)

    monkeypatch.setattr(dgtime.Model, "run", fragile)
    measured = noisy(CURVE(**TRUTH))
    assert_as_closed_form(fit(rod(tmp_path), BOUNDS, measured), CURVE, TRUTH, measured)
    assert len(failed) > 3


@slow
def test_search_survives_a_solution_that_blows_up(tmp_path):
    overrides = [*WELL_MIXED, "equation.initial=1", "equation.source=a*u^2", "parameters.a=0.1"]
    curve = partial(blow_up, b=1)
    measured = noisy(curve(0.28), 0.05)
    found = fit(rod(tmp_path, *overrides), {"a": [0, 5]}, measured, "middle", EVEN)
    assert_as_closed_form(found, curve, {"a": 0.28}, measured)


def test_a_start_that_ends_badly_is_followed_by_others(tmp_path):
    def curve(a):
        return decay(EVEN, 0.8, 1.5) * np.cos(a * EVEN)

    measured, model = noisy(curve(4)), rod(tmp_path, "parameters.a=27")
    found = fit(model, {"a": [2, 30]}, measured, "middle*cos(a*t)", EVEN)
    assert_as_closed_form(found, curve, {"a": 4}, measured)


@slow
@pytest.mark.parallel([1, 2])
def test_mesh_tolerance_gives_all_runs_one_fine_mesh(shared_path):
    model = rod(shared_path, "mesh.degree=1", "mesh.tolerance=1e-5")
    measured = noisy(CURVE(**TRUTH))
    assert_as_closed_form(fit(model, BOUNDS, measured), CURVE, TRUTH, measured)
