"""The iterative solvers on systems that the plain equation does not give."""

import numpy as np
import pytest

import dgtime
from dgtime.solvers.choice import linear_solver
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import CoupledSystem, Goal
from dgtime.spatial.facets import exterior_facets, facet_dofs
from dgtime.spatial.operators import Operators
from dgtime.spatial.vectors import LARGE, largest
from dgtime.temporal.kernels import PowerKernel
from spaces import bump, interval, square

DEGREE = 4
STORAGE, PLAIN = (PowerKernel(order).own_block(0.1, DEGREE) for order in (1, 0))


class Setup:
    """A solver for the mass and the stiffness matrix, and a solution to find again."""

    def __init__(self, space, kind):
        self.operators = Operators(dgtime.subdiffusion(space, 0, 0))
        self.fixed, self.statistics = facet_dofs(space, exterior_facets(space.mesh)), Statistics()
        self.mass, self.stiffness = (item.matrix for item in self.operators.items)
        longest = np.array([STORAGE, PLAIN])
        self.solver = linear_solver(kind, {}, self.operators, self.fixed, longest, self.statistics)
        rows = [bump(space, centre).x.array for centre in np.linspace(0.2, 0.8, DEGREE + 1)]
        self.exact = np.array(rows)[:, : self.operators.layout.owned]
        self.exact[:, self.fixed] = 0

    def error(self, blocks, pairs=()):
        system = CoupledSystem(self.operators, self.fixed, np.array(blocks), pairs=pairs)
        solution = self.solver.solve(system, system.apply(self.exact), None, Goal(1e-11))
        return largest(self.operators.comm, solution - self.exact)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [interval, square])
def test_further_pairs_may_hold_all_the_diffusion_or_all_the_storage(make):
    setup = Setup(make(20), "auto")
    assert setup.error([STORAGE, 0 * PLAIN], [(PLAIN, setup.stiffness)]) < 1e-9
    assert setup.error([0 * STORAGE, PLAIN], [(1e6 * STORAGE, setup.mass)]) < 1e-9
    assert setup.statistics.iterations < 100
    assert setup.error([STORAGE, PLAIN]) < 1e-9


def test_a_mild_reaction_needs_no_new_factor():
    setup = Setup(square(20), "krylov")
    assert setup.error([STORAGE, PLAIN]) < 1e-9
    assert setup.error([STORAGE, PLAIN], [(-3 * PLAIN, setup.mass)]) < 1e-9
    assert setup.statistics.factorisations == 1


@pytest.mark.parametrize("kind", ["auto", "krylov"])
def test_a_block_may_vanish_and_return(kind):
    setup = Setup(square(20), kind)
    for factor in (0, 1, 0, 1e-3):
        assert setup.error([STORAGE, factor * PLAIN]) < 1e-9


def test_a_later_run_reuses_the_factor_and_the_subspace():
    setup, later = Setup(square(20), "auto"), Statistics()
    setup.error([STORAGE, PLAIN])
    size = setup.solver.subspace.size
    setup.solver.begin(np.array([STORAGE, 2 * PLAIN]), later)
    assert setup.error([STORAGE, 2 * PLAIN]) < 1e-9
    assert (later.factorisations, setup.solver.subspace.size) == (0, size)


def test_several_rows_at_once_equal_one_at_a_time():
    operators = Setup(square(32), "auto").operators
    assert operators.layout.size >= LARGE
    rows, item = np.random.default_rng(0).random((5, operators.layout.owned)), operators.items[1]
    singly = operators.layout.apply(item.matrix.mult, rows)
    np.testing.assert_allclose(operators.apply(item, rows), singly, atol=1e-13)
