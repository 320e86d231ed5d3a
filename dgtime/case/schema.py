"""Which keys a case has, their ranges and their defaults. Nothing here needs the mesh."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

from dgtime.case import limits
from dgtime.case.definitions import read_definitions
from dgtime.case.entry import Entry, Table
from dgtime.case.equation_table import EQUATION_KEYS, Axes, read_equations
from dgtime.case.field import REST, Field, read_field
from dgtime.case.mesh_table import MESH_KEYS, read_mesh
from dgtime.case.tables import TableFiles
from dgtime.errors import InputError
from dgtime.expressions.expression import SPACE, Expression
from dgtime.limits import MAX_STEPS, MAX_TIME_DEGREE
from dgtime.wording import column_names, show

KEYS = {
    "mesh": MESH_KEYS,
    "equation": EQUATION_KEYS,
    "time": ("end", "steps", "grading", "nodes", "degree", "tolerance"),
    "solver": ("history", "linear"),
    "output": (
        *("times", "probes", "integrals", "released"),
        *("errors", "fields", "pictures", "checkpoint_seconds"),
    ),
}
HOMES = {key: table for table, keys in KEYS.items() for key in keys if key != "degree"}


def resolve(
    document: Table, file_axes: Axes = None, varying: bool = False, files: TableFiles | None = None
) -> Table:
    """The checked case with its defaults; data are Expressions and Fields.

    `file_axes` names the coordinates of a mesh file. Until they are known, any may be used.
    If the parameters are `varying`, the case has the same forms for all their values.
    """
    root = Entry(document, varying=varying)
    if root.get("format", limits.FORMAT).integer(1, 2**31) > limits.FORMAT:
        raise root.get("format", None).refuse(
            f"this release reads only format {limits.FORMAT}. Install a newer dgtime."
        )
    root.table(("format", "parameters", "tables", *KEYS, "boundary", "species", "fit"), HOMES)
    root, definitions = read_definitions(root, files or TableFiles())
    root = replace(root, unknowns=tuple(root.get("species", {}).entries()) or root.unknowns)
    tables = {name: root.get(name, {}).table(keys, HOMES) for name, keys in KEYS.items()}
    mesh = read_mesh(tables["mesh"])
    axes = file_axes if "file" in mesh else SPACE[: len(mesh["cells"])]
    time = _time(tables["time"])
    equations = read_equations(root, axes)
    solver = tables["solver"]
    return {
        "format": limits.FORMAT,
        **definitions,
        "mesh": mesh,
        **equations,
        "time": time,
        "solver": {
            "history": solver.get("history", "fast").choice(("fast", "direct")),
            "linear": solver.get("linear", "auto").choice(("auto", "krylov", "direct")),
        },
        "output": _output(tables["output"], axes, time["end"], list(equations.get("species", ()))),
    }


def plain(value: Any) -> Any:
    """A resolved case as tables, lists, numbers and text, which resolve to the same case."""
    if isinstance(value, Field):
        pieces = {name: plain(piece.tolist()) for name, piece in value.pieces.items()}
        return pieces if value.by_region else pieces[REST]
    if isinstance(value, Expression):
        return value.text if value.constant is None else value.constant
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    return [plain(entry) for entry in value] if isinstance(value, list) else value


def _time(table: Entry) -> Table:
    if "nodes" in table:
        table.alone("nodes", ("steps", "grading", "tolerance"), "Keep one of the two.")
        nodes = _nodes(table.get("nodes", None))
        end = table.get("end", nodes[-1])
        if not math.isclose(end.number(), nodes[-1], rel_tol=1e-14):
            raise end.refuse(f"time.nodes ends at {show(nodes[-1])}. Remove time.end.")
        return {"end": nodes[-1], "nodes": nodes, "degree": _degrees(table, len(nodes) - 1)}
    time: Table = {"end": table.need("end", "end = 1").positive()}
    if "steps" in table:
        table.alone("steps", ["tolerance"], "Keep steps for a fixed grid, or only tolerance.")
        steps = table.get("steps", None).integer(1, MAX_STEPS)
        grading = table.get("grading", 1).positive()
        return {**time, "steps": steps, "grading": grading, "degree": _degrees(table, steps)}
    for name in ("degree", "grading"):
        if name in table:
            raise table.get(name, None).refuse(
                "a tolerance chooses the steps and their degrees. Remove it, or add time.steps."
            )
    return {**time, "tolerance": table.get("tolerance", 1e-6).number()}


def _nodes(entry: Entry) -> list[float]:
    items = entry.items()
    if not 2 <= len(items) <= MAX_STEPS + 1:
        raise entry.refuse(f"must list from 2 to {MAX_STEPS + 1:,} times, as in [0, 0.1, 1].")
    nodes = [item.number() for item in items]
    if nodes[0] != 0:
        raise items[0].refuse("the first node must be 0.")
    for item, (before, node) in zip(items[1:], pairwise(nodes), strict=True):
        if node <= before:
            raise item.refuse(
                f"the node before it is {show(before)}, and nodes must increase."
                " Sort them and remove repeats."
            )
    return nodes


def _degrees(table: Entry, steps: int) -> int | list[int]:
    entry = table.get("degree", 1)
    degrees = [item.integer(0, MAX_TIME_DEGREE) for item in entry.items()]
    if not isinstance(entry.value, list):
        return degrees[0]
    if len(degrees) != steps:
        raise entry.refuse(f"must be one number, or one for each of the {steps} intervals.")
    return degrees


def _output(table: Entry, axes: Axes, end: float, species: list[str]) -> Table:
    output: Table = {}
    if "times" in table:
        times = table.get("times", None)
        output["times"] = sorted({_output_time(item, end) for item in times.items()})
        if not output["times"]:
            raise times.refuse("needs a time. Remove the key to get every node.")
    for name in ("errors", "pictures"):
        if name in table:
            output[name] = table.get(name, None).boolean()
    probes, integrals, released = (
        table.get(kind, {}).entries() for kind in ("probes", "integrals", "released")
    )
    _check_columns(
        (name, column, entry)
        for entries, split in ((probes, species), (integrals, []), (released, species))
        for name, entry in entries.items()
        for column in column_names(name, split)
    )
    variables = [*(axes or SPACE), "t", *(species or ["u"])]
    return output | {
        "probes": {name: at.point(len(axes) if axes else None) for name, at in probes.items()},
        "integrals": {name: read_field(entry, variables) for name, entry in integrals.items()},
        "released": {name: _part_name(entry) for name, entry in released.items()},
        "fields": table.get("fields", False).boolean(),
        "checkpoint_seconds": _seconds(table.get("checkpoint_seconds", 300)),
    }


def _output_time(entry: Entry, end: float) -> float:
    time = entry.number()
    # "3*0.1" is meant to be the end, 0.3.
    if math.isclose(time, end, rel_tol=1e-15):
        return end
    if not 0 <= time <= end:
        raise entry.refuse(f"must be between 0 and time.end, {show(end)}. Change one of them.")
    return abs(time)


def _check_columns(columns: Iterable[tuple[str, str, Entry]]) -> None:
    taken = {"t": "the time"}
    for name, column, entry in columns:
        if not name.strip():
            raise InputError(f"{entry.key} needs a name for its column.")
        if column in taken:
            raise InputError(f"{entry.key} has the same column name as {taken[column]}. Rename it.")
        taken[column] = entry.key


def _part_name(entry: Entry) -> str:
    """A group without a name goes by its number."""
    return str(entry.value) if type(entry.value) is int else entry.text()


def _seconds(entry: Entry) -> float:
    if entry.number() < 0:
        raise entry.refuse("must be at least 0.")
    return entry.number()
