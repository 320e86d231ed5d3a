"""Fixed-point iteration with Anderson's acceleration, for a step whose nonlinear part is mild.

It needs no Jacobian, and each iterate is a solve of the linear part, which the subspace and the
factor of earlier steps make cheap.
"""

from collections.abc import Callable

import numpy as np

from dgtime.parallel import total
from dgtime.solvers.statistics import Statistics
from dgtime.solvers.system import Goal
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array

DEPTH = 5  # earlier iterates that are combined
MAX_ITERATIONS = 20
SLOW = 0.5  # at this mean rate of contraction, Newton's method is cheaper
FIRST_FORCING = 1e-4  # the first solve's error, relative to U
FORCING = 0.1  # a later one's, relative to the update that is expected
DEPENDENT = 1e-10  # the cut-off in the Gram matrix of the differences


def fixed_point(
    image: Callable[[Array, Goal], Array],
    guess: Array,
    operators: Operators,
    goal: Goal,
    statistics: Statistics,
) -> tuple[Array, bool]:
    """The U with image(U) = U, and True. If the iteration is slow, a start for another, and False.

    `image` may err by the goal that it is given.
    """
    roots = np.sqrt(operators.weights)
    images: list[Array] = []
    residuals: list[Array] = []
    updates: list[float] = []
    current, inner = guess, Goal(max(FIRST_FORCING, goal.tolerance / 2), goal.scale)
    for count in range(MAX_ITERATIONS):
        statistics.newton_iterations += 1
        result = image(current, inner)
        residual = result - current
        norm, update = (float(np.linalg.norm(operators.norms(x))) for x in (result, residual))
        allowed = goal.allowed(norm)
        updates.append(update)
        if count and not update <= max(updates[0] * SLOW ** (count - 1), allowed):
            return (current if update < updates[0] else guess), False
        rate = _contraction(updates)
        if update * rate / (1 - rate) <= allowed >= inner.allowed(norm) or not norm:
            return result, True
        images = [*images[-DEPTH:], result]
        residuals = [*residuals[-DEPTH:], (residual * (roots / norm)).ravel()]
        current = np.tensordot(_mixture(operators, np.array(residuals)), images, 1)
        # At first, the relative change over the step is the best guess of the rate.
        expected = update * (rate if count else min(update / norm, SLOW))
        inner = Goal(min(max(FORCING * expected, allowed / 2), inner.allowed(norm)) / norm)
    return current, False


def _contraction(updates: list[float]) -> float:
    """The ratio of the next update to the last, from the last two ratios."""
    recent = np.array(updates[-3:])
    return (
        float(min((recent[1:] / recent[:-1]).max(), SLOW))
        if len(recent) > 1 and recent.all()
        else SLOW
    )


def _mixture(operators: Operators, residuals: Array) -> Array:
    """The weights, with sum 1, whose combination of the residuals is least."""
    differences = residuals[:-1] - residuals[-1]
    products = total(operators.comm, differences @ np.vstack([differences, residuals[-1]]).T)
    sizes = np.sqrt(np.maximum(np.diag(products[:, :-1]), 1e-300))
    gram = products[:, :-1] / np.outer(sizes, sizes)
    weights = -np.linalg.lstsq(gram, products[:, -1] / sizes, rcond=DEPENDENT)[0] / sizes
    return np.append(weights, 1 - weights.sum())
