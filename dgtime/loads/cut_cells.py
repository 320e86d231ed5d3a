"""A load on an interval mesh, integrated on each side of the edges that move through it.

A fixed rule sees an edge only when it passes one of the rule's points. The load is then a
staircase in time, and errs by the weight of a point.
"""

import math
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem, la
from ufl.corealg.traversal import unique_post_traversal

from dgtime import compat
from dgtime.loads.crossings import Indices, crossings, in_order
from dgtime.loads.edges import Edge, PointFunction, in_space
from dgtime.loads.time_functions import SWITCHES
from dgtime.spatial.vectors import owned_count
from dgtime.temporal.legendre import Array, gauss_rule

SAMPLES = 256  # along the mesh, beside its vertices, in the search for edges
PARTS = 32  # into which a bracket is cut; arrays this small cost no more than one number
RESOLUTION = 1e-14  # of an edge's place, relative to the coordinates
SPARE_POINTS = 7  # of each piece's Gauss rule, beyond the elements' degree


def can_cut(integral: ufl.Integral, space: fem.FunctionSpace, time: nodes.Constant) -> bool:
    """Whether it is ∫ f·v dx over a mesh on the x axis, with an f that NumPy can evaluate."""
    mesh = space.mesh
    return (
        mesh.geometry.dim == 1
        and mesh.ufl_domain().ufl_coordinate_element().degree == 1
        and not space.ufl_element().is_mixed
        and integral.integral_type() == "cell"
        and integral.subdomain_id() == "everywhere"
        and all(
            _component(part) is not None or (isinstance(part, fem.Function) and not part.ufl_shape)
            for part in PointFunction(integral.integrand(), time).inputs
        )
    )


class CutLoad:
    """∫ integrand dx at many times at once, a row for each."""

    def __init__(self, integrand: Any, space: fem.FunctionSpace, time: nodes.Constant) -> None:
        self._space, self._integrand = space, PointFunction(integrand, time)
        switches = (part for part in unique_post_traversal(integrand) if isinstance(part, SWITCHES))
        edges = (Edge(switch, time) for switch in switches if in_space(switch))
        self._edges = [edge for edge in edges if not edge.level.inputs]
        mesh = space.mesh
        owned = compat.geometry_dofmap(mesh)[: mesh.topology.index_map(1).size_local]
        self._ends = mesh.geometry.x[owned, 0]
        self._by_place = np.argsort(self._ends.min(axis=1)).astype(np.int32)
        self._low, self._high = np.sort(self._ends[self._by_place], axis=1).T
        self._vertices = np.unique(self._ends)
        self._vector = fem.Function(space).x

    def __call__(self, origin: float, offsets: Array) -> Array:
        """Collective. As for `Clock.set`, no time is rounded onto the origin."""
        times = origin + offsets
        times = np.where(times == origin, np.nextafter(origin, offsets * math.inf), times)
        rows = np.zeros((len(times), len(self._vector.array)))
        if len(self._vertices):
            with np.errstate(all="ignore"):
                self._add(rows, times, *self._pieces(times))
        for row in rows:
            self._vector.array[:] = row
            self._vector.scatter_reverse(la.InsertMode.add)
            row[:] = self._vector.array
        return rows[:, : owned_count(self._space)]

    def _pieces(self, times: Array) -> tuple[Indices, Indices, Array, Array]:
        """The time's index, the cell and the two ends of each piece on which f is smooth."""

        def at_each_time(points: Array) -> tuple[Indices, Array]:
            return np.repeat(np.arange(len(times)), len(points)), np.tile(points, len(times))

        vertices = self._vertices
        resolution = RESOLUTION * abs(vertices).max()
        cuts = [at_each_time(vertices)]
        samples = [at_each_time(np.linspace(vertices[0], vertices[-1], SAMPLES))]
        if len(vertices) > SAMPLES:
            samples = cuts.copy()
        for edge in self._edges:  # inner ones come first, and guide the search
            when, places = crossings(
                lambda when, x, edge=edge: edge.level(times[when], [x]),  # type: ignore[misc]
                edge.levels,
                *_joined(samples),
                parts=PARTS,
                resolution=resolution,
            )
            cuts.append((when, places))
            samples += [(when, places), (when, places - 2 * resolution)]
        when, places = in_order(*_joined(cuts))
        low, high = places[:-1], places[1:]
        position = self._low.searchsorted(low, side="right") - 1
        kept = (when[:-1] == when[1:]) & (low < high) & (position >= 0)
        kept &= high <= self._high[position]  # a rank's cells may have gaps between them
        return when[:-1][kept], self._by_place[position[kept]], low[kept], high[kept]

    def _add(
        self, rows: Array, times: Array, when: Indices, cells: Indices, low: Array, high: Array
    ) -> None:
        element, dofmap = self._space.element.basix_element, self._space.dofmap
        points, weights = gauss_rule(element.degree + SPARE_POINTS)
        x = low[:, None] + (high - low)[:, None] * points
        first, second = self._ends[cells].T
        whole = (low == first) & (high == second)
        reference = (x[~whole] - first[~whole, None]) / (second - first)[~whole, None]
        basis = element.tabulate(0, np.append(points, reference)[:, None])
        basis = basis.reshape(-1, len(points), element.dim)
        for component in range(dofmap.bs):
            inputs = [_input(part, component, x, cells) for part in self._integrand.inputs]
            values = self._integrand(times[when, None], [x], inputs) * np.outer(high - low, weights)
            shares = values @ basis[0]
            shares[~whole] = np.einsum("pq,pqi->pi", values[~whole], basis[1:])
            entries = rows.shape[1] * when[:, None] + dofmap.bs * dofmap.list[cells] + component
            rows += np.bincount(entries.ravel(), shares.ravel(), rows.size).reshape(rows.shape)


def _joined(pairs: list[tuple[Indices, Array]]) -> tuple[Indices, Array]:
    when, places = zip(*pairs, strict=True)
    return np.concatenate(when), np.concatenate(places)


def _component(part: Any) -> int | None:
    """Which one of the test function it is, if any."""
    if isinstance(part, nodes.Indexed) and not part.ufl_free_indices:
        whole, indices = part.ufl_operands
        return int(indices[0]) if isinstance(whole, nodes.Argument) and len(indices) == 1 else None
    return 0 if isinstance(part, nodes.Argument) and not part.ufl_shape else None


def _input(part: Any, component: int, x: Array, cells: Indices) -> Any:
    if not isinstance(part, fem.Function):
        return float(_component(part) == component)
    points = np.zeros((x.size, 3))
    points[:, 0] = x.ravel()
    return part.eval(points, np.repeat(cells, x.shape[1])).reshape(x.shape)
