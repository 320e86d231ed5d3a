"""How much the equation's coefficients vary within a step, which decides if its error fades.

Step control counts on an error to fade before the next output time. That rests on the adjoint
solution being smooth over the step, and it is only as smooth as the coefficients.
"""

import numpy as np

from dgtime.errors import SolveError, StepFailure
from dgtime.loads.clock import Clock
from dgtime.loads.data import SPOT_CHECKS, Data
from dgtime.solvers.system import Goal
from dgtime.stepping.scheme import Scheme, Trial
from dgtime.temporal.estimate import TINY, Unsteadiness
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, squared_norms

LARGE = 1e50  # the change in u where nothing stores an amount


class Variation:
    def __init__(self, scheme: Scheme, clock: Clock) -> None:
        self._scheme, self._clock = scheme, clock
        factors = [item.factor for item in scheme.operators.items if item.factor is not None]
        factors += scheme.reaction.factors if scheme.reaction else []
        constant = clock.separator.functions.constant
        self._factors = [g for g in dict.fromkeys(factors) if constant(g) is None]
        self._data = Data("a coefficient", clock, 0)

    def of(self, trial: Trial, goal: Goal) -> Unsteadiness:
        reaction, missed = self._scheme.reaction, 0.0
        variations = [self._of_factor(g, trial.interval) for g in self._factors]
        if reaction and reaction.has_rates:
            first, last = reaction.at_ends(trial.coefficients)
            change, *ends = self._norms(np.array([last - first, first, last]))
            variations.append(change / max(*ends, TINY))
        if reaction and reaction.holds_time:
            try:
                close, usual = reaction.at_mean(trial.coefficients)
            except SolveError as error:
                raise StepFailure(str(error)) from None
            sizes = self._norms(close) / squared_norms(trial.interval.degree)
            variations.append(sizes[1:].max() / max(sizes[0], TINY))
            if self._norms(close - usual).max() > self._clock.costly_rule.tolerance * sizes[0]:
                missed = self._effect(close - usual, trial, goal)
        aliased = self._aliased(trial) if reaction and not reaction.polynomial else 0.0
        return Unsteadiness(float(max(variations, default=0.0)), missed, aliased)

    def _aliased(self, trial: Trial) -> float:
        """The change in u from the amount that a sharp bend of the reaction hides from its rule.

        A Gauss rule is exact to twice the degree that it sees, so the decay is extrapolated so far.
        """
        scheme, operators = self._scheme, self._scheme.operators
        assert scheme.reaction
        sizes = np.abs(np.nan_to_num(scheme.reaction.series(trial.coefficients)))
        amounts = sizes[-1] * (sizes[-1] / np.maximum(sizes[1:].max(axis=0), TINY))
        amounts[scheme.boundary.fixed] = 0
        blocks = scheme.time_operators.blocks(trial.interval)
        storage = np.zeros(len(amounts))
        for block, item in zip(blocks, operators.items, strict=False):
            if not item.differentiates and any(term.acts_on_change for term in item.terms):
                storage += abs(block[0, 0] * item.diagonal)
        change = amounts / np.maximum(storage, np.maximum(amounts / LARGE, TINY))
        return float(scheme.norms(change[None])[0])

    def _of_factor(self, factor: object, interval: Interval) -> float:
        """A fast oscillation averages out of the moments, so some values count too."""
        series = self._data.factor_moments(factor, interval) / squared_norms(interval.degree)
        series /= interval.length
        offsets = interval.offset + interval.length * np.array(SPOT_CHECKS)
        with np.errstate(all="ignore"):
            strays = self._clock.scalar(factor)(interval.origin, offsets)[:, 0] - series[0]
            return float(np.abs([*series[1:], *strays]).max() / max(abs(series[0]), TINY))

    def _effect(self, correction: Array, trial: Trial, goal: Goal) -> float:
        """By how much U changes if the step is solved again with this added to the reaction."""
        scheme = self._scheme
        assert scheme.reaction
        with scheme.reaction.corrected(correction):
            change = scheme.attempt(trial.interval, goal).coefficients - trial.coefficients
        return float(scheme.norms(np.array([change[0], change.sum(axis=0)])).max())

    def _norms(self, loads: Array) -> Array:
        loads = np.nan_to_num(loads, posinf=0, neginf=0)
        loads[:, self._scheme.boundary.fixed] = 0
        return self._scheme.norms(loads)
