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
from dgtime.spatial.operators import Operator
from dgtime.spatial.patches import CellMeans, Patches
from dgtime.spatial.species import all_species
from dgtime.spatial.vectors import as_function
from dgtime.stepping.scheme import Scheme
from dgtime.stepping.varying import Varying
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array

# The rates that are tried, per length of the run: from growth by e to beyond any double.
RATES = 2.0 ** np.arange(0, 10.1, 1 / 8)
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
        operators, source = scheme.operators, local_source(problem, scheme)
        self._space, self._scheme, self._clock = problem.space, scheme, clock
        self._comm, self.patches = operators.comm, Patches(self._space)
        self.species = [species.owned for species in all_species(self._space)]
        self._indicators = np.zeros((len(self.species), operators.layout.owned))
        for indicator, owned in zip(self._indicators, self.species, strict=True):
            indicator[owned] = 1
        self._share_nodes = self._space.dofmap.index_map_bs > 1
        self._local = [
            index
            for index, item in enumerate(operators.items)
            if not item.differentiates and not (source is not None and _is_in_source(item))
        ]
        self._varying = Varying([item.factor for item in operators.items], clock)
        self._coefficients = np.zeros((len(self._local), *self._indicators.shape))
        for rows, index in zip(self._coefficients, self._local, strict=True):
            rows[:] = self._at_own_node(operators.items[index]) / operators.mass.diagonal
        self._symbols: dict[int, Array] = {}
        self._function, self._means = fem.Function(self._space), None
        if source is not None:
            replaced = {symbolic_data(problem).unknown: self._function}
            # Beyond a pole that undershoot has crossed, a sink would look like growth.
            guarded = scheme.reaction.undershoot.guarded(source) if scheme.reaction else source
            self._means = CellMeans(ufl.replace(clock.running(guarded), replaced), self._space)
        self.varies = source is not None and _mentions(source, clock.separator.time)

    def source(self, time: float, values: Array) -> Array:
        """The mean of f(t, u) in each cell, for each species."""
        assert self._means
        self._clock.set(0.0, time)
        as_function(self._space, values, self._function)
        return self._means()

    def slopes(self, time: float, values: Array, peaks: Array) -> Slopes:
        """By differences, since a load is cheaper to assemble than a matrix."""
        if not self.has_source:
            return Slopes(np.zeros_like(values), np.zeros_like(self._indicators))
        source, steps = self.source(time, values), PERTURBATION * np.where(peaks > 0, peaks, 1)
        slopes = [
            self.patches.mean(self.source(time, values + step * indicator) - source) / step
            for step, indicator in zip(steps, self._indicators, strict=True)
        ]
        return Slopes(self.patches.mean(np.abs(source)), np.array(slopes))

    @property
    def has_source(self) -> bool:
        return self._means is not None

    def fastest(self, slopes: Slopes, among: Any = slice(None)) -> float:
        """The largest rate of growth at these unknowns, rounded up. It is 0 if there is none."""

        def decays(index: int) -> bool:
            return not self._comm.allreduce(int(self.unstable(slopes, index)[among].any()))

        if decays(0):
            return 0.0
        index = bisect_left(range(len(RATES) - 1), True, key=decays)
        return float(RATES[index] / self._clock.end)

    def unstable(self, slopes: Slopes, index: int = 0) -> np.ndarray:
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
            self._symbols[index] = self._varying.typical(blocks)[self._local, 0, 0] / length
        return self._symbols[index]

    def _at_own_node(self, item: Operator) -> Array:
        """[s, i] is the entry in row i for species s at the same node."""
        rows = self._indicators * item.diagonal
        if self._share_nodes and not item.symmetric:
            starts, columns, values = item.matrix.getValuesCSR()
            row = np.repeat(np.arange(len(item.diagonal)), np.diff(starts))
            node, species = np.divmod(columns - item.matrix.getOwnershipRange()[0], len(rows))
            same = node == row // len(rows)
            rows[species[same], row[same]] = values[same]
        return rows


def survey_times(clock: Clock) -> list[float]:
    """Times that show what the data do: all over the run, between their jumps, and at peaks."""
    marks = np.array([0, *clock.landmarks, clock.end])
    middles = (marks[1:] + marks[:-1]) / 2
    special = np.union1d(middles, np.setdiff1d(clock.landmarks, clock.jumps))
    even = (np.arange(SURVEY) + 0.5) * (clock.end / SURVEY)
    return [float(time) for time in (*special[:: len(special) // SURVEY + 1], *even)]


def is_nonlinear(scheme: Scheme) -> bool:
    return scheme.reaction is not None and not scheme.reaction.linear


def local_source(problem: Problem, scheme: Scheme) -> ufl.Form | None:
    """∫ f(t, u) v: the source and the decay that vary, or None if fixed matrices hold them all."""
    if not scheme.reaction and all(item.factor is None for item in scheme.operators.items):
        return None
    data = symbolic_data(problem)
    integrals = [i for i in data.load.integrals() if holds(i.integrand(), data.unknown)]
    for term, form in zip(problem.terms, data.forms, strict=True):
        if term.varies and term.is_identity and form.arguments():
            decay = ufl.replace(form, {form.arguments()[1]: data.unknown})
            integrals += (-term.coefficient * decay).integrals()
    integrals = [integral for integral in integrals if not _is_flux(integral)]
    return ufl.Form(integrals) if integrals else None


def _is_in_source(item: Operator) -> bool:
    return item.from_source or (item.factor is not None and item.terms[0].is_identity)


def _is_flux(integral: ufl.Integral) -> bool:
    return any(
        isinstance(node, ufl.classes.Derivative) and ufl.algorithms.extract_arguments(node)
        for node in unique_pre_traversal(integral.integrand())
    )


def _mentions(form: ufl.Form, symbol: Any) -> bool:
    return any(holds(integral.integrand(), symbol) for integral in form.integrals())
