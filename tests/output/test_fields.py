"""Fields, read back by VTK at points that are no nodes."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest

from cli.support import read_frames
from dgtime.output.fields import Fields
from dgtime.parallel import on_root
from output.meshes import SHAPES, bent_mesh, function_on, polynomial, species_on, unit_mesh
from output.reader import evaluate, read_frame

INSIDE = [(0.11, 0.23, 0.37), (0.61, 0.07, 0.19)]


def written(folder, u, times=(1.0,), names=("u",)):
    fields = Fields(folder, u, names)
    on_root(MPI.COMM_WORLD, fields.index.create)
    for t in times:
        fields.write(t)
    return read_frames(folder)


def assert_right_between_nodes(folder, u, formula):
    ((_, path),) = written(folder, u)
    grid, topology = read_frame(path), u.function_space.mesh.topology
    assert grid.GetNumberOfCells() == topology.index_map(topology.dim).size_global
    cells = range(grid.GetNumberOfCells())
    points, values = zip(*(evaluate(grid, c, at) for c in cells for at in INSIDE), strict=True)
    points = np.transpose(points)
    np.testing.assert_allclose(values, formula(points), rtol=0, atol=1e-11)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("shape", SHAPES)
def test_polynomial_is_right_between_the_nodes(shared_path, shape, degree):
    def formula(x):
        return polynomial(x, degree)

    assert_right_between_nodes(shared_path, function_on(unit_mesh(shape), degree, formula), formula)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.parametrize("shape", SHAPES[1:])
def test_curved_cells_stay_curved(shared_path, shape, degree):
    def formula(x):
        return polynomial([x[0], x[1] - x[0] ** 2, x[2]], degree)

    assert_right_between_nodes(shared_path, function_on(bent_mesh(shape), degree, formula), formula)


@pytest.mark.parallel(3)
def test_ranks_without_cells_write_no_piece(shared_path):
    def formula(x):
        return polynomial(x, 3)

    u = function_on(unit_mesh("interval"), 3, formula)
    assert_right_between_nodes(shared_path, u, formula)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_meshio_reads_a_piece(tmp_path, shape, degree):
    written(tmp_path, function_on(unit_mesh(shape), degree, lambda x: polynomial(x, degree)))
    piece = meshio.read(tmp_path / "fields" / "u_000000_0.vtu")
    np.testing.assert_allclose(
        piece.point_data["u"], polynomial(piece.points.T, degree), atol=1e-12
    )
    assert piece.cells[0].type.startswith("VTK_LAGRANGE") == (degree > 2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degrees", [(2, 2), (1, 3)], ids=["blocked", "mixed"])
def test_each_species_has_its_array(shared_path, degrees):
    u = species_on(unit_mesh("triangle"), degrees)
    ((_, path),) = written(shared_path, u, names=["free", "Ca²<"])
    assert read_frame(path).GetPointData().GetArrayName(1) == "Ca²<"
    piece = meshio.read(shared_path / "fields" / "u_000000_0.vtu")
    for index, name in enumerate(["free", "Ca²<"]):
        expected = index + polynomial(piece.points.T, degrees[index])
        np.testing.assert_allclose(piece.point_data[name], expected, atol=1e-12)


def test_tiny_and_close_times_stay_apart(tmp_path):
    times = [0.0, 6e-61, 0.3, 0.1 + 0.2]
    frames = written(tmp_path, function_on(unit_mesh("interval"), 1, lambda x: x[0]), times)
    assert [t for t, _ in frames] == times
    assert len({path for _, path in frames}) == 4
