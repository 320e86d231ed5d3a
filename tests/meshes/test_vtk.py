"""Files as VTK and DOLFINx write them, some of which meshio alone refuses or misreads."""

import re

import dolfinx.io
import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from case.support import write
from meshes.support import group_measures, measure, read


def image(layers):
    """Two cells of 1 by 2, and by 3 if it has two layers of points."""
    grid = vtkImageData()
    grid.SetDimensions(3, 2, layers)
    grid.SetSpacing(1, 2, 3)
    labels = numpy_to_vtk(np.array([4, 9], dtype=np.int32), deep=True)
    labels.SetName("label")
    grid.GetCellData().SetScalars(labels)
    return grid


def unstructured(grid):
    append = vtkAppendFilter()
    append.AddInputData(grid)
    append.Update()
    return append.GetOutput()


@pytest.mark.parametrize(("layers", "size"), [(1, 2), (2, 6)], ids=["pixels", "voxels"])
@pytest.mark.parametrize("kind", ["xml", "binary 4.2", "binary 5.1", "structured"])
def test_a_labelled_image_is_a_mesh_with_regions(tmp_path, layers, size, kind):
    path = tmp_path / ("image.vtu" if kind == "xml" else "image.vtk")
    writer = vtkXMLUnstructuredGridWriter() if kind == "xml" else vtkDataSetWriter()
    writer.SetInputData(image(layers) if kind == "structured" else unstructured(image(layers)))
    writer.SetFileName(str(path))
    if kind.startswith("binary"):
        writer.SetFileTypeToBinary()
        writer.SetFileVersion(int(kind[-3::2]))
    writer.Write()
    path.write_bytes(path.read_bytes().removesuffix(b"\n"))  # as Gmsh ends a binary file
    assert group_measures(read(path))[0] == {"4": size, "9": size}
    assert 11 not in meshio._vtk_common.vtk_to_meshio_type


@pytest.mark.parallel([1, 2])
def test_the_pieces_of_one_file_are_all_read_and_fused(shared_path, tmp_path):
    texts = []
    for tag, corner in enumerate([[0, 0, 0], [2, 2, 0]]):
        points, cells = np.array([corner, [1, 0, 0], [0, 1, 0]], float), [("triangle", [[0, 1, 2]])]
        meshio.write_points_cells(tmp_path / "a.vtu", points, cells, cell_data={"tag": [[tag]]})
        texts.append((tmp_path / "a.vtu").read_text())
    second = re.search("<Piece.*</Piece>", texts[1], re.DOTALL)[0]
    domain = read(write(shared_path / "two.vtu", texts[0].replace("</Piece>", f"</Piece>{second}")))
    assert group_measures(domain)[0] == {"0": 0.5, "1": 1.5}
    assert measure(domain, domain.exterior, 1) == pytest.approx(2 + 2 * 5**0.5)


def test_curved_cells_from_dolfinx_keep_their_measure(tmp_path):
    domain = read("cylinder_cubic.msh")
    with dolfinx.io.VTKFile(domain.mesh.comm, str(tmp_path / "mesh.pvd"), "w") as file:
        file.write_mesh(domain.mesh)
    (piece,) = tmp_path.rglob("*.vtu")
    assert measure(read(piece)) == pytest.approx(measure(domain), rel=1e-12)
