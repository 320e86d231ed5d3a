"""What a fit says of its own numbers: intervals, warnings, and the test of a classical model."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import dgtime
from benchmarks import coverage
from dgtime.fitting.correlation import Noise
from fitting.support import (
    BOUNDS,
    TIMES,
    TRUTH,
    closed_fit,
    decay,
    fit,
    fit_all,
    noisy,
    rod,
)

MEASURED = noisy(decay(TIMES, **TRUTH))
GAIN = {"gain": [0, 10]}
AT_TRUTH = ("parameters.gamma=0.6", "parameters.k=0.8")


def curve(**parameters):
    return decay(TIMES, **parameters)


def test_factors_of_a_product_are_not_determined_and_the_rest_keep_their_errors(tmp_path):
    model = rod(tmp_path, "parameters.k=a*b")
    found = fit(model, {"gamma": [0.1, 1], "a": [0.01, 100], "b": [0, 10]} | GAIN, MEASURED)
    expected = closed_fit(curve, TRUTH, MEASURED)[0]
    assert found.status == "converged"
    assert found.values["a"] * found.values["b"] == pytest.approx(expected["k"][0], rel=1e-3)
    for name, other in ("ab", "ba"):
        estimate = found.parameters[name]
        assert (estimate.determined, estimate.standard_error) == (False, None)
        assert any(f"determine {name}: a change in {other} " in note for note in found.warnings)
    for name in ("gamma", "gain"):
        assert found.parameters[name].determined
        assert found.parameters[name].standard_error == pytest.approx(expected[name][1], rel=0.01)


def test_parameter_at_its_bound_is_held_for_the_others_errors(tmp_path):
    # In these units, k's own unit depends so much on gamma that only holding gamma fixes it.
    times, scale = 1e12 * TIMES[::3], 1e-12
    measured = noisy(np.exp(-((0.8 * TIMES[::3]) ** 1.3)), 0.05)
    model = rod(tmp_path, "parameters.gamma=0.98", "parameters.k=1e-12")
    found = fit(model, {"gamma": [0.5, 1], "k": [1e-15, 1]}, measured, "middle", times)
    value, error = closed_fit(lambda k: np.exp(-k * times), {"k": scale}, measured)[0]["k"]
    gamma, k = found.parameters.values()
    assert (gamma.value, gamma.at_bound, gamma.standard_error) == (1, True, None)
    assert gamma.interval[0] < 1 == gamma.interval[1]
    assert k.value / error == pytest.approx(value / error, abs=0.05)
    assert k.standard_error / error == pytest.approx(1, rel=0.01)
    assert k.determined
    assert "gamma is at its upper bound" in found.warnings[0]


def test_the_only_parameter_may_end_at_its_bound(tmp_path):
    gain = fit(rod(tmp_path, *AT_TRUTH), {"gain": [0, 1.9]}, MEASURED).parameters["gain"]
    assert (gain.value, gain.at_bound, gain.standard_error) == (1.9, True, None)
    assert 0 < gain.interval[0] < gain.interval[1] == 1.9


def test_parameter_that_changes_nothing_is_not_determined(tmp_path):
    found = fit(rod(tmp_path, *AT_TRUTH), GAIN | {"a": [0, 5]}, MEASURED)
    assert [estimate.determined for estimate in found.parameters.values()] == [True, False]
    assert "determine a: it does not change" in found.warnings[0]


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [("sd", 4e-16, "weight rules the fit"), ("y", -1, "most of the sum of squares")],
)
def test_one_odd_point_is_named(tmp_path, column, value, words):
    columns = {"t": TIMES, "y": MEASURED.copy(), "sd": np.full(len(TIMES), 0.01)}
    columns[column][7] = value
    data = {"columns": columns, "compare": {"y": "gain*middle"}, "sigma": "sd"}
    with pytest.warns(UserWarning) as caught:
        found = dgtime.fit(rod(tmp_path, *AT_TRUTH), GAIN, data)
    assert found.warnings == [str(warning.message) for warning in caught]
    assert any(words in note and "line 8" in note for note in found.warnings)


def test_more_starts_find_another_minimum_that_is_as_good(tmp_path):
    model, vary = rod(tmp_path, *AT_TRUTH), {"a": [-3, 3]}
    one, several = (fit(model, vary, MEASURED, "a^2*middle", starts=n) for n in (1, 4))
    assert one.warnings == []
    assert several.values == pytest.approx(one.values)
    assert "another start ended at a = -1.41" in several.warnings[0]


def test_a_wrong_model_gets_a_warning_and_wider_intervals(tmp_path):
    found = fit(rod(tmp_path, "parameters.k=0.8"), GAIN, MEASURED)
    (low, high), error = found.parameters["gain"].interval, found.parameters["gain"].standard_error
    assert high - low > 3 * 4 * error
    assert found.autocorrelation > 0.9
    assert "residuals are correlated" in found.warnings[0]


@pytest.mark.parametrize(("cells", "warned"), [(2, True), (16, False)])
def test_solver_error_is_set_against_the_residuals(tmp_path, cells, warned):
    model = rod(tmp_path, *AT_TRUTH, "output.errors=true", "mesh.degree=1", f"mesh.cells={cells}")
    measured = noisy(decay(TIMES, **TRUTH), 0.03)
    found = fit(model, GAIN, measured)
    (own,) = found.curves
    error = np.linalg.norm(own.fitted - decay(TIMES, 0.6, 0.8, found.values["gain"]))
    assert 0.8 < found.solver_error / (error / np.sqrt(found.sum_of_squares)) < 4
    assert any("the solver's error is" in note for note in found.warnings) == warned


@pytest.mark.slow
def test_edge_in_space_gets_a_true_standard_error_and_a_warning(tmp_path):
    def spot(a):
        spread = 2 * np.sqrt(1.5 / np.pi**2 * times)
        images = 2 * np.arange(-3, 4)[:, None] + 0.5
        return (special.erf((images + a) / spread) - special.erf((images - a) / spread)).sum(0) / 2

    times = np.linspace(0.05, 1, 30)
    changes = ["equation.initial=where(x < b, 1, 0)", "parameters.b=a", "parameters.a=0.5"]
    changes += ["parameters.gamma=1", "boundary.rest.flux=0", "mesh.cells=200", "mesh.degree=1"]
    measured = noisy(spot(0.357), 0.02)
    found = fit(rod(tmp_path, *changes), {"a": [0.1, 0.9]}, measured, "middle", times)
    value, error = closed_fit(spot, {"a": 0.357}, measured)[0]["a"]
    assert found.values["a"] == pytest.approx(value, abs=0.5 / 200)
    assert found.parameters["a"].standard_error == pytest.approx(error, rel=0.1)
    assert "a moves a jump in space" in found.warnings[0]


@pytest.mark.parametrize(("gamma", "rejected"), [(0.9, True), (1, False)])
def test_classical_model_is_refitted_and_tested(tmp_path, gamma, rejected):
    measured = noisy(decay(TIMES, gamma, 0.8, 2))
    found = fit(rod(tmp_path), BOUNDS | {"gamma": [0.1, 1.5]}, measured, classical={"gamma": 1})
    start = {"k": 0.8, "gain": 2}
    expected, held = closed_fit(lambda k, gain: gain * np.exp(-k * TIMES), start, measured)
    other = found.classical
    assert other.sum_of_squares == pytest.approx(held, rel=1e-3)
    assert other.values["k"] == pytest.approx(expected["k"][0], abs=0.05 * expected["k"][1])
    assert other.rejected == rejected
    # The F test, with a variance that is at least the classical and at most the widest interval's.
    ratio = (held / found.sum_of_squares - 1) * 27
    least, most = stats.f.sf([ratio, ratio / found.widening**2], 1, 27)
    assert 0.99 * least <= other.p_value <= 1.01 * most
    assert f"The data {'reject' if rejected else 'do not reject'} it" in str(found)


def test_profile_interval_ends_where_the_least_sum_meets_its_threshold(tmp_path):
    # Early times leave the rate so loose that its interval is lopsided.
    times = np.linspace(0.01, 0.2, 20)
    measured = noisy(2 * (1 - decay(times, 0.8, 3)), 0.015)
    vary = {"k": [0.01, 100], "gain": [0, 100]}
    found = fit(rod(tmp_path), vary, measured, "gain*(1 - middle)", times, profile=True)

    def excess(gain):
        def rise(k):
            return gain * (1 - decay(times, 0.8, k))

        return closed_fit(rise, {"k": 3}, measured)[1] - found.profiles["gain"].threshold

    gain = found.parameters["gain"]
    ends = [optimize.brentq(excess, gain.value, far, xtol=1e-4) for far in (1, 4)]
    assert gain.interval == pytest.approx(ends, abs=0.03 * gain.standard_error)
    assert ends[1] - gain.value > 1.1 * (gain.value - ends[0])
    rise = (found.profiles["gain"].threshold / found.sum_of_squares - 1) * 18
    assert 0.999 < rise / stats.f.ppf(0.95, 1, 18) < 1.001 * found.widening**2


def test_band_is_the_interval_of_the_curve(tmp_path):
    found = fit(rod(tmp_path, *AT_TRUTH), GAIN, MEASURED)
    (own,), (low, high) = found.curves, found.parameters["gain"].interval
    shape = decay(own.smooth_times, 0.6, 0.8)
    assert own.smooth == pytest.approx(found.values["gain"] * shape, abs=1e-4)
    assert own.band == pytest.approx((high - low) / 2 * shape, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "least", "most"), [(0, 0.9, 0.99), (0.8, 0.85, 1)])
def test_intervals_of_a_linear_fit_cover_the_truth(correlation, least, most):
    basis = np.linalg.qr(np.vander(np.log(coverage.TIMES), 3))[0]
    chains, hits = [np.arange(len(basis))], []
    for seed in range(50):
        noise = coverage.noise(seed, correlation)
        errors = basis.T @ noise
        widths = Noise.of(noise - basis @ errors, basis, chains, [chains]).half_widths(np.eye(3))
        hits.append(abs(errors) < widths)
    assert least <= np.mean(hits) <= most


@pytest.mark.parametrize("correlation", [pytest.param(0, marks=pytest.mark.slow), 0.8])
def test_intervals_of_a_fractional_fit_cover_the_truth(correlation):
    """The first curves of `python -m benchmarks coverage coverage-ar1`."""
    own, classical = np.mean(list(coverage.coverage(8, correlation).values()), axis=0)
    assert own >= 0.8
    assert (classical < 0.7) == (correlation > 0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"model": 3}, "model must be"),
        ({"data": [TIMES]}, r'data\[0\] must be a dict with "file" or "columns"'),
        ({"data": {"columns": {"t": TIMES, "middle": TIMES[1:]}}}, "length"),
        ({"data": {"columns": {"t": -TIMES, "middle": TIMES}}}, "is negative"),
        ({"classical": {"k": 1}}, "holds k, which the fit does not vary"),
        ({"starts": 0.5}, "starts is 0.5"),
    ],
)
def test_wrong_arguments_are_refused(tmp_path, arguments, words):
    data = {"columns": {"t": TIMES, "middle": MEASURED}}
    with pytest.raises(dgtime.InputError, match=words):
        fit_all(**{"model": rod(tmp_path), "vary": GAIN, "data": data} | arguments)
