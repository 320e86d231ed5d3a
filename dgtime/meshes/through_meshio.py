"""VTK's, MED's and binary Medit meshes, read by meshio."""

import contextlib
import io
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dgtime.meshes.contents import Block, FileMesh, Group, assemble
from dgtime.meshes.elements import KNOWN_CELLS, MeshFileError, element_with
from dgtime.meshes.reference import VERTEX_ORDER
from dgtime.meshes.tags import Tagged, groups_from_tags
from dgtime.meshes.xdmf_grids import POLYGONS

# meshio's module for each suffix. `meshio.read` itself ends the process on a bad file.
FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".med": "med", ".meshb": "medit"}
# By meshio's name without its number of nodes, where that is not Basix's.
SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
    "pixel": "quadrilateral",
    "voxel": "hexahedron",
}
IN_PARAVIEW = "In ParaView, apply Merge Blocks or Append Datasets, and save the data as .vtu"


def read_with_meshio(path: Path, chosen: Sequence[str]) -> FileMesh:
    mesh = _read(path)
    blocks = [_block(cells) for cells in mesh.cells]
    dimension = max((element.dimension for element, _ in blocks), default=0)
    families = list(_families(mesh, blocks))
    arrays = [
        Tagged(name, element, nodes, np.ravel(values))
        for name, parts in mesh.cell_data.items()
        if name in chosen or not families
        for (element, nodes), values in zip(blocks, parts, strict=True)
        if np.size(values) == len(nodes)
    ]
    groups, remarks = groups_from_tags(arrays, dimension, chosen, MPI.COMM_SELF)
    return assemble(mesh.points, blocks, families + groups, _node_families(mesh), remarks)


def _read(path: Path) -> Any:
    from dgtime.meshes import meshio_repairs  # slow to load

    name = FORMATS[path.suffix.lower()]
    path.open("rb").close()  # a file that may not be read has its own message
    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):
            mesh = meshio_repairs.read(path, name)
    except MemoryError:
        raise
    except Exception as error:  # meshio lets through whatever a bad file raises
        cause = " ".join(f"{type(error).__name__} {error}".split())[:100]
        remedy = (
            f"{IN_PARAVIEW}, with no compressor or ZLib."
            if name.startswith("vt")
            else f"Run: gmsh {shlex.quote(path.name)} -save -o converted.msh"
        )
        raise MeshFileError(
            f"meshio cannot read it ({cause}). If it is not truncated or damaged, convert it."
            f" {remedy}"
        ) from None
    if skipped := re.search(r"cannot handle \((type \d+)", " ".join(complaints.getvalue().split())):
        raise MeshFileError(f"it has cells of VTK's {skipped[1]}. {KNOWN_CELLS}")
    return mesh


def _block(cells: Any) -> Block:
    word = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if word == "polyhedron":
        raise MeshFileError(f"it has polyhedra. {KNOWN_CELLS}")
    count = cells.data.shape[1]
    shape = POLYGONS.get(count, word) if word == "polygon" else SHAPES.get(word, word)
    # These two list their vertices row by row, as Basix does, and not round a face.
    order = VERTEX_ORDER[shape] if word in ("pixel", "voxel") else slice(None)
    return element_with(count, shape, cells.type), cells.data[:, order].astype(np.int64)


def _families(mesh: Any, blocks: list[Block]) -> Iterator[Group]:
    """MED gives each cell the number of a family, and each family the names of its groups."""
    for number, names in getattr(mesh, "cell_tags", {}).items():
        for (element, nodes), tags in zip(
            blocks, mesh.cell_data.get("cell_tags", []), strict=False
        ):
            yield from ((_med_name(name), element, nodes[tags == number]) for name in names)


def _node_families(mesh: Any) -> dict[str, np.ndarray]:
    sets: dict[str, list[int]] = {}
    for number, names in getattr(mesh, "point_tags", {}).items():
        for name in names:
            sets.setdefault(_med_name(name), []).append(number)
    tags = mesh.point_data.get("point_tags", [])
    return {name: np.flatnonzero(np.isin(tags, numbers)) for name, numbers in sets.items()}


def _med_name(name: str) -> str:
    return name.partition("\0")[0].strip()
