"""u as a time series for ParaView. Each rank writes its own piece, which meshio can read too.

DOLFINx's VTKFile cannot continue a series, and does not report a failed write.
"""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, plot

from dgtime.output.files import Ledger, Mark, naming, sync
from dgtime.output.folder import files_named
from dgtime.parallel import together

INDEX = "fields/u.pvd"
FRAMES = ["fields/u_#.pvtu", "fields/u_#_#.vtu"]
# meshio reads no later version.
OPENING = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)
TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
# By VTK's Lagrange cell: its plain cells of degree 1 and 2, which more programs know.
PLAIN_CELLS = {68: (3, 21), 69: (5, 22), 70: (9, 28), 71: (10, 24), 72: (12, 29)}
LAGRANGE_HEXAHEDRON = 72


class Fields:
    """Frames of the Function `u`, whose values change. Rank 0 keeps the `index` of their times.

    A frame has an array for each species, by these names.
    """

    def __init__(self, folder: Path, u: fem.Function, names: Sequence[str] = ("u",)) -> None:
        self._folder, self._u = folder, u
        self._names = [escape(name) for name in names]
        mesh = u.function_space.mesh
        self._comm = mesh.comm
        beginning = OPENING.format("Collection") + "<Collection>\n"
        self.index = Ledger(folder / INDEX, beginning, "</Collection>\n</VTKFile>\n")
        self._frames = self._synced = 0
        # VTK takes a cell's nodes to be equispaced, and the cell's shape from the same nodes.
        shape = mesh.ufl_domain().ufl_coordinate_element()
        degree = max(u.function_space.ufl_element().embedded_superdegree, shape.degree)
        element = basix.ufl.element(
            "Lagrange", mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced
        )
        self._equispaced = fem.Function(fem.functionspace(mesh, element))
        self._piece = _Piece(self._equispaced.function_space)
        counts = self._comm.allgather(self._piece.cells)
        self._writers = [rank for rank, cells in enumerate(counts) if cells]

    def write(self, t: float) -> None:
        arrays = dict(zip(self._names, self._values(), strict=True))
        with together(self._comm):
            for path in self._own_files(self._frames):
                whole = path.suffix == ".pvtu"
                with naming(path), path.open("w", encoding="utf-8") as file:
                    file.writelines(self._list_of_pieces() if whole else self._piece.text(arrays))
        with together(self._comm):
            if self._comm.rank == 0:
                name = self._path(self._frames).name
                self.index.append(f'<DataSet timestep="{float(t)!r}" part="0" file="{name}"/>\n')
        self._frames += 1

    def mark(self) -> Mark:
        """Put this rank's files on the disk. Not collective."""
        for frame in range(self._synced, self._frames):
            for path in self._own_files(frame):
                sync(path)
        self._synced = self._frames
        if self._comm.rank == 0:
            sync(self.index.path)
        return self.index.mark() | {"frames": self._frames}

    def rewind(self, mark: Mark) -> None:
        """Remove the frames after the mark, which will be written again. Not collective."""
        self._frames = self._synced = mark["frames"]
        if self._comm.rank == 0:
            self.index.rewind(mark)
            for path in files_named(self._folder, FRAMES):
                if int(path.stem.split("_")[1]) >= self._frames:
                    path.unlink()

    def _values(self) -> Iterator[np.ndarray]:
        for part in self._u.split() if len(self._names) > 1 else [self._u]:
            self._equispaced.interpolate(part)
            self._equispaced.x.scatter_forward()
            yield self._equispaced.x.array.copy()

    def _path(self, frame: int, rank: int | None = None) -> Path:
        ending = ".pvtu" if rank is None else f"_{rank}.vtu"
        return self.index.path.with_name(f"u_{frame:06d}{ending}")

    def _own_files(self, frame: int) -> Iterator[Path]:
        if self._piece.cells:
            yield self._path(frame, self._comm.rank)
        if self._comm.rank == 0:
            yield self._path(frame)

    def _list_of_pieces(self) -> Iterator[str]:
        yield OPENING.format("PUnstructuredGrid") + '<PUnstructuredGrid GhostLevel="0">\n'
        arrays = "".join(f'<PDataArray type="Float64" Name="{name}"/>' for name in self._names)
        yield f'<PPointData Scalars="{self._names[0]}">{arrays}</PPointData>\n'
        yield '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        for rank in self._writers:
            yield f'<Piece Source="{self._path(self._frames, rank).name}"/>\n'
        yield "</PUnstructuredGrid>\n</VTKFile>\n"


class _Piece:
    """This rank's cells, with only the nodes that they use."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        topology = space.mesh.topology
        self.cells = topology.index_map(topology.dim).size_local
        if self.cells:
            listing, self._types, points = plot.vtk_mesh(space)
            nodes = listing.reshape(self.cells, -1)[:, 1:]
            kind, degree = self._types[0], space.ufl_element().degree
            if degree <= 2 and kind in PLAIN_CELLS:
                self._types = np.full(self.cells, PLAIN_CELLS[kind][degree - 1])
            elif kind == LAGRANGE_HEXAHEDRON:
                # Files before version 2.1 list the last two of the 12 edges in the other order.
                last = slice(8 + 10 * (degree - 1), 8 + 12 * (degree - 1))
                nodes[:, last] = np.roll(nodes[:, last], degree - 1, axis=1)
            self._nodes, self._connectivity = np.unique(nodes.ravel(), return_inverse=True)
            self._offsets = nodes.shape[1] * np.arange(1, self.cells + 1)
            self._points = points[self._nodes]

    def text(self, arrays: dict[str, np.ndarray]) -> Iterator[str]:
        yield OPENING.format("UnstructuredGrid") + "<UnstructuredGrid>\n"
        yield f'<Piece NumberOfPoints="{len(self._nodes)}" NumberOfCells="{self.cells}">\n'
        yield f'<PointData Scalars="{next(iter(arrays))}">\n'
        for name, values in arrays.items():
            yield _array(values[self._nodes], "Float64", f'Name="{name}"')
        yield "</PointData>\n<Points>\n"
        yield _array(self._points, "Float64", 'NumberOfComponents="3"')
        yield "</Points>\n<Cells>\n"
        yield _array(self._connectivity, "Int64", 'Name="connectivity"')
        yield _array(self._offsets, "Int64", 'Name="offsets"')
        yield _array(self._types, "UInt8", 'Name="types"')
        yield "</Cells>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _array(values: np.ndarray, kind: str, attributes: str) -> str:
    data = values.astype(TYPES[kind], copy=False).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return f'<DataArray type="{kind}" {attributes} format="binary">{text}</DataArray>\n'
