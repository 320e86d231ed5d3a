"""Fields as VTK itself reads and interpolates them."""

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def read_frame(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def evaluate(grid, index, parametric):
    """The point at these coordinates of a cell, and u there."""
    cell = grid.GetCell(index)
    point, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
    cell.EvaluateLocation(reference(0), parametric, point, weights)
    nodes = [cell.GetPointId(node) for node in range(len(weights))]
    return point, vtk_to_numpy(grid.GetPointData().GetArray("u"))[nodes] @ weights


def value_at_node(grid, point):
    distances = np.linalg.norm(vtk_to_numpy(grid.GetPoints().GetData()) - point, axis=1)
    assert distances.min() < 1e-12
    return vtk_to_numpy(grid.GetPointData().GetArray("u"))[distances.argmin()]
