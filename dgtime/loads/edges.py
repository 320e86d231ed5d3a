"""Sharp edges that move, as that of where(x < v·t, 1, 0), and the times when they pass a node."""

from typing import Any

import numpy as np
import ufl.classes as nodes
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import unique_post_traversal

from dgtime.expressions.nodes import Floor, LookUp
from dgtime.loads.crossings import crossings, snapped, time_samples
from dgtime.loads.rough_times import parts_with, sides_of
from dgtime.loads.time_functions import COMPARISONS, OPERATIONS
from dgtime.parallel import together
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.facets import checked_facets, exterior_facets, facet_dofs
from dgtime.temporal.legendre import Array

SAMPLES_AT_A_NODE = 512  # in time
SAMPLES_AT_ONCE = 500_000
# Each passage costs a step. On so fine a mesh, a fixed rule misplaces an edge by little.
MAX_PASSAGES, MAX_VERTICES = 1_000, 20_000
BLUR = 2e-15  # of the run's length
NUMBERS = (nodes.Constant, nodes.RealValue, nodes.Zero)


class PointFunction:
    """A scalar UFL expression at arrays of times and points.

    `inputs` are the parts that it cannot compute from those, such as a test function.
    """

    def __init__(self, expression: Any, time: nodes.Constant) -> None:
        self._time = time
        self._parts: dict[Any, None] = {}  # each after its operands
        self.inputs: list[Any] = []
        self._visit(expression)

    def __call__(self, times: Any, x: Any, inputs: Any = ()) -> Any:
        """x holds an array for each coordinate."""
        known = {self._time: times, **dict(zip(self.inputs, inputs, strict=True))}
        for part in self._parts:
            operands = part.ufl_operands
            if part in known:
                continue
            if isinstance(part, NUMBERS):
                known[part] = float(part)
            elif isinstance(part, nodes.Indexed):
                known[part] = x[int(operands[1][0])]
            elif isinstance(part, LookUp):
                known[part] = operands[0].table(known[operands[1]])
            else:
                known[part] = OPERATIONS[type(part)](*(known[operand] for operand in operands))
        return known[part]

    def _visit(self, part: Any) -> None:
        if part in self._parts:
            return
        if type(part) in OPERATIONS or isinstance(part, LookUp):
            for operand in part.ufl_operands:
                self._visit(operand)
        elif part.ufl_shape or part.ufl_free_indices or not _is_known(part):
            self.inputs.append(part)
        self._parts[part] = None


def _is_known(part: Any) -> bool:
    if isinstance(part, nodes.Indexed):
        return isinstance(part.ufl_operands[0], nodes.SpatialCoordinate)
    return isinstance(part, NUMBERS)


class Edge:
    """A switch that depends on position, and on nothing else but t."""

    def __init__(self, switch: Any, time: nodes.Constant) -> None:
        left, right, self.levels = sides_of(switch)
        self.level = PointFunction(left - right, time)

    def passages(self, points: Array, samples: Array) -> Array:
        """The times at which it passes any of the points, searched from these times."""
        members = np.repeat(np.arange(len(points)), len(samples))
        times = np.tile(samples, len(points))
        return crossings(lambda at, t: self.level(t, points[at].T), self.levels, members, times)[1]


def in_space(expression: Any) -> bool:
    return any(isinstance(n, nodes.SpatialCoordinate) for n in unique_post_traversal(expression))


def moving_edges(expression: Any, time: nodes.Constant) -> list[Edge]:
    """The jumps whose place depends on t."""
    edges = []
    for part in parts_with(time, [expression]):
        jumps: Any = part.ufl_operands[0].table.jumps if isinstance(part, LookUp) else ()
        if (len(jumps) or isinstance(part, (*COMPARISONS, Floor))) and in_space(part):
            edges.append(Edge(part, time))
            if len(jumps):
                edges[-1].levels = jumps
    return [edge for edge in edges if not edge.level.inputs]


def wall_passages(problem: Problem, known: Array) -> list[float]:
    """When an edge passes a node with a prescribed value, or an end of a 1D mesh. Collective.

    The data jump then. `known` holds the other such times and the stops, up to the run's end.
    """
    data, mesh = symbolic_data(problem), problem.space.mesh

    def on(facets: Any) -> Array:
        degree = problem.space.ufl_element().embedded_subdegree
        space = fem.functionspace(mesh, ("Lagrange", degree))
        return space.tabulate_dof_coordinates()[facet_dofs(space, facets)]

    times: list[float] = []
    for index, value in enumerate(data.boundary_values):
        if value is not None and (edges := moving_edges(value, data.time)):
            facets = (problem.dirichlet or ())[index].facets
            points = on(checked_facets(f"dirichlet[{index}].facets", mesh, facets))
            times += _passages(edges, points, np.append(known, times), mesh)
    if edges := _edges_in_1d(problem, "exterior_facet"):
        times += _passages(edges, on(exterior_facets(mesh)), np.append(known, times), mesh)
    return times


def vertex_passages(problem: Problem, known: Array) -> list[float] | None:
    """Likewise for the vertices of a 1D mesh, where the load bends. None if there are too many."""
    mesh = problem.space.mesh
    if not (edges := _edges_in_1d(problem, "cell")):
        return []
    if mesh.topology.index_map(0).size_global > MAX_VERTICES:
        return None
    times = _passages(edges, mesh.geometry.x, known, mesh)
    return times if len(times) <= MAX_PASSAGES else None


def crosses_mesh(edge: Edge, mesh: Mesh, end: float) -> bool:
    """Whether the edge is ever among the mesh's points. Collective."""
    sides: set[float] = set()
    for time in np.linspace(0, end, 65)[1:]:
        with np.errstate(all="ignore"):
            level = np.nan_to_num(edge.level(time, mesh.geometry.x.T))
        found = np.floor(level) if edge.levels is None else edge.levels.searchsorted(level)
        sides.update(np.unique(found)[:2].tolist())
    return len(set().union(*mesh.comm.allgather(sides))) > 1


def _edges_in_1d(problem: Problem, kind: str) -> list[Edge]:
    data = symbolic_data(problem)
    integrals = data.load.integrals_by_type(kind) if problem.space.mesh.topology.dim == 1 else ()
    return [edge for part in integrals for edge in moving_edges(part.integrand(), data.time)]


def _passages(edges: list[Edge], points: Array, known: Array, mesh: Mesh) -> list[float]:
    end, found = float(known.max()), [np.empty(0)]
    samples = time_samples(known, end, SAMPLES_AT_A_NODE)
    with together(mesh.comm):
        for block in np.array_split(points, 1 + len(points) * len(samples) // SAMPLES_AT_ONCE):
            found += [edge.passages(block, samples) for edge in edges]
    times = np.concatenate(mesh.comm.allgather(np.concatenate(found)))
    # The nodes' own places are rounded, so passages this close together are one.
    blur = BLUR * end
    times = np.unique(snapped(times, np.unique(known), blur))
    return times[(np.diff(times, prepend=0.0) > blur) & (times < end)].tolist()
