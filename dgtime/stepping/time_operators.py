"""The time operators on each form: T_i U = B_i (U − base) + known_i on an interval.

B_i acts on the interval's own Legendre coefficients, and known_i is what the past and the initial
values add. Both are moments ∫ P_l (T_i U) dt. `base` is 0, except in a wave.

An order a above 1 is the order a − 1 on the rate V, the DG derivative of U. An error δ in a step of
length τ is then a velocity δ/τ, which later steps keep. So `base` is there the last value of U, and
a step is solved for its change, whose digits do not depend on the size of U.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtime.temporal.decays import SymbolKernels, fit_together, lattice_spacing
from dgtime.temporal.grid import Interval
from dgtime.temporal.history import History
from dgtime.temporal.kernels import Kernel, PowerKernel
from dgtime.temporal.legendre import Array, derivative_block, left_values, squared_norms
from dgtime.temporal.symbols import Symbol
from dgtime.temporal.varying_order import VaryingOrder
from dgtime.terms import Term


@dataclass(frozen=True)
class Known:
    """`weights @ rows`: what the past adds to the time operators on the form with this index."""

    index: int
    weights: Array | None
    rows: Array

    def mixed(self, images: Array) -> Array:
        return images if self.weights is None else self.weights @ images


@dataclass(frozen=True)
class _Part:
    """A time operator of an order up to 1, on the form with this index."""

    index: int
    coefficient: float
    order: Any
    acts_on_change: bool


class TimeOperators:
    """`groups[i]` lists the terms on the i-th form. A row may have any width, and any meaning.

    `end` is the end of the run, and `initial_rate` is ∂u/∂t at t = 0.
    """

    def __init__(
        self,
        groups: Sequence[Sequence[Term]],
        initial: Array,
        tolerance: float | None,
        end: float = 1.0,
        initial_rate: Array | None = None,
    ) -> None:
        self._count, self._end = len(groups), end
        terms = [(index, term) for index, group in enumerate(groups) for term in group]
        self._highest = max(term.leading_order for _, term in terms)
        on_value = [
            _Part(index, term.coefficient, term.order, term.acts_on_change)
            for index, term in terms
            if term.leading_order <= 1
        ]
        on_rate = [_on_rate(index, term) for index, term in terms if term.leading_order > 1]
        self._value = _Operand(on_value, initial, tolerance, end)
        self._rate = None
        if on_rate:
            start = np.zeros(len(initial)) if initial_rate is None else initial_rate
            self._rate = _Operand(on_rate, start, tolerance, end)

    @property
    def latest(self) -> Array:
        """U at the end of the last interval kept."""
        return self._value.latest

    @latest.setter
    def latest(self, row: Array) -> None:
        self._value.latest = row

    @property
    def base(self) -> Array | None:
        """The constant from which U is counted on the next interval, or None for 0."""
        return self.latest if self._rate else None

    def whole(self, change: Array) -> Array:
        """U, from the coefficients of U − base."""
        return np.vstack([change[0] + self.latest, change[1:]]) if self._rate else change

    def amplification(self, interval: Interval) -> float:
        """How many times larger an error in this interval's equations can become."""
        return max(self._end / interval.length, 1.0) ** max(self._highest - 1, 0)

    def blocks(self, interval: Interval) -> Array:
        """B_i: the sum of the time operators on each form."""
        blocks = self._value.blocks(interval, self._count)
        if self._rate:
            blocks += self._rate.blocks(interval, self._count) @ _differentiation(interval)
        return blocks

    def known(self, interval: Interval) -> list[Known]:
        if not self._rate:
            return self._value.known(interval)
        return self._value.known(interval, from_latest=True) + self._rate.known(interval)

    def keep(self, interval: Interval, change: Array) -> None:
        """Add an accepted interval to the past, from the coefficients of U − base."""
        if self._rate:
            self._rate.keep(interval, _differentiation(interval) @ change)
        self._value.keep(interval, self.whole(change))

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The values and the rows that a checkpoint keeps."""
        values, rows = {}, {}
        for suffix, operand in self._operands().items():
            values[f"history{suffix}"] = operand.history.layout()
            rows[f"history{suffix}"] = operand.history.rows
            rows[f"latest{suffix}"] = operand.latest[None]
        return values, rows

    def restore(self, values: dict[str, Any], rows: dict[str, Array]) -> None:
        for suffix, operand in self._operands().items():
            operand.history.restore(values[f"history{suffix}"], rows[f"history{suffix}"])
            operand.latest = np.array(rows[f"latest{suffix}"][0])

    def _operands(self) -> dict[str, "_Operand"]:
        return {"": self._value} | ({" rate": self._rate} if self._rate else {})


class _Operand:
    """U or its rate: its past, and the operators that act on it."""

    def __init__(
        self, parts: list[_Part], initial: Array, tolerance: float | None, end: float
    ) -> None:
        self._parts, self._initial, self.latest = parts, initial, initial
        self._remembers = any(part.order not in (0, 1) for part in parts)
        symbols = [part.order for part in parts if isinstance(part.order, Symbol)]
        self._fitted: dict[Symbol, SymbolKernels] = {}
        spacing = None
        if symbols:
            self._fitted, accuracy = fit_together(symbols, end, tolerance or 0)
            tolerance, spacing = tolerance and min(tolerance, accuracy), lattice_spacing(accuracy)
        for part in parts:
            if isinstance(part.order, VaryingOrder):
                part.order.check(end)
        self.history = History(len(initial), tolerance, spacing)
        self._cached: tuple[Any, list[Kernel]] = (None, [])

    def blocks(self, interval: Interval, count: int) -> Array:
        blocks = np.zeros((count, interval.degree + 1, interval.degree + 1))
        for part, kernel in zip(self._parts, self._kernels(interval), strict=True):
            own = kernel.own_block(interval.length, interval.degree)
            blocks[part.index] += part.coefficient * own
        return blocks

    def known(self, interval: Interval, from_latest: bool = False) -> list[Known]:
        """What is added to blocks that act on the operand, or on its change `from_latest`."""
        length, degree, first = interval.length, interval.degree, interval.start == 0
        known, sums = [], dict[int, list[tuple[float, Kernel]]]()
        for part, kernel in zip(self._parts, self._kernels(interval), strict=True):
            if part.order not in (0, 1) and not first:
                sums.setdefault(part.index, []).append((part.coefficient, kernel))
            shares = []
            if part.order == 1:
                shares = [] if from_latest else [(-left_values(degree), self.latest)]
            elif part.acts_on_change and first:
                own = kernel.own_block(length, degree)[:, 0]
                shares = [] if from_latest else [(-own, self._initial)]
            else:
                if part.acts_on_change:
                    shares.append((-kernel.moments_of_one(interval), self._initial))
                if from_latest:
                    shares.append((kernel.own_block(length, degree)[:, 0], self.latest))
            known += [
                Known(part.index, part.coefficient * weights[:, None], row[None])
                for weights, row in shares
            ]
        if not sums:
            return known
        memory = self.history.memory(list(sums.values()), length, degree)
        return [Known(i, None, rows) for i, rows in zip(sums, memory, strict=True)] + known

    def keep(self, interval: Interval, coefficients: Array) -> None:
        if self._remembers:
            self.history.push(interval.length, coefficients)
        self.latest = coefficients.sum(axis=0)

    def _kernels(self, interval: Interval) -> list[Kernel]:
        shortest = min(interval.length, self.history.last_length)
        if self._cached[0] != (interval, shortest):
            kernels = [
                PowerKernel(part.order)
                if isinstance(part.order, float)
                else self._fitted.get(part.order, part.order).on(interval, shortest)
                for part in self._parts
            ]
            self._cached = (interval, shortest), kernels
        return self._cached[1]


def _on_rate(index: int, term: Term) -> _Part:
    """s^a û − s^(a−1) u0 − s^(a−2) v0 is s^(a−1) (v̂ − v0/s), and S (û − u0/s) is (S/s) v̂."""
    order = term.order
    if isinstance(order, float):
        return _Part(index, term.coefficient, order - 1, acts_on_change=True)
    assert isinstance(order, Symbol)
    lowered = Symbol(lambda s: order(s) / s, name=order.name)
    return _Part(index, term.coefficient, lowered, acts_on_change=False)


def _differentiation(interval: Interval) -> Array:
    """The map from U − base to V: the polynomial with the moments of ∂t U, its jump included."""
    degree = interval.degree
    return derivative_block(degree) / (interval.length * squared_norms(degree)[:, None])
