"""What a case may well say and hardly mean, and which condition it sets where."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from dgtime import compat
from dgtime.accuracy.estimate import infinite_probes
from dgtime.case import Case
from dgtime.case.boundary import Boundary
from dgtime.case.equation_table import Unknown, unknowns
from dgtime.case.field import REST, Field, evaluate
from dgtime.case.schema import plain
from dgtime.expressions.expression import SPACE, Expression
from dgtime.expressions.syntax import Operation, Tree, names
from dgtime.loads.clock import Clock
from dgtime.meshes.gathering import facet_corners
from dgtime.temporal.grid import Grid
from dgtime.wording import listing, show, subkey

INFLOW = 0.1  # of the speed; less may be a tangential flow along a curved wall
SHARES_OF_THE_RUN = (0.03, 0.4, 0.97)
AT_A_NODE = 1e-9  # of the time


def warn_of_mistakes(case: Case) -> None:
    """Collective."""
    messages = [*_equalities(case.formulas), *_probes_on_sources(case), *_switches(case)]
    for unknown, boundary in _unknowns(case):
        messages += [*_inlets(case, unknown, boundary), *_no_amounts(case, unknown)]
        messages += _forgotten_walls(case, unknown, boundary)
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=2)


def boundary_lines(case: Case) -> list[str]:
    """For u or each species, which condition holds on which part. Collective."""
    lines, has_axis = [], case.domain.anywhere(len(case.forms.symmetry.axis))
    for unknown, boundary in _unknowns(case):
        parts = [f"{_spelled(p.condition)} on {p.name}" for p in boundary.parts if p.name != REST]
        for rest in (part for part in boundary.parts if part.name == REST):
            where = _names_of(case, rest.facets) if parts or has_axis else "all of it"
            by_default = " (the default)" * _is_default(case, unknown)
            parts.append(f"{_spelled(rest.condition)} on {where}{by_default}")
        if parts and has_axis:
            centre = "centre" if case.resolved["mesh"]["symmetry"] == "spherical" else "axis"
            parts.append(f"{_names_of(case, case.forms.symmetry.axis)} is the {centre}")
        whose = f" of {unknown.name}" * ("species" in case.formulas)
        lines += [f"Boundary{whose}: {'; '.join(parts)}"] * bool(parts)
    return lines


def _unknowns(case: Case) -> Iterator[tuple[Unknown, Boundary]]:
    return zip(unknowns(case.formulas), case.walls.boundaries, strict=True)


def _is_default(case: Case, unknown: Unknown) -> bool:
    written = (
        case.document["species"][unknown.name] if "species" in case.formulas else case.document
    )
    return REST not in written.get("boundary", {})


def _names_of(case: Case, facets: np.ndarray) -> str:
    """The groups that make up these facets, or else "the rest"."""
    domain, left, found = case.domain, facets, []
    for name, members in domain.boundaries.items():
        members = np.intersect1d(members, domain.exterior)
        if domain.anywhere(len(members)) and not domain.anywhere(np.setdiff1d(members, left).size):
            left = np.setdiff1d(left, members)
            found.append(name)
    return "the rest" if domain.anywhere(len(left)) else listing(found)


def _spelled(condition: dict[str, Any]) -> str:
    pairs = (
        "outflow" if k == "outflow" else f"{k} = {show(v)}" for k, v in plain(condition).items()
    )
    return " with ".join(pairs)


def _expressions(value: Any) -> Iterator[Expression]:
    if isinstance(value, Expression):
        yield value
    elif isinstance(value, Field):
        yield from value.expressions
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _expressions(entry)


def _equalities(settings: dict[str, Any]) -> Iterator[str]:
    for expression in _expressions(settings):
        # On a wall, x == 0 holds along a whole side, and a row may be at t == 1.
        on_a_wall = "boundary" in expression.key.split(".")
        output = expression.key.startswith("output")
        variables = {*(() if on_a_wall else SPACE), *(() if output else ("t",))}
        if found := _compared(expression.tree) & variables:
            remedy = (
                "point_sources" if found - {"t"} else "a pulse such as where(1 < t < 1.01, 100, 0)"
            )
            yield (
                f"{expression.key} is {show(expression.text)}, but == holds at single points, which"
                f" add nothing to an integral. Use a range, or {remedy}."
            )


def _compared(tree: Tree) -> set[str]:
    """The variables of each ==, unless it guards a formula, as in where(x == 0, 1, sin(x)/x)."""
    if not isinstance(tree, Operation):
        return set()
    if tree.symbol == "==":
        continuous = "floor" not in str(tree)
        return names(tree) if continuous else set()
    found = [_compared(operand) for operand in tree.operands]
    if tree.symbol == "where":
        found[0] -= names(tree.operands[2])
    return set().union(*found)


def _probes_on_sources(case: Case) -> Iterator[str]:
    columns = infinite_probes(case)
    for name in case.probes:
        if any(name in (column, column.rpartition(".")[0]) for column in columns):
            yield (
                f"{subkey('output.probes', name)} lies on a point source, where u is infinite, so"
                " its values depend on the mesh alone. Move the probe, or spread the source."
            )


def _switches(case: Case) -> Iterator[str]:
    if not isinstance(case.schedule, Grid):
        return
    switches = [
        (expression, switch)
        for expression in _expressions(case.formulas | {"output": {}})
        for switch in expression.switches()
        if switch.jumps and switch.variables == {"t"} and not expression.key.endswith("exact")
    ]
    if not switches:
        return
    nodes = case.schedule.nodes
    times = np.array(Clock(case.problem, nodes, (), None).jumps)
    early, late = times * (1 - AT_A_NODE), times * (1 + AT_A_NODE)
    inside = nodes.searchsorted(early) == nodes.searchsorted(late)
    found: dict[str, float] = {}
    for expression, switch in switches:
        for t in times[inside & (switch.side({"t": early}) != switch.side({"t": late}))][:1]:
            found[expression.key] = min(t, found.get(expression.key, t))
    for key, t in found.items():
        grid = "time.steps" if "steps" in case.formulas["time"] else "time.nodes"
        yield (
            f"{key} jumps at t = {t:.6g}, inside one of the fixed steps of {grid}, which smears it."
            " Put a node there with time.nodes, or use time.tolerance."
        )


def _inlets(case: Case, unknown: Unknown, boundary: Boundary) -> Iterator[str]:
    mesh, known = case.domain.mesh, {*SPACE, "t"}
    velocities = [term["velocity"] for term in unknown.equation["advection"]]
    for part in boundary.parts:
        if "outflow" not in part.condition or any(v.variables - known for v in velocities):
            continue
        cells, middles, normals = _geometry(case, part.facets)
        inward = False
        for t in case.schedule.end * np.array(SHARES_OF_THE_RUN):
            flow = sum((_values(case, v, cells, middles, t) for v in velocities), 0 * normals)
            speed = max(mesh.comm.allgather(np.linalg.norm(flow, axis=1).max(initial=0)))
            inward |= bool(((flow * normals).sum(axis=1) < -INFLOW * speed).any())
        if case.domain.anywhere(inward):
            yield (
                f"{subkey(unknown.boundary_key, part.name)}.outflow is true, but the flow comes in"
                " there, and brings whatever u is at the wall. Give the inlet a value or a flux."
            )


def _no_amounts(case: Case, unknown: Unknown) -> Iterator[str]:
    orders = [plain(term).get("order") for term in unknown.equation["storage"]]
    released = case.resolved["output"]["released"]
    if released and unknown.boundary and None not in orders and 1 not in orders:
        yield (
            f"{subkey('output.released', next(iter(released)))} is the flux summed over time, but"
            f" that is no amount of u, since {unknown.key}.storage has no term of order 1."
            ' For what has left, subtract the integral "u" from its first value.'
        )


def _forgotten_walls(case: Case, unknown: Unknown, boundary: Boundary) -> Iterator[str]:
    """The default is fine in most cases, so this asks for more evidence than its mere use."""
    if not (_is_default(case, unknown) and any(part.name == REST for part in boundary.parts)):
        return
    cells, middles, _ = _geometry(case, boundary.rest)
    cause = None
    fields = [term["coefficient"] for term in unknown.equation["diffusion"]]
    if fields and all(field.variables <= {*SPACE} for field in fields):
        sizes = [abs(_values(case, field, cells, middles, 0.0)) for field in fields]
        vanishes = np.all(
            [size.max(axis=tuple(range(1, size.ndim))) == 0 for size in sizes], axis=0
        )
        if any(field.variables for field in fields) and case.domain.anywhere(vanishes.any()):
            cause = "the diffusion vanishes there, as at a centre (see mesh.symmetry)"
    for axis in case.domain.axes:
        ends = [unknown.boundary.get(axis + end) for end in ("min", "max")]
        if all(ends) and plain(ends[0]) != plain(ends[1]):
            cause = cause or f"{axis}min and {axis}max are set as for a flow along {axis}"
    where = _names_of(case, boundary.rest)
    meant = {REST, *where.split(", ")} & {*case.resolved["output"]["released"].values()}
    if cause and not meant:
        key = subkey(unknown.boundary_key, REST)
        yield (
            f"{key} is not given, so u = 0 holds on {where} and absorbs, though {cause}."
            f" Add [{key}] with flux = 0 for a closed wall, or with value = 0 if that is meant."
        )


def _geometry(case: Case, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each facet that this rank owns: its cell, its middle and its outward normal."""
    mesh = case.domain.mesh
    nodes, cells = facet_corners(mesh, facets)
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    middles = points[nodes].mean(axis=1)
    outward = middles - points[compat.geometry_dofmap(mesh)[cells]].mean(axis=1)
    if mesh.topology.dim > 1 and len(cells):
        along = points[nodes[:, 1 : mesh.topology.dim]] - points[nodes[:, :1]]
        outward -= (outward[:, None] @ np.linalg.pinv(along) @ along)[:, 0]
    return cells, middles, outward / np.linalg.norm(outward, axis=1, keepdims=True)


def _values(
    case: Case, field: Field, cells: np.ndarray, points: np.ndarray, t: float
) -> np.ndarray:
    variables = dict(zip(case.domain.axes, points.T, strict=True)) | {"t": t}
    pieces = [evaluate(piece, variables, len(points)) for piece in field.pieces.values()]
    if len({piece.shape for piece in pieces}) > 1:  # numbers beside matrices: only sizes count
        pieces = [abs(piece).max(axis=tuple(range(1, piece.ndim))) for piece in pieces]
    return np.array(pieces)[case.forms.owners(field)[cells], np.arange(len(cells))]
