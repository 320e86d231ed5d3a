"""Exodus II meshes, through netCDF4. meshio drops their blocks' names and their side sets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dgtime.meshes.contents import Block, FileMesh, assemble
from dgtime.meshes.elements import DAMAGED, MeshFileError, element_with
from dgtime.meshes.sides import EXODUS_SIDES, sides_of

# By the first three letters of an element's type.
SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    "TRI": "triangle",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WED": "prism",
    "PYR": "pyramid",
}


def read_exodus(path: Path) -> FileMesh:
    """Element blocks are regions, and side sets and node sets are boundaries."""
    import netCDF4

    try:
        # From memory, since netCDF pads a file on the disk that is cut short with zeros.
        with netCDF4.Dataset("mesh", memory=path.read_bytes()) as file:
            file.set_auto_mask(False)
            return _read(file.variables)
    except MeshFileError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, AttributeError):
        raise MeshFileError(f"it is not in Exodus II's format, or {DAMAGED}") from None


def _read(data: dict[str, Any]) -> FileMesh:
    axes = [data[name][:] for name in ("coordx", "coordy", "coordz") if name in data]
    points = np.transpose(axes or data["coord"][:])
    blocks: list[Block] = []
    groups = []
    side_sets = [
        (name, data[f"elem_ss{index}"][:] - 1, data[f"side_ss{index}"][:] - 1)
        for name, index in _members(data, "ss", "elem_ss")
    ]
    for name, index in _members(data, "eb", "connect"):
        kind, nodes = data[f"connect{index}"].elem_type.upper(), data[f"connect{index}"][:] - 1
        shape = "interval" if kind == "SHELL2" else SHAPES.get(kind[:3], kind)
        element, start = element_with(nodes.shape[1], shape, kind), sum(len(b[1]) for b in blocks)
        blocks.append((element, nodes))
        groups.append((name, element, nodes))
        own = []
        for label, elements, sides in side_sets:
            here = (start <= elements) & (elements < start + len(nodes))
            own.append((label, nodes[elements[here] - start], sides[here]))
        # A shell's first two sides are its faces. A triangle in space is one without saying so.
        spatial = np.ptp(points[:, 2:], axis=0).any() or any((s > 2).any() for _, _, s in own)
        shell = element.dimension == 2 and ("SHELL" in kind or (shape == "triangle" and spatial))
        for label, rows, sides in own:
            parts = sides_of(element, rows, sides - 2 * shell, EXODUS_SIDES)
            groups += [(label, *part) for part in parts]
    sets = {name: data[f"node_ns{n}"][:] - 1 for name, n in _members(data, "ns", "node_ns")}
    return assemble(points, blocks, groups, sets)


def _members(data: dict[str, Any], kind: str, prefix: str) -> Iterator[tuple[str, int]]:
    """The name, or else the number, of each block or set that is not empty; and its position."""
    numbers = data[f"{kind}_prop1"][:] if f"{kind}_prop1" in data else []
    for index, number in enumerate(numbers):
        name = data[f"{kind}_names"][index].tobytes() if f"{kind}_names" in data else b""
        if f"{prefix}{index + 1}" in data:
            yield (
                name.partition(b"\0")[0].decode(errors="replace").strip() or str(number),
                index + 1,
            )
