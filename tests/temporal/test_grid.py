import numpy as np
import pytest

from dgtime import Adaptive, Grid, InputError
from dgtime.temporal.grid import sigma_double_star, sigma_star


def test_graded_nodes_are_the_papers():
    np.testing.assert_allclose(Grid.graded(2, 4, 2).nodes, [0, 0.125, 0.5, 1.125, 2])


def test_gradings_are_those_of_the_papers_table_5():
    assert sigma_star(0.2, 1, 0.8) == pytest.approx(16 / 3)
    assert sigma_double_star(0.2, 1, 0.8) == pytest.approx(20 / 3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Grid([0, 0.5, 0.5, 1]), r"nodes\[2\] is 0.5 after 0.5"),
        (lambda: Grid([0, 0.5, 0.2]), "strictly increasing"),
        (lambda: Grid([0.1, 1]), "start at 0"),
        (lambda: Grid([0, np.nan]), r"nodes\[1\] is nan"),
        (lambda: Grid([0]), "from 2 to"),
        (lambda: Grid([0, 1, 2], [1]), "1 values for 2 intervals"),
        (lambda: Grid([0, 1], 1.5), "degree is 1.5"),
        (lambda: Grid([0, 1], 1000), "degree is 1000"),
        (lambda: Grid.uniform(1, 10**12), "steps is"),
        (lambda: Grid.uniform(-1, 4), "end is -1"),
        (lambda: Grid.graded(1, 64, 400), "underflows"),
        (lambda: Adaptive(1, 1e-20), "round-off"),
        (lambda: Adaptive(1, np.nan), "tolerance is nan"),
        (lambda: Adaptive(1, jumps=[2]), r"jumps\[0\] is 2"),
    ],
)
def test_a_wrong_schedule_is_refused_with_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
