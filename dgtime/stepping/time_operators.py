"""The time operators on each form: T_i U = B_i U + known_i on an interval.

B_i acts on the interval's own Legendre coefficients, and known_i is what the past and the initial
value add. Both are moments ∫ P_l (T_i U) dt.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtime.temporal.grid import Interval
from dgtime.temporal.history import History
from dgtime.temporal.legendre import Array, left_values
from dgtime.terms import Term


@dataclass(frozen=True)
class Known:
    """`weights @ rows`: what the past adds to the time operators on the form with this index."""

    index: int
    weights: Array | None
    rows: Array

    def mixed(self, images: Array) -> Array:
        return images if self.weights is None else self.weights @ images


class TimeOperators:
    """`groups[i]` lists the terms on the i-th form. A row may have any width, and any meaning."""

    def __init__(
        self, groups: Sequence[Sequence[Term]], initial: Array, tolerance: float | None
    ) -> None:
        self._groups, self._initial = groups, initial
        self.latest = initial
        memories = {
            index: [(term.coefficient, term.kernel) for term in terms if 0 < term.order < 1]
            for index, terms in enumerate(groups)
        }
        self._memories = {index: kernels for index, kernels in memories.items() if kernels}
        self._history = History(len(initial), tolerance)

    def blocks(self, interval: Interval) -> Array:
        """B_i: the sum of the time operators on each form."""
        size = interval.degree + 1
        blocks = np.zeros((len(self._groups), size, size))
        for block, terms in zip(blocks, self._groups, strict=True):
            for term in terms:
                block += term.coefficient * term.kernel.own_block(interval.length, interval.degree)
        return blocks

    def known(self, interval: Interval) -> list[Known]:
        known = []
        first = interval.start == 0
        if self._memories and not first:
            sums = list(self._memories.values())
            memory = self._history.memory(sums, interval.length, interval.degree)
            known += [Known(i, None, rows) for i, rows in zip(self._memories, memory, strict=True)]
        for index, terms in enumerate(self._groups):
            for term in terms:
                if not term.acts_on_change:
                    continue
                if term.order == 1:
                    weights, rows = left_values(interval.degree), self.latest
                elif first:
                    weights = term.kernel.own_block(interval.length, interval.degree)[:, 0]
                    rows = self._initial
                else:
                    weights, rows = term.kernel.moments_of_one(interval), self._initial
                known.append(Known(index, -term.coefficient * weights[:, None], rows[None]))
        return known

    def keep(self, interval: Interval, coefficients: Array) -> None:
        """Add an accepted interval to the past."""
        if self._memories:
            self._history.push(interval.length, coefficients)
        self.latest = coefficients.sum(axis=0)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The values and the rows that a checkpoint keeps."""
        rows = {"history": self._history.rows, "latest": self.latest[None]}
        return {"history": self._history.layout()}, rows

    def restore(self, values: dict[str, Any], rows: dict[str, Array]) -> None:
        self._history.restore(values["history"], rows["history"])
        self.latest = np.array(rows["latest"][0])
