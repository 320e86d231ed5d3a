"""Output times that force no step, and runs that repeat another's steps."""

import numpy as np
import pytest
import ufl
from scipy import special

import dgtime
from dgtime import Adaptive, Grid
from spaces import bump, distance, interval, side
from stepping.uniform import error, uniform


def nodes(run):
    return np.array([step.end for step in run])


def switched_off(at):
    """y' + D^½ y = 1 up to this time."""
    return uniform(lambda t: ufl.conditional(t < at, 1, 0))


@pytest.mark.parallel([1, 2])
def test_a_thousand_samples_keep_the_tolerance_for_twice_the_work_of_ten():
    few, many = (
        dgtime.solve(uniform(initial=1), Adaptive(1, 1e-8), sample_at=np.linspace(0, 1, n + 1))
        for n in (10, 1000)
    )
    assert len(many.times) == 1001
    assert max(error(many, t, special.erfcx(t**0.5)) for t in many.times[1::7]) < 1e-8
    assert many.statistics.time_unknowns <= 2 * few.statistics.time_unknowns


def test_steps_still_end_on_save_at_beside_samples():
    run = dgtime.steps(uniform(initial=1), Adaptive(1), [0.3, 0.31], sample_at=np.arange(99) / 99)
    ends = nodes(run)
    assert {0.3, 0.31} <= set(ends)
    assert len(ends) < 30


@pytest.mark.parametrize("kind", ["save_at", "sample_at"])
def test_many_early_times_do_not_look_like_a_run_that_is_stuck(kind):
    times = {kind: np.arange(1.0, 1100)}
    solution = dgtime.solve(uniform(initial=1, rate=1e-3), Adaptive(2.6e6), **times)
    assert error(solution, 2.6e6, special.erfcx(1e-3 * 2.6e6**0.5)) < 1e-6


@pytest.mark.parametrize("kind", ["save_at", "sample_at"])
def test_an_output_time_just_after_a_switch_counts_as_on_it(kind):
    space, switch = interval(), np.nextafter(0.5, 0)

    def solution(at):
        wall = dgtime.Dirichlet(side(space, 0), lambda t: ufl.conditional(t > at, 1, 0))
        problem = dgtime.subdiffusion(space, 0.2, 0.8, dirichlet=[wall])
        return dgtime.solve(problem, Adaptive(1, 1e-5), **{kind: [0.5, 0.6]})

    near, on = solution(switch), solution(0.5)
    assert max(distance(near(t), on(t)) for t in (0.5, 0.6)) < 1e-5


@pytest.mark.parametrize("save_at", [None, [1]])
def test_a_time_past_the_end_by_rounding_can_be_read_back(save_at):
    grid = Grid(np.r_[0, np.cumsum([0.1] * 10)])
    solution = dgtime.solve(uniform(initial=1), grid, save_at)
    assert grid.end < 1
    assert distance(solution(1), solution(grid.end)) == 0


@pytest.mark.parallel([1, 2])
def test_a_replay_takes_the_same_steps_and_gives_the_same_values():
    space = interval()
    problem = dgtime.subdiffusion(space, 0.2, 0.8, initial=bump(space))
    first = dgtime.solve(problem, Adaptive(1, 1e-5))
    again = dgtime.solve(problem, first.replay())
    assert again.times == first.times
    assert again.statistics.rejected_steps == 0
    assert distance(again(1), first(1)) < 1e-13


def test_a_replay_gives_the_slope_in_the_time_of_a_jump():
    """The slope is the response to an impulse. The difference is far below the tolerance."""
    times, shift = [0.2, 0.6, 0.61, 0.62, 1], 1e-7
    first = dgtime.solve(switched_off(0.4), Adaptive(1, 1e-5), sample_at=times)
    moved = dgtime.solve(switched_off(0.4 + shift), first.replay(), sample_at=times)
    for t in times:
        slope = (moved(t).x.array[0] - first(t).x.array[0]) / shift
        assert slope == pytest.approx(special.erfcx((t - 0.4) ** 0.5) if t > 0.4 else 0, abs=1e-3)


@pytest.mark.parametrize("jump", [0.39, 0.41, 2])
def test_a_replay_ends_steps_on_save_at_wherever_the_jump_goes(jump):
    first = dgtime.solve(switched_off(0.4), Adaptive(1), [0.4, 0.7])
    ends = nodes(dgtime.steps(switched_off(jump), first.replay(), [0.4, 0.7]))
    assert {0.4, 0.7, min(jump, 1)} <= set(ends)
    assert (np.diff(ends) > 0).all()


def test_an_unfinished_run_cannot_be_replayed():
    with pytest.raises(dgtime.InputError, match="to its end"):
        dgtime.steps(uniform(initial=1), Adaptive(1)).replay()
