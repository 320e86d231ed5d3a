"""Which reader takes a file, or which command makes it readable."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from dgtime.meshes.abaqus import read_abaqus
from dgtime.meshes.contents import FileMesh
from dgtime.meshes.elements import MeshFileError
from dgtime.meshes.exodus import read_exodus
from dgtime.meshes.gmsh import read_gmsh
from dgtime.meshes.medit import read_medit
from dgtime.meshes.through_meshio import FORMATS, IN_PARAVIEW, read_with_meshio

XDMF = (".xdmf", ".xmf")
EXODUS = (".exo", ".e", ".ex2", ".g", ".gen")
GEOMETRIES = (".geo", ".geo_unrolled", ".step", ".stp", ".iges", ".igs", ".brep")
READ_BY_GMSH = (".unv", ".bdf", ".nas", ".cgns", ".p3d", ".diff")
READABLE = "a mesh from Gmsh (.msh), or .xdmf, .vtu, .vtk, .inp, .med, .mesh or .exo"


def read_file(path: Path, chosen: Sequence[str]) -> FileMesh:
    """The whole mesh in any format but XDMF, with the `chosen` sets of tags. Not collective."""
    suffix, name = path.suffix.lower(), shlex.quote(path.name)
    if suffix in FORMATS:
        return read_with_meshio(path, chosen)
    if suffix == ".mesh":
        return read_medit(path.read_bytes(), chosen)
    if suffix not in (".msh", ".inp", *EXODUS):
        raise MeshFileError(f"must be {READABLE}. {_conversion(path)}")
    if chosen:
        raise MeshFileError(f"the groups of a {suffix} file need no choosing. Remove it.").about(
            "tags"
        )
    if suffix == ".msh":
        return read_gmsh(path.read_bytes(), name)
    return read_abaqus(path) if suffix == ".inp" else read_exodus(path)


def _conversion(path: Path) -> str:
    suffix = path.suffix.lower()
    name, msh, vtu = (shlex.quote(path.stem + end) for end in (path.suffix, ".msh", ".vtu"))
    if suffix in GEOMETRIES:
        return f"This is a geometry. Mesh it: gmsh -3 {name} -o {msh}"
    if suffix in READ_BY_GMSH:
        return f"Convert it: gmsh {name} -save -o {msh}"
    if suffix in (".h5", ".hdf5"):
        return "Name the .xdmf file that goes with it."
    if suffix in (".pvtu", ".pvd", ".vtp", ".vtm", ".vti", ".vtr", ".vts"):
        return f"{IN_PARAVIEW}."
    return f"Convert it: meshio convert {name} {vtu}"
