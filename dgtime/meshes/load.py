"""From the table [mesh] to a domain: a box, or a file with its groups."""

import hashlib
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.mesh
import numpy as np

from dgtime.errors import InputError
from dgtime.expressions.expression import SPACE
from dgtime.meshes import xdmf
from dgtime.meshes.contents import FileMesh
from dgtime.meshes.distribution import distribute
from dgtime.meshes.domain import CELLS_IN_A_CUBE, Domain, check_size, make_domain
from dgtime.meshes.elements import MeshFileError
from dgtime.meshes.formats import XDMF, read_file
from dgtime.meshes.memory import check_memory
from dgtime.meshes.refinement import refine
from dgtime.meshes.seams import seam_warning
from dgtime.meshes.xdmf_grids import read_grids
from dgtime.parallel import on_root, together
from dgtime.wording import show, suggestion

# Refuses a mesh that is too large, given the key that sets its size, its cells and their shape.
Admit = Callable[[str, int, str], None]

PERIODIC = (
    "the mesh has periodic sides, which dgtime ignores. They are ordinary boundaries,"
    " with u = 0 unless [boundary] says otherwise."
)


def load_domain(
    table: dict[str, Any], folder: Path, comm: MPI.Comm, species: int = 1
) -> tuple[Domain, str | None]:
    """The domain, and a digest of the files that it came from."""

    def admit(key: str, cells: int, shape: str) -> None:
        check_size(key, cells, shape, table["degree"], comm.size)
        check_memory(key, cells, shape, table["degree"], comm, species)

    if "file" not in table:
        return _box(table, comm, admit), None
    with _blaming(table, "file"):
        share, files = _read(table, folder, comm, admit)
        element, cells = share.element, comm.allreduce(len(share.cells))
        admit("mesh.file", cells, element.shape)
        if times := table["refinements"]:
            admit("mesh.refinements", cells * 2 ** (element.dimension * times), element.shape)
        domain = distribute(share, comm)
    for doubt in (share.remarks.periodic and PERIODIC, seam_warning(domain)):
        if doubt:
            warnings.warn(f"mesh.file is {show(table['file'])}, and {doubt}", stacklevel=2)
    digest = on_root(comm, lambda: _digest([*files, *share.remarks.files]))
    refined = refine(domain, table["refinements"], table["degree"])
    return replace(refined, notes=domain.notes, advice=domain.advice), digest


def _read(
    table: dict[str, Any], folder: Path, comm: MPI.Comm, admit: Admit
) -> tuple[FileMesh, list[Path]]:
    """This rank's share of the mesh, and the files that it is in."""
    path, chosen = on_root(comm, lambda: _locate(folder, table["file"])), table.get("tags", [])
    if path.suffix.lower() not in XDMF:
        if "facets" in table:
            raise InputError("mesh.facets is for an XDMF mesh.file only. Remove it.")
        return _on_first_rank(comm, lambda: read_file(path, chosen)), [path]
    files, grids = [path], on_root(comm, lambda: read_grids(path))
    if "facets" in table:
        with _blaming(table, "facets"):
            files.append(on_root(comm, lambda: _locate(folder, table["facets"])))
            if files[1] != path:
                grids += on_root(comm, lambda: read_grids(files[1]))
    if (grid := xdmf.plain_grid(grids)) and grid.element:
        admit("mesh.file", grid.nodes.rows, grid.element.shape)
        share = xdmf.read_shares(grids, chosen, comm)
    else:
        share = _on_first_rank(comm, lambda: xdmf.read_whole(grids, chosen))
    if "facets" in table and not share.boundaries:
        clause = "it has no tagged facets of this mesh. Export them again."
        raise MeshFileError(clause).about("facets")
    return share, [*files, *dict.fromkeys(file for grid in grids for file in grid.files)]


def _on_first_rank(comm: MPI.Comm, read: Callable[[], FileMesh]) -> FileMesh:
    """For a file that has no index to read parts by. The other ranks' shares are empty."""
    with together(comm):
        whole = read() if comm.rank == 0 else None
    empty = comm.bcast(whole and whole.emptied())
    return whole or empty


@contextmanager
def _blaming(table: dict[str, Any], name: str) -> Iterator[None]:
    try:
        yield
    except (MeshFileError, OSError) as error:
        cause = f"it cannot be read: {error.strerror}." if isinstance(error, OSError) else error
        key = getattr(error, "key", name) if name == "file" else name
        raise InputError(f"mesh.{key} is {show(table[key])}, but {cause}") from None


def _locate(folder: Path, name: str) -> Path:
    """Backslashes from Windows also separate folders."""
    for path in (folder / name, folder / name.replace("\\", "/")):
        if path.is_file():
            return path
    beside = (file.name for file in path.parent.glob("*") if file.suffix == path.suffix)
    raise MeshFileError(
        f"there is no file {path}. The path is relative to the case file."
        + suggestion(path.name, beside)
    )


def _digest(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _box(table: dict[str, Any], comm: MPI.Comm, admit: Admit) -> Domain:
    cells, shape = table["cells"], table["shape"]
    admit("mesh.cells", math.prod(cells) * CELLS_IN_A_CUBE.get(shape, 1), shape)
    corners = np.array([table["lower"], table["upper"]])
    if (np.diff(corners, axis=0) / cells < 1e-12 * abs(corners).max(axis=0)).any():
        raise InputError(
            "mesh.lower and mesh.upper are too close for round-off to keep the cells apart."
            " Move the box to the origin."
        )
    if len(cells) == 1:
        mesh = dolfinx.mesh.create_interval(comm, cells[0], corners[:, 0])
    else:
        create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
        mesh = create(comm, list(corners), cells, cell_type=dolfinx.mesh.CellType[shape])
    return make_domain(mesh, SPACE[: len(cells)], {}, {})
