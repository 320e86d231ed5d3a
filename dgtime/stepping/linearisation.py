"""The equation linearised at each point, without transport: how fast can a perturbation grow?"""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from dgtime.loads.clock import Clock
from dgtime.loads.separation import holds
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.components import components
from dgtime.spatial.jit import compile_form
from dgtime.spatial.patches import Patches
from dgtime.spatial.vectors import as_function, assemble_vector
from dgtime.stepping.scheme import Scheme
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array

# The rates that are tried, per length of the run: from growth by e^0.5 to beyond any double.
RATES = 2.0 ** np.arange(-1, 10.1, 1 / 8)
SURVEY = 32  # times of each kind at which the data are looked at in advance
PERTURBATION = 1e-6  # of a species' largest value, for the source's slope


@dataclass(frozen=True)
class Slopes:
    """`source` is |f| near each unknown, and `by_species[s]` the slope of f in species s."""

    source: Array
    by_species: Array


class Linearisation:
    """Near each unknown, e^(σt) grows if Σ_i S_i(σ) a_i − ∂f/∂u is negative.

    S_i is the symbol of the time operators on a form that holds no derivative in space, and a_i
    is that form's coefficient. The block of a backward Euler step of length 1/σ stands in for it.
    """

    def __init__(self, problem: Problem, scheme: Scheme, clock: Clock) -> None:
        operators, source = scheme.operators, local_source(problem)
        self._space, self._scheme, self._clock = problem.space, scheme, clock
        self._comm, self.patches = operators.comm, Patches(operators)
        unknowns = (np.unique(part.dofmap.list) for part in components(self._space))
        self.species = [local[local < operators.layout.owned] for local in unknowns]
        self._indicators = np.zeros((len(self.species), operators.layout.owned))
        for indicator, owned in zip(self._indicators, self.species, strict=True):
            indicator[owned] = 1
        self._local = [
            index
            for index, item in enumerate(operators.items)
            if not (item.differentiates or item.from_source)
        ]
        self._coefficients = np.array(
            [
                [self.patches.density(row) for row in operators.apply(item, self._indicators)]
                for item in (operators.items[index] for index in self._local)
            ]
        ).reshape(len(self._local), *self._indicators.shape)
        self._symbols: dict[int, Array] = {}
        self._function, self._source = fem.Function(self._space), None
        if source is not None:
            replaced = {symbolic_data(problem).unknown: self._function}
            self._source = compile_form(ufl.replace(clock.running(source), replaced))
        self.varies = source is not None and _mentions(source, clock.separator.time)
        self._share_nodes = self._space.dofmap.index_map_bs > 1

    def slopes(self, time: float, values: Array, peaks: Array) -> Slopes:
        """By differences, since a load is cheaper to assemble than a matrix."""
        load = self.load(time, values)
        slopes = [
            self.patches.density((self.load(time, values + step * indicator) - load) / step)
            for step, indicator in zip(
                PERTURBATION * np.where(peaks > 0, peaks, 1), self._indicators, strict=True
            )
        ]
        return Slopes(self.patches.load_magnitude(load), np.array(slopes))

    def fastest(self, slopes: Slopes, among: Any = slice(None)) -> float:
        """The largest rate of growth at these unknowns, rounded up. It is 0 if there is none."""

        def decays(index: int) -> bool:
            return not self._comm.allreduce(int(self.unstable(slopes, index)[among].any()))

        if decays(0):
            return 0.0
        index = bisect_left(range(len(RATES) - 1), True, key=decays)
        return float(RATES[index] / self._clock.end)

    def unstable(self, slopes: Slopes, index: int = 0) -> Array:
        """Where a species, alone or with one other, grows faster than the rate with this index."""
        rows = np.tensordot(self._symbol(index), self._coefficients, 1) - slopes.by_species
        unstable = (rows * self._indicators).sum(axis=0) < 0
        for (s, first), (r, second) in combinations(enumerate(self.species), 2):
            if self._share_nodes:
                saddle = rows[s, first] * rows[r, second] < rows[r, first] * rows[s, second]
                unstable[first] |= saddle
                unstable[second] |= saddle
        return unstable

    def own_slopes(self, slopes: Slopes) -> Array:
        """The slope of each species' source in that species."""
        return (slopes.by_species * self._indicators).sum(axis=0)

    def _symbol(self, index: int) -> Array:
        if index not in self._symbols:
            length = self._clock.end / RATES[index]
            blocks = self._scheme.time_operators.blocks(Interval.between(0, length, 0))
            self._symbols[index] = blocks[self._local, 0, 0] / length
        return self._symbols[index]

    def load(self, time: float, values: Array) -> Array:
        """∫ f(t, u) φ, with 0 for what is not finite."""
        if self._source is None:
            return np.zeros_like(values)
        self._clock.set(0.0, time)
        as_function(self._space, values, self._function)
        return np.nan_to_num(assemble_vector(self._source, self._space), posinf=0, neginf=0)


def survey_times(clock: Clock) -> list[float]:
    """Times that show what the data do: all over the run, between their jumps, and at peaks."""
    marks = np.array([0, *clock.landmarks, clock.end])
    middles = (marks[1:] + marks[:-1]) / 2
    special = np.union1d(middles, np.setdiff1d(clock.landmarks, clock.jumps))
    even = (np.arange(SURVEY) + 0.5) * (clock.end / SURVEY)
    return [float(time) for time in (*special[:: len(special) // SURVEY + 1], *even)]


def local_source(problem: Problem) -> ufl.Form | None:
    """The part of the load that depends on u and is no flux or time derivative."""
    data = symbolic_data(problem)
    integrals = [
        integral
        for integral in data.load.integrals()
        if holds(integral.integrand(), data.unknown) and _is_local(integral.integrand(), data)
    ]
    return ufl.Form(integrals) if integrals else None


def _is_local(integrand: Any, data: Any) -> bool:
    for node in unique_pre_traversal(integrand):
        if isinstance(node, ufl.classes.Derivative) and ufl.algorithms.extract_arguments(node):
            return False
        is_symbol = isinstance(node, ufl.Coefficient) and not isinstance(node, fem.Function)
        if is_symbol and node is not data.unknown:
            return False
    return True


def _mentions(form: ufl.Form, symbol: Any) -> bool:
    return any(holds(integral.integrand(), symbol) for integral in form.integrals())
