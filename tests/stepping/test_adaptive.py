"""The promise of `Adaptive`, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from scipy import special

import dgtime
from benchmarks import memory_sweep
from benchmarks.tolerance_sweep import PLAIN, draw, measure
from dgtime import Adaptive, Caputo, Grid, Problem, RiemannLiouville, SolveError
from dgtime.analysis import Mode
from spaces import bump, distance, forms, function, interval
from stepping.uniform import error, uniform


@pytest.mark.parametrize("seeds", [range(40), range(PLAIN, PLAIN + 12)], ids=["plain", "transport"])
def test_the_error_is_below_the_tolerance_and_not_far_below(seeds):
    shares = [measure(draw(seed))[0] for seed in seeds]
    assert max(shares) <= 1
    assert np.median(shares) >= 0.01


def test_a_wave_from_a_wall_that_jumps_keeps_the_tolerance_or_blames_round_off():
    problem = memory_sweep.draw(164)
    assert memory_sweep.measure(replace(problem, tolerance=1e-10))[0] <= 1
    with pytest.warns(RuntimeWarning, match="round-off decides"):
        memory_sweep.measure(replace(problem, tolerance=1e-12))


@pytest.mark.parametrize("save_at", [None, [1]])
def test_the_papers_mode_takes_at_most_400_unknowns_for_1e_8(save_at):
    space = interval(200)
    initial = function(space, lambda x: np.sin(np.pi * x[0]))
    problem = dgtime.subdiffusion(space, 0.2, 0.8, initial=initial)
    solution = dgtime.solve(problem, Adaptive(1, 1e-8), save_at)
    exact = Mode(np.pi**2, [0.2, 0.8]).relaxation(1.0)
    assert distance(solution(1), lambda x: exact * np.sin(np.pi * x[0])) < 1e-8
    assert solution.statistics.time_unknowns <= 400


@pytest.mark.parallel([1, 2])
def test_outputs_are_met_exactly_and_rejected_steps_leave_no_trace():
    space, times = interval(), [0.1 + 0.2, 1e-3, 0.77]
    shape = bump(space)
    problem = dgtime.subdiffusion(space, 0.2, 0.8, 1, 1, shape, lambda t: ufl.sin(40 * t) * shape)
    run = dgtime.steps(problem, Adaptive(1, 1e-9), times)
    steps = list(run)
    assert run.statistics.rejected_steps > 0
    assert set(times) <= {step.end for step in steps}
    grid = Grid([0, *(step.end for step in steps)], [step.degree for step in steps])
    assert distance(dgtime.solve(problem, grid)(1), steps[-1](1)) < 1e-9


@pytest.mark.parametrize(
    "inside",
    [
        lambda t: ufl.And(t > 0.5, t < 0.5 + 2**-30),
        lambda t: abs(t - (0.5 + 2**-31)) < 2**-31,
        lambda t: ufl.Not(ufl.Or(2 * t <= 1, 1 - t <= 0.5 - 2**-30)),
    ],
)
def test_a_very_short_pulse_is_found(inside):
    problem = uniform(lambda t: ufl.conditional(inside(t), 2.0**30, 0))
    solution = dgtime.solve(problem, Adaptive(1, 1e-6), [0.25, 1])
    assert error(solution, 0.25, 0) == 0
    assert error(solution, 1, special.erfcx(0.5**0.5)) < 1e-6


def test_a_narrow_smooth_pulse_is_found():
    problem = uniform(lambda t: ufl.exp(-(((t - 0.5) / 1e-6) ** 2)) / (1e-6 * np.pi**0.5))
    solution = dgtime.solve(problem, Adaptive(1, 1e-7), [1])
    assert error(solution, 1, special.erfcx(0.5**0.5)) < 1e-7


def test_declared_jumps_are_nodes():
    run = dgtime.steps(uniform(initial=1), Adaptive(1, jumps=[0.123]))
    assert 0.123 in [step.end for step in run]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_a_fast_ripple_that_averages_out_of_the_load_is_not_missed(tolerance):
    rate, frequency, times = 1e4, 300.0, np.array([0.25, 0.55, 1])
    problem = uniform(lambda t: rate * (1 + 0.01 * ufl.sin(frequency * t)), 1, 0, rate)
    solution = dgtime.solve(problem, Adaptive(1, tolerance), times)
    exact = 1 + 0.01 * (rate * np.exp(1j * frequency * times) / (rate + 1j * frequency)).imag
    assert max(error(solution, t, y) for t, y in zip(times, exact, strict=True)) < tolerance


def test_a_solution_that_has_died_takes_long_steps():
    solution = dgtime.solve(uniform(initial=1, order=0, rate=10), Adaptive(1e4, 1e-9))
    assert error(solution, 1, np.exp(-10)) < 1e-9
    assert sum(step.start > 5 for step in solution.steps) < 10


def test_growth_is_followed():
    solution = dgtime.solve(uniform(initial=1, order=0, rate=-20), Adaptive(1, 1e-7), [1])
    assert error(solution, 1, np.exp(20)) < 1e-7 * np.exp(20)


@pytest.mark.parallel([1, 2])
def test_logistic_growth_from_a_small_seed():
    problem = uniform(initial=1e-4, rate=0, reaction=lambda t, u: 20 * u * (1 - u))
    solution = dgtime.solve(problem, Adaptive(1, 1e-6), [0.45])
    assert error(solution, 0.45, 1 / (1 + 9999 * np.exp(-9))) < 1e-6


def test_a_blow_up_ends_with_its_time():
    problem = uniform(initial=2, rate=0, reaction=lambda t, u: u**2)
    with pytest.raises(SolveError, match=r"blows up at t = 0\.(5|499)"):
        dgtime.solve(problem, Adaptive(1, 1e-3), [1])
    with pytest.raises(SolveError, match=r"Newton's method failed .* between t = 0 and 0\.5"):
        dgtime.solve(problem, Grid.uniform(1, 2, 0))


def test_a_tolerance_that_cannot_be_met_says_where():
    problem = uniform(lambda t: abs(t - 0.5) ** -0.9)
    with pytest.raises(SolveError, match=r"1e-08 cannot be met at t = 0\.(5|4999)"):
        dgtime.solve(problem, Adaptive(1, 1e-8), [0.5])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("schedule", [Adaptive(1), Grid.uniform(1, 10)])
def test_bad_data_end_with_the_cause_and_the_time(schedule):
    with pytest.raises(SolveError, match="source is not integrable at t = 0"):
        dgtime.solve(uniform(lambda t: 1 / t), schedule)
    with pytest.raises(SolveError, match=r"source is NaN or infinite at t = 0\.6"):
        dgtime.solve(uniform(lambda t: ufl.sqrt(0.65 - t)), schedule)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the source is too rough")
def test_data_that_no_step_resolves_end_the_run():
    with pytest.raises(SolveError, match="source is too rough in time"):
        dgtime.solve(uniform(lambda t: ufl.sin(1e12 * t)), Adaptive(1), [1])


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_a_square_wave_may_switch_at_the_output_times(tolerance):
    problem = uniform(lambda t: ufl.conditional(ufl.sin(20 * np.pi * t) > 0, 1, 0), rate=0)
    solution = dgtime.solve(problem, Adaptive(1, tolerance), [0.1, 0.3, 0.35, 0.7])
    for time, exact in [(0.1, 0.05), (0.3, 0.15), (0.35, 0.2), (1, 0.5)]:
        assert error(solution, time, exact) < 0.5 * tolerance


def test_a_train_of_narrow_pulses_is_found():
    width = 1e-3
    problem = uniform(lambda t: ufl.exp(-((ufl.sin(3 * np.pi * t + 1) / width) ** 2)), rate=0)
    exact = special.i0e(0.5 / width**2)
    assert error(dgtime.solve(problem, Adaptive(1, 1e-6), [1]), 1, exact) < 1e-6 * exact


@pytest.mark.parallel([1, 2])
def test_a_source_that_crosses_the_mesh_quickly_is_found():
    """Each point receives the same amount."""
    space = interval()
    x = ufl.SpatialCoordinate(space.mesh)[0]
    storage, exact = [Caputo(1, forms(space)[0])], 0.1 * np.pi**0.5 / 3000

    def source(t):
        return ufl.exp(-(((x - 3000 * t + 1110) / 0.1) ** 2))

    problem = Problem(space, storage, 0, source, dirichlet=[])
    assert error(dgtime.solve(problem, Adaptive(1, 1e-6), [1]), 1, exact) < 1e-6 * exact


@pytest.mark.parallel([1, 2])
def test_a_huge_transfer_does_not_hide_the_solves_error():
    space = interval(64)
    mass, stiffness = forms(space)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    terms = [Caputo(1, mass), RiemannLiouville(0.5, stiffness)]
    wall = RiemannLiouville(0, u * v * ufl.ds, 1e12)
    leaky = Problem(space, [*terms, wall], bump(space), 1, dirichlet=[], projection="l2")
    held = Problem(space, terms, bump(space), 1, projection="l2")
    exact = dgtime.solve(held, Adaptive(1, 1e-12), [0.1])(0.1)
    assert distance(dgtime.solve(leaky, Adaptive(1, 1e-9), [0.1])(0.1), exact) < 2e-10


@pytest.mark.slow
def test_a_front_into_an_unstable_state_keeps_its_place():
    """Ahead of the front u is tiny, and whatever error is there grows by e^15."""
    space = interval(60)
    seed = function(space, lambda x: np.exp(-((40 * x[0]) ** 2)))
    problem = dgtime.subdiffusion(
        space, 0, 0, 1 / 1600, 0, seed, reaction=lambda t, u: u * (1 - u), dirichlet=[]
    )
    exact = dgtime.solve(problem, Grid.graded(15, 30, 2, 7), solver=dgtime.Solver(linear="direct"))
    assert distance(dgtime.solve(problem, Adaptive(15, 1e-5), [15])(15), exact(15)) < 1e-5


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_a_source_may_switch_on_u(tolerance):
    problem = uniform(rate=0, reaction=lambda t, u: ufl.conditional(u < 0.5, 1, 0.2))
    assert error(dgtime.solve(problem, Adaptive(1, tolerance), [1]), 1, 0.6) < 0.6 * tolerance


@pytest.mark.parallel([1, 2])
def test_a_source_may_have_an_infinite_slope():
    """y' = 1 − √y reaches 1/4 at t = 2 log 2 − 1."""
    problem = uniform(rate=0, reaction=lambda t, u: 1 - ufl.sqrt(ufl.max_value(u, 0)))
    end = 2 * np.log(2) - 1
    assert error(dgtime.solve(problem, Adaptive(end, 1e-6), [end]), end, 0.25) < 0.25e-6
