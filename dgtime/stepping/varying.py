"""Coefficients that vary in time stand outside their time operators.

On an interval, T U is taken as the polynomial W that has its moments B U + known. A factor g(t)
then turns those moments into ∫ P_l g W dt, which is a small matrix times them. Any other
coefficient meets W itself, at the points of `Reaction`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dgtime.loads.clock import Clock
from dgtime.loads.data import USUAL_TIMES, Data
from dgtime.loads.reaction import Rate
from dgtime.stepping.balance import Terms
from dgtime.stepping.time_operators import Known
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, gauss_rule, legendre_values, squared_norms


class Varying:
    """`factors[i]` is g on the i-th form, or None. Time operators past the forms are rates."""

    def __init__(self, factors: Sequence[Any], clock: Clock) -> None:
        self._count, self._clock = len(factors), clock
        self._factors = {index: g for index, g in enumerate(factors) if g is not None}
        self._data = Data("a coefficient", clock, 0)

    def terms(
        self, interval: Interval, blocks: Array, known: Sequence[Known], base: Array | None
    ) -> Terms:
        """The time operators on the forms, each times its factor."""
        rates = [
            _rate(interval, blocks[index], [part for part in known if part.index == index], base)
            for index in range(self._count, len(blocks))
        ]
        blocks, known = blocks[: self._count], [part for part in known if part.index < self._count]
        if self._factors:
            products = {
                g: self._product(g, interval) for g in dict.fromkeys(self._factors.values())
            }
            blocks = blocks.copy()
            for index, factor in self._factors.items():
                blocks[index] = products[factor] @ blocks[index]
            known = [
                _multiplied(products[self._factors[part.index]], part)
                if part.index in self._factors
                else part
                for part in known
            ]
        return Terms(blocks, known, rates)

    def typical(self, blocks: Array) -> Array:
        """The blocks on the forms, with each factor at its usual size."""
        blocks = blocks[: self._count].copy()
        for index, factor in self._factors.items():
            with np.errstate(all="ignore"):
                values = self._clock.scalar(factor)(0.0, self._clock.end * np.array(USUAL_TIMES))
            blocks[index] *= np.median(np.nan_to_num(values, posinf=0, neginf=0))
        return blocks

    def _product(self, factor: Any, interval: Interval) -> Array:
        """Maps the moments of a polynomial to those of g times it."""
        # ∫ g P_l P_k sees only g's projection on twice the degree.
        degree, fine = interval.degree, replace(interval, degree=2 * interval.degree)
        series = self._data.factor_moments(factor, fine) / squared_norms(fine.degree)
        points, weights = gauss_rule(fine.degree + 1)
        weights = weights * (legendre_values(fine.degree, points) @ series) / interval.length
        basis = legendre_values(degree, points)
        return (basis.T * weights) @ basis / squared_norms(degree)


def _rate(interval: Interval, block: Array, known: list[Known], base: Array | None) -> Rate:
    """W as a function of U."""
    to_series = 1 / (interval.length * squared_norms(interval.degree))[:, None]
    past = sum(part.mixed(part.rows) for part in known)
    if base is not None:
        past = past - np.outer(block[:, 0], base)
    return Rate(to_series * block, to_series * past)


def _multiplied(product: Array, part: Known) -> Known:
    return replace(part, weights=product if part.weights is None else product @ part.weights)
