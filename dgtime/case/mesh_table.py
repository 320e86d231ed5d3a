"""The table [mesh]."""

import math

from dgtime.case.entry import Entry, Table
from dgtime.meshes.limits import MAX_CELLS, MAX_SPACE_DEGREE
from dgtime.wording import show

BOX_KEYS = ("lower", "upper", "cells", "shape")
BOX_SHAPES = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}
FILE_KEYS = ("facets", "tags", "refinements")
MESH_KEYS = (*BOX_KEYS, *FILE_KEYS, "file", "degree", "symmetry", "tolerance", "max_unknowns")
SYMMETRIES = ("spherical", "cylindrical")
TOLERANCES = (1e-10, 0.1)


def read_mesh(table: Entry) -> Table:
    """The keys without a default are kept only if they are given."""
    mesh = _cells(table)
    if "symmetry" in table:
        mesh["symmetry"] = table.get("symmetry", None).choice(SYMMETRIES)
    if "tolerance" in table:
        entry, (least, most) = table.get("tolerance", None), TOLERANCES
        if not least <= entry.number() <= most:
            raise entry.refuse(f"must be between {least:g} and {most:g}.")
        mesh["tolerance"] = entry.number()
    if "max_unknowns" in table:
        entry = table.get("max_unknowns", None)
        if "tolerance" not in mesh:
            raise entry.refuse("only mesh.tolerance refines a mesh. Give that too, or remove it.")
        mesh["max_unknowns"] = entry.integer(1, 10**12)
    return mesh


def _cells(table: Entry) -> Table:
    degree = table.get("degree", 2).integer(1, max(MAX_SPACE_DEGREE.values()))
    if "file" in table:
        table.alone("file", BOX_KEYS, "Give either a file or a box.")
        files = {name: table.get(name, None).text() for name in ("file", "facets") if name in table}
        return {
            **files,
            **({"tags": _names(table.get("tags", None))} if "tags" in table else {}),
            "refinements": table.get("refinements", 0).integer(0, 30),
            "degree": degree,
        }
    example = 'lower = [0], upper = [1] and cells = [64]; or give file = "cell.msh"'
    corner = table.need("lower", example)
    table.alone("lower", FILE_KEYS, "It is for a mesh.file.")
    lower = corner.point(None)
    if len(lower) not in BOX_SHAPES:
        raise corner.refuse("must have 1, 2 or 3 coordinates.")
    opposite = table.need("upper", example)
    upper = opposite.point(len(lower))
    if not all(0 < high - low < math.inf for low, high in zip(lower, upper, strict=True)):
        raise opposite.refuse(f"must be above mesh.lower, {show(corner.value)}, on every axis.")
    cells = table.need("cells", example)
    counts = cells.components(len(lower)) if isinstance(cells.value, list) else [cells] * len(lower)
    shapes = BOX_SHAPES[len(lower)]
    return {
        "lower": lower,
        "upper": upper,
        "cells": [count.integer(1, MAX_CELLS) for count in counts],
        "shape": table.get("shape", shapes[0]).choice(shapes),
        "degree": degree,
    }


def _names(entry: Entry) -> list[str]:
    return [item.text() for item in (entry.items() if isinstance(entry.value, list) else [entry])]
