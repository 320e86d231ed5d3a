"""Errors against a finer run, and studies that refine in time."""

from collections.abc import Iterable, Sequence

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

import dgtime
from dgtime.analysis.convergence import Convergence
from dgtime.analysis.exact import Exact
from dgtime.analysis.norms import Distance, Errors, measure_errors, samples, space_of
from dgtime.analysis.transfer import Transfer
from dgtime.errors import InputError
from dgtime.limits import MAX_TIME_DEGREE
from dgtime.stepping.step import Step


def study_in_time(
    problem: "dgtime.Problem", grids: Sequence["dgtime.Grid"], exact: Exact | None = None
) -> Convergence:
    """E1, E2 and H1 on each grid, from coarse to fine: against `exact`, or else a finer run."""
    counts = [len(grid) if isinstance(grid, dgtime.Grid) else 0 for grid in grids]
    if not counts or np.any(np.diff([0, *counts]) <= 0):
        raise InputError("grids must list dgtime.Grid objects, each with more steps than the last.")
    runs = (dgtime.steps(problem, grid) for grid in grids)
    if exact is None:
        errors = compare_runs(list(runs), dgtime.steps(problem, reference_grid(grids[-1])))
    else:
        errors = [measure_errors(run, exact) for run in runs]
    return tabulate(counts, errors, "J")


def compare_runs(
    runs: Sequence[Iterable[Step]],
    reference: Iterable[Step],
    times: Sequence[float] | None = None,
) -> list[Errors]:
    """`measure_errors` for each run, with the reference run in place of the exact solution.

    The reference may have a finer mesh of the same domain. All the runs advance side by side, so
    that none is stored.
    """
    space, reference = space_of(reference)
    truth = fem.Function(space)
    distance = Distance(space, lambda t: truth)
    followers = [_Follower(run, times, space) for run in runs]
    for step in reference:
        for follower in followers:
            follower.catch_up(step, truth, distance)
        if all(follower.errors for follower in followers):
            return [follower.errors for follower in followers if follower.errors]
    raise InputError(f"reference ends at t = {step.end:g}, before the runs do. Extend it.")


class _Follower:
    """A run that is measured as far as the reference has come. `errors` is set at its end."""

    def __init__(
        self, steps: Iterable[Step], times: Sequence[float] | None, space: fem.FunctionSpace
    ) -> None:
        own_space, steps = space_of(steps)
        self._transfer = None if own_space is space else Transfer(own_space, space)
        self._samples = samples(steps, times)
        self._next = next(self._samples, None)
        self._largest = 0.0
        self.errors: Errors | None = None

    def catch_up(self, reference: Step, truth: fem.Function, distance: Distance) -> None:
        while self._next is not None and self._next[1] <= reference.end:
            step, t = self._next
            computed = self._transfer.of(step) if self._transfer else step
            reference(t, truth)
            error = distance.l2(computed, t)
            self._largest = max(self._largest, error)
            self._next = next(self._samples, None)
            if self._next is None:
                self.errors = Errors(self._largest, error, distance.h1(computed, t))


def tabulate(resolutions: Sequence[float], errors: Sequence[Errors], label: str) -> Convergence:
    columns = {name: [getattr(level, name) for level in errors] for name in Errors._fields}
    return Convergence(resolutions, columns, label)


def subdivide(grid: "dgtime.Grid", parts: int) -> "dgtime.Grid":
    """The grid with each interval cut into equal parts."""
    inner = grid.nodes[:-1, None] + np.diff(grid.nodes)[:, None] * np.arange(parts) / parts
    return dgtime.Grid(np.append(inner, grid.end), np.repeat(grid.degrees, parts).tolist())


def reference_grid(grid: "dgtime.Grid") -> "dgtime.Grid":
    """A grid whose error is far below this one's, so that it does not bend the observed orders.

    Halving alone would turn an order of 1 into 1.58 on the last level. So the degree also rises by
    two, and the first interval, where solutions are singular, is cut geometrically.
    """
    halved = subdivide(grid, 2)
    start = halved.nodes[1] * 0.25 ** np.arange(20.0, 0, -1)
    start = start[start > 1e-200]
    degrees = np.concatenate([np.full(len(start), halved.degrees[0]), halved.degrees])
    return dgtime.Grid(np.insert(halved.nodes, 1, start), np.minimum(degrees + 2, MAX_TIME_DEGREE))
