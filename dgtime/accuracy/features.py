"""What the data do between the quadrature points: switches, narrow peaks and steep steps.

Two runs both miss a spot that is narrower than a cell. But the formula of such a spot is a sharp
function of a mild one, as in where(g < 0, ...) or exp(−g), and a few samples tell all about g.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from ufl.corealg.traversal import unique_post_traversal

from dgtime.accuracy.formulas import Formula, formula
from dgtime.expressions.nodes import Erfc, Floor, LookUp
from dgtime.meshes.simplices import Simplices
from dgtime.problem import Problem, symbolic_data

# A switch's bend in a cell is how far g strays from a plane, over its range there. A circle of
# radius R has the bend h/(8R), and one that is far smaller than its cell at least 1/4.
FIRST_BEND = {1: 0.06, 2: 0.06, 3: 0.2}  # by dimension; 0.06 would cost a ball 50,000 cells
STRAIGHT = 1e-7
# A zero this near a vertex, as a share of the edge, is at the vertex: thinner cells lose digits.
MARGIN, MARGIN_IF_BENT = 1e-8, 1e-2
NARROWEST = 1e-8  # of the mesh's extent. A saddle, as in x·y > 0, looks bent at every size.
NEGLIGIBLE_EXPONENT = 12  # e^−12 of the peak
LARGEST_SPAN = 6  # of a function's argument within a cell; the quadrature resolves that much
MOST_BREAKS = {1: 500, 2: 100, 3: 20}  # of one table or floor, by dimension
SHARES_OF_THE_RUN = (0.03, 0.4, 1.0)  # the times at which moving peaks are looked at

Clip = Callable[[np.ndarray], tuple[float, float]]
# For each function, the range of its argument in which it changes, given the argument's samples.
ACTIVE: dict[Any, Clip] = {
    nodes.Exp: lambda g: (np.nanmax(g, initial=-np.inf) - NEGLIGIBLE_EXPONENT, np.inf),
    nodes.Tanh | nodes.Erf | Erfc | nodes.Cosh | nodes.Atan: lambda _: (-5, 5),
    nodes.Sin | nodes.Cos: lambda _: (-np.inf, np.inf),
}


@dataclass(frozen=True)
class Features:
    """`switches` change sign where the data jump or bend. `peaks` are functions' arguments."""

    switches: list[Formula]
    peaks: list[tuple[Formula, Clip]]

    def __bool__(self) -> bool:
        return bool(self.switches or self.peaks)

    def bends(self, mesh: Simplices) -> np.ndarray:
        """For each cell, the largest bend of a switch that may pass through it."""
        bends = (_Samples(mesh).bend(switch) for switch in self.switches)
        return np.max([np.zeros(len(mesh.cells)), *bends], axis=0)

    def hidden(self, mesh: Simplices, bend: float) -> np.ndarray:
        """Which cells hold a switch that bends more than this, or a peak too narrow for them."""
        result = np.zeros(len(mesh.cells), dtype=bool)
        if not self:
            return result
        samples = _Samples(mesh)
        for switch in self.switches:
            result |= samples.bend(switch) > bend
        for argument, active in self.peaks:
            values, _, low, high = samples.enclose(argument)
            limits = active(values)
            with np.errstate(invalid="ignore"):
                result |= np.clip(high, *limits) - np.clip(low, *limits) > LARGEST_SPAN
        return result & (mesh.sizes > NARROWEST * np.ptp(mesh.points, axis=0).max())

    def fit(self, mesh: Simplices, most_cells: float) -> tuple[Simplices, "Features"]:
        """The mesh cut along each flat switch for good, and the features that remain.

        This goes from the inside out, since abs(x) < 1 is flat only once x = 0 is an edge.
        """
        bent = []
        for switch in self.switches:
            if len(mesh.cells) > most_cells or _Samples(mesh).bend(switch).any():
                bent.append(switch)
            else:
                mesh = mesh.cut(switch, np.full(len(mesh.cells), MARGIN))[0]
        return mesh, Features(bent, self.peaks)

    def resolve(self, mesh: Simplices, bend: float, most_cells: float) -> Simplices:
        """The mesh refined until it hides nothing, or as far as so many cells allow."""
        while (marked := self.hidden(mesh, bend)).any():
            finer = mesh.bisected(marked * min(mesh.dimension, 2))[0]
            if len(finer.cells) > most_cells:
                break
            mesh = finer
        return mesh

    def follow(self, mesh: Simplices, most_cells: float) -> tuple[Simplices, np.ndarray]:
        """The mesh cut along each switch, and each new cell's parent."""
        parents = np.arange(len(mesh.cells))
        for switch in self.switches:
            if len(mesh.cells) > most_cells:
                break
            bent = (_Samples(mesh).bend(switch) > 0) & (mesh.dimension > 1)
            mesh, origin = mesh.cut(switch, np.where(bent, MARGIN_IF_BENT, MARGIN))
            parents = parents[origin]
        return mesh, parents


def find_features(problem: Problem, forms: Iterable[Any], end: float, mesh: Simplices) -> Features:
    """Those of the problem's data and coefficients, and of further forms. Inner ones come first."""
    data = symbolic_data(problem)
    forms = [*data.forms, data.load, *forms]
    expressions = [integral.integrand() for form in forms for integral in form.integrals()]
    expressions += [
        e for e in (data.initial, data.initial_rate, *data.boundary_values) if e is not None
    ]
    parts = dict.fromkeys(part for whole in expressions for part in unique_post_traversal(whole))
    switches = (formula(gap, {}) for gap in dict.fromkeys(_gaps(parts, mesh)))
    peaks = [
        (argument, active)
        for kinds, active in ACTIVE.items()
        for part in parts
        if isinstance(part, kinds)
        for argument in _in_time(part.ufl_operands[0], data.time, end)
        if argument
    ]
    peaks += [
        (argument, ACTIVE[nodes.Exp])
        for base, power in (part.ufl_operands for part in parts if isinstance(part, nodes.Power))
        if not isinstance(power, nodes.ScalarValue) and _in_time(power, data.time, end)[0]
        for argument in _in_time(power * ufl.ln(base), data.time, end)
        if argument
    ]
    return Features([switch for switch in switches if switch], peaks)


def _gaps(parts: Iterable[Any], mesh: Simplices) -> Iterator[Any]:
    ordering = nodes.LT | nodes.LE | nodes.GT | nodes.GE | nodes.MinValue | nodes.MaxValue
    for part in parts:
        if isinstance(part, ordering):
            yield part.ufl_operands[0] - part.ufl_operands[1]
        elif isinstance(part, nodes.Abs):
            yield part.ufl_operands[0]
        elif isinstance(part, Floor | LookUp):
            argument = part.ufl_operands[-1]
            yield from (argument - level for level in _levels(part, formula(argument, {}), mesh))


def _levels(part: Any, argument: Formula | None, mesh: Simplices) -> list[float]:
    """Where a floor or a table breaks. Very many are no narrow feature: any run sees some."""
    if argument is None:
        return []
    _, _, lows, highs = _Samples(mesh).enclose(argument)
    low, high = np.nanmin(lows, initial=np.inf), np.nanmax(highs, initial=-np.inf)
    most = MOST_BREAKS[mesh.dimension]
    if isinstance(part, Floor):
        return list(range(math.ceil(low), math.floor(high) + 1)) if 0 < high - low < most else []
    table = part.ufl_operands[0].table
    choices = (levels[(low < levels) & (levels < high)] for levels in (table.breaks, table.jumps))
    return next((levels.tolist() for levels in choices if len(levels) <= most), [])


def _in_time(argument: Any, time: Any, end: float) -> list[Formula | None]:
    if steady := formula(argument, {}):
        return [steady]
    return [formula(argument, {time: share * end}) for share in SHARES_OF_THE_RUN]


class _Samples:
    """Points in each cell: its vertices, its edges' middles, and one that no period divides."""

    def __init__(self, mesh: Simplices) -> None:
        corners = np.eye(mesh.dimension + 1)
        middles = [(first + second) / 2 for first, second in combinations(corners, 2)]
        odd = np.sqrt([2, 5, 11, 17][: len(corners)])
        self._weights = np.vstack([corners, *middles, odd / odd.sum()])
        self._points = mesh.place(self._weights)

    def enclose(self, function: Formula) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The samples, how far they stray from a plane, and bounds of the function in each cell."""
        values = function(self._points)
        values = np.where(np.isfinite(values), values, np.nan)
        plane = values[:, : self._weights.shape[1]] @ self._weights.T
        stray = abs(values - plane).max(axis=1)
        return values, stray, values.min(axis=1) - stray, values.max(axis=1) + stray

    def bend(self, switch: Formula) -> np.ndarray:
        """0 where the switch is flat or does not pass."""
        values, stray, low, high = self.enclose(switch)
        span = np.ptp(values, axis=1)
        bent = (low < 0) & (high > 0) & (stray > STRAIGHT * span)
        return np.divide(stray, span, out=np.zeros(len(span)), where=bent)
