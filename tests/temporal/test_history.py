import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtime.temporal.history import History
from dgtime.temporal.kernels import PowerKernel

orders = st.floats(0.01, 0.99)
grids = st.lists(st.tuples(st.floats(-9, 2), st.integers(0, 8)), min_size=2, max_size=40)
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def random_steps(grid):
    rng = np.random.default_rng(len(grid))
    return [(10**exponent, rng.normal(size=(degree + 1, 2))) for exponent, degree in grid]


@seeded
@given(orders, grids, st.sampled_from([1e-6, 1e-10, 1e-14]))
def test_fast_history_equals_direct_sum(order, grid, tolerance):
    fast, direct = History(2, tolerance), History(2)
    sums = [[(1.0, PowerKernel(order))]]
    for length, coefficients in random_steps(grid):
        degree = len(coefficients) - 1
        difference = fast.memory(sums, length, degree) - direct.memory(sums, length, degree)
        assert np.abs(difference).max() <= (20 * tolerance + 1e-13) * length ** (1 - order)
        fast.push(length, coefficients)
        direct.push(length, coefficients)


@seeded
@given(orders, grids)
def test_the_memory_term_is_positive(order, grid):
    kernel, history = PowerKernel(order), History(2, 1e-14)
    energy = np.zeros(2)
    for length, coefficients in random_steps(grid):
        degree = len(coefficients) - 1
        derivative = kernel.own_block(length, degree) @ coefficients
        derivative += history.memory([[(1.0, kernel)]], length, degree)[0]
        energy += (coefficients * derivative).sum(axis=0)
        assert (energy > 0).all()
        history.push(length, coefficients)


def test_a_constant_is_differentiated_exactly_after_many_steps_from_few_rows():
    kernel, history, rows = PowerKernel(0.5), History(1, 1e-14), []
    one = np.array([[1.0], [0.0]])
    for _ in range(5000):
        history.push(1.0, one)
        rows.append(len(history.rows))
    derivative = kernel.own_block(1.0, 1) @ one + history.memory([[(1.0, kernel)]], 1.0, 1)[0]
    exact = 2 / np.sqrt(np.pi) / (np.sqrt(5001) + np.sqrt(5000))
    assert derivative[0, 0] == pytest.approx(exact, rel=1e-11)
    assert max(rows) <= max(rows[:500]) + 10 < 110


def test_asking_leaves_no_trace_and_a_restored_history_goes_on_alike():
    sums = [[(2.0, PowerKernel(0.3)), (1.0, PowerKernel(0.9))]]
    plain, asked, restored = (History(2, 1e-12) for _ in range(3))
    for length, coefficients in random_steps([(-j / 3, j % 5) for j in range(30)]):
        asked.memory(sums, 1e9 * length, 7)
        asked.memory(sums, 1e-9 * length, 2)
        plain.push(length, coefficients)
        asked.push(length, coefficients)
    restored.restore(json.loads(json.dumps(plain.layout())), plain.rows)
    np.testing.assert_array_equal(asked.rows, plain.rows)
    for other in (asked, restored):
        np.testing.assert_allclose(other.memory(sums, 0.1, 3), plain.memory(sums, 0.1, 3), 1e-12)
