"""From the table [mesh] to a domain: a box, a Gmsh file or an XDMF file."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
from dolfinx.graph import adjacencylist
from dolfinx.io.utils import cell_perm_vtk, distribute_entity_data

from dgtime import compat
from dgtime.errors import InputError
from dgtime.expressions.expression import SPACE
from dgtime.meshes.domain import (
    CELLS_IN_A_CUBE,
    Domain,
    Groups,
    check_size,
    make_domain,
    mesh_from_arrays,
)
from dgtime.meshes.elements import DAMAGED, MeshFileError
from dgtime.meshes.gmsh import GmshMesh, read_gmsh
from dgtime.meshes.refinement import refine
from dgtime.meshes.xdmf import Grid, read_grids
from dgtime.parallel import on_root, together
from dgtime.wording import show, suggestion


def load_domain(table: dict[str, Any], folder: Path, comm: MPI.Comm) -> tuple[Domain, str | None]:
    """The domain, and a digest of the files that it came from."""
    if "file" not in table:
        return _box(table, comm), None
    domain, files = _read(table, folder, comm)
    digest = on_root(comm, lambda: _digest(files))
    return refine(domain, table["refinements"], table["degree"]), digest


def _read(table: dict[str, Any], folder: Path, comm: MPI.Comm) -> tuple[Domain, list[Path]]:
    with _blaming(table, "file"):
        path = on_root(comm, lambda: _locate(folder, table["file"]))
        if path.suffix.lower() == ".msh":
            if "facets" in table:
                raise InputError("mesh.facets is for an XDMF mesh.file only. Remove it.")
            return _gmsh(path, table["degree"], comm), [path]
        if path.suffix.lower() not in (".xdmf", ".xmf"):
            raise MeshFileError("must be a mesh from Gmsh (.msh) or in XDMF (.xdmf).")
        grids = on_root(comm, lambda: read_grids(path))
        mesh, axes = _xdmf_mesh(grids[0], table["degree"], comm)
        regions = _xdmf_groups(mesh, mesh.topology.dim, grids)
        boundaries = _xdmf_groups(mesh, mesh.topology.dim - 1, grids)
    files = [path]
    if "facets" in table:
        with _blaming(table, "facets"):
            files.append(on_root(comm, lambda: _locate(folder, table["facets"])))
            grids += on_root(comm, lambda: read_grids(files[1]))
            boundaries = _xdmf_groups(mesh, mesh.topology.dim - 1, grids)
            if not boundaries:
                raise MeshFileError("it has no tagged facets of this mesh. Export them again.")
    files += dict.fromkeys(file for grid in grids for file in grid.files)
    return make_domain(mesh, axes, regions, boundaries), files


@contextmanager
def _blaming(table: dict[str, Any], name: str) -> Iterator[None]:
    try:
        yield
    except (MeshFileError, OSError) as error:
        cause = f"it cannot be read: {error.strerror}." if isinstance(error, OSError) else error
        raise InputError(f"mesh.{name} is {show(table[name])}, but {cause}") from None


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


def _box(table: dict[str, Any], comm: MPI.Comm) -> Domain:
    cells, shape = table["cells"], table["shape"]
    count = math.prod(cells) * CELLS_IN_A_CUBE.get(shape, 1)
    check_size("mesh.cells", count, shape, table["degree"], comm.size)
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


def _gmsh(path: Path, degree: int, comm: MPI.Comm) -> Domain:
    """Rank 0 reads the file, which has no index to read parts by, and DOLFINx distributes it."""
    with together(comm):
        whole = read_gmsh(path.read_bytes()) if comm.rank == 0 else None
    count, empty = comm.bcast(whole and (len(whole.cells), _emptied(whole)))
    share: GmshMesh = whole or empty
    element = share.element
    check_size("mesh.file", count, element.shape, degree, comm.size)
    order = compat.gmsh_node_order(element.shape, element.nodes)
    cells = share.cells[:, order]
    mesh, axes = mesh_from_arrays(comm, element, cells, share.points)
    regions = {name: cells[members] for name, members in share.regions.items()}
    return make_domain(
        mesh,
        axes,
        _distribute(mesh, element.dimension, regions),
        _distribute(mesh, element.dimension - 1, share.boundaries),
    )


def _emptied(whole: GmshMesh) -> GmshMesh:
    regions, boundaries = (
        {name: members[:0] for name, members in groups.items()}
        for groups in (whole.regions, whole.boundaries)
    )
    return GmshMesh(whole.element, whole.points[:0], whole.cells[:0], regions, boundaries)


def _xdmf_mesh(grid: Grid, degree: int, comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, list[str]]:
    element = grid.element
    if grid.points is None or element.dimension == 0 or grid.nodes.rows == 0:
        raise MeshFileError("it has no cells with coordinates. Name the mesh's own file.")
    check_size("mesh.file", grid.nodes.rows, element.shape, degree, comm.size)
    cells = grid.nodes.share(comm)
    _check_nodes(cells, grid.points.rows, comm)
    order = cell_perm_vtk(dolfinx.mesh.CellType[element.shape], element.nodes)
    return mesh_from_arrays(comm, element, cells[:, order], grid.points.share(comm))


def _xdmf_groups(mesh: dolfinx.mesh.Mesh, dimension: int, grids: list[Grid]) -> Groups:
    """The tags of all grids of that dimension. The first grid is the mesh."""
    groups: Groups = {}
    order = grids[0].element.degree
    count = grids[0].points.rows if grids[0].points else 0
    for grid in grids:
        if grid.element.dimension != dimension:
            continue
        if grid.element.degree not in (0, order):
            raise MeshFileError("its tags are on cells of another order than the mesh's.")
        tagged = grid.groups(mesh.comm)
        for nodes in tagged.values():
            _check_nodes(nodes, count, mesh.comm)
        for name, members in _distribute(mesh, dimension, tagged).items():
            groups[name] = np.union1d(groups.get(name, members), members)
    return groups


def _check_nodes(nodes: np.ndarray, count: int, comm: MPI.Comm) -> None:
    if comm.allreduce(not ((nodes >= 0) & (nodes < count)).all(), op=MPI.LOR):
        raise MeshFileError(f"it refers to nodes that the mesh lacks, so {DAMAGED}")


def _distribute(mesh: dolfinx.mesh.Mesh, dimension: int, groups: Groups) -> Groups:
    """Local indices from the file's nodes, one group at a time because groups may overlap."""
    local = {}
    for name, nodes in groups.items():
        nodes = np.ascontiguousarray(nodes, dtype=np.int64)
        vertices, ones = distribute_entity_data(
            mesh, dimension, nodes, np.ones(len(nodes), dtype=np.int32)
        )
        tags = dolfinx.mesh.meshtags_from_entities(mesh, dimension, adjacencylist(vertices), ones)
        local[name] = np.unique(tags.indices)
    return local
