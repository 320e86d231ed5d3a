"""meshio's readers, with the repairs that files from ParaView, DOLFINx, PETSc and Salome need."""

import base64
import re
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from dgtime.meshes.splitting import distinct_rows

HEADER_BYTES = 2000
# Cells that meshio's tables leave out: their dimensions and nodes, then VTK's and MED's names.
MISSING_CELLS = {"wedge15": (3, 15), "pyramid13": (3, 13), "pixel": (2, 4), "voxel": (3, 8)}
VTK_CELLS = {8: "pixel", 11: "voxel"}
MED_CELLS = {"QU9": "quad9", "P18": "wedge18", "H27": "hexahedron27"}
# In files of version 5.1 meshio takes "int" for 8 bytes, and lacks the others.
VTK_NUMBERS = {"int": "int32", "unsigned_int": "uint32", "char": "int8", "unsigned_char": "uint8"}
VTK_NUMBERS |= {"short": "int16", "unsigned_short": "uint16", "long": "int64", "vtkidtype": "int32"}


def read(path: Path, module: str) -> Any:
    """The mesh, by that module of meshio, which is left as it was."""
    import meshio

    legacy, pieces = meshio.vtk._vtk_42, _Pieces(meshio.vtu._vtu._organize_cells)
    counts = legacy.vtk_type_to_numnodes.copy()
    counts[list(VTK_CELLS)] = [MISSING_CELLS[name][1] for name in VTK_CELLS.values()]
    with ExitStack() as stack:
        for table, entries in (
            (meshio._mesh.topological_dimension, {n: c[0] for n, c in MISSING_CELLS.items()}),
            (meshio._common.num_nodes_per_cell, {n: c[1] for n, c in MISSING_CELLS.items()}),
            (meshio._vtk_common.vtk_to_meshio_type, VTK_CELLS),
            (meshio.med._med.med_to_meshio_type, MED_CELLS),
            (meshio.vtk._vtk_51.vtk_to_numpy_dtype_name, VTK_NUMBERS),
        ):
            stack.enter_context(patch.dict(table, entries))
        stack.enter_context(patch.object(legacy, "vtk_type_to_numnodes", counts))
        stack.enter_context(patch.object(meshio.vtu._vtu, "_organize_cells", pieces))
        codec = SimpleNamespace(b64encode=base64.b64encode, b64decode=_decoded_up_to_padding)
        stack.enter_context(patch.object(meshio.vtu._vtu, "base64", codec))
        if module in ("vtk", "vtu") and (mended := _mended(path.read_bytes())):
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.name
            path.write_bytes(mended)
        mesh = getattr(meshio, module).read(str(path))
    if pieces.count > 1:
        # Each piece has its own copy of the nodes that it shares.
        first, numbers = distinct_rows(mesh.points)
        for block in mesh.cells:
            block.data = first[numbers[block.data]]
    return mesh


def _mended(data: bytes) -> bytes | None:
    """A VTK file that meshio would refuse for its version or for its last byte."""
    head = original = data[:HEADER_BYTES]
    # Version 2 of .vtu changed only the order of curved cells' nodes, which is found anyway.
    head = re.sub(rb"""(<VTKFile[^>]*\sversion=["'])2\.\d""", rb"\g<1>1.0", head)
    if re.search(rb"\nDATASET +(STRUCTURED|RECTILINEAR)", head):
        head = head.replace(b"Version 5.1", b"Version 4.2", 1)
    if head == original and data.endswith(b"\n"):
        return None
    return head + data[HEADER_BYTES:] + b"\n"


def _decoded_up_to_padding(text: str) -> bytes:
    """meshio passes all the arrays that follow too. Newer Pythons decode on past the padding."""
    return base64.b64decode(text.partition("=")[0] + "==")


class _Pieces:
    """Collects the cells of all the pieces of a .vtu file. meshio keeps only the last one's."""

    def __init__(self, organize: Any) -> None:
        self._organize, self.count = organize, 0

    def __call__(self, offsets: np.ndarray, cells: list[Any], arrays: list[Any]) -> Any:
        blocks = []
        joined: dict[str, list[np.ndarray]] = defaultdict(list)
        for offset, own_cells, own_arrays in zip(offsets, cells, arrays, strict=True):
            if len(own_cells["types"]):
                found, data = self._organize([offset], [own_cells], [own_arrays])
                blocks += found
                self.count += 1
                for name, parts in data.items():
                    joined[name] += parts
        return blocks, dict(joined)
