from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from case.support import COMM, MESHES, refusal, write
from dgtime.meshes.domain import MeshFileError
from dgtime.meshes.gmsh import read_gmsh
from dgtime.meshes.load import load_domain
from dgtime.spatial.jit import compile_form, integrate

FORMATS = [f"plate_{v}_{kind}.msh" for v in (22, 41) for kind in ("text", "binary")]


def domain_of(name, folder=MESHES, **table):
    return load_domain({"file": name, "degree": 1, "refinements": 0} | table, folder, COMM)[0]


def extents(domain, groups, dimension):
    """The corners of the box around each group's vertices."""
    mesh, boxes = domain.mesh, {}
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    for name, members in groups.items():
        # DOLFINx 0.9 divides by the number of entities.
        nodes = members
        if len(members):
            nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, members)
        points = np.vstack(COMM.allgather(mesh.geometry.x[nodes.ravel(), : mesh.geometry.dim]))
        boxes[name] = np.round([*points.min(axis=0), *points.max(axis=0)], 9).tolist()
    return boxes


def volume(domain):
    return integrate(compile_form(1 * ufl.dx(domain.mesh)), COMM)


SIDES = {"xmin": [0, 0, 0, 1], "xmax": [1, 0, 1, 1], "ymin": [0, 0, 1, 0], "ymax": [0, 1, 1, 1]}
PLATE_CELLS = 28
SOFT, HARD, WHOLE = [0, 0, 0.5, 1], [0.5, 0, 1, 1], [0, 0, 1, 1]


@pytest.mark.parallel([1, 2])
def test_every_gmsh_format_gives_the_same_groups_overlapping_unnamed_and_interior():
    for name, refinements in [*((n, 0) for n in [*FORMATS, "plate_save_all.msh"]), (FORMATS[0], 2)]:
        domain = domain_of(name, refinements=refinements)
        assert domain.axes == ("x", "y")
        assert volume(domain) == pytest.approx(1, abs=1e-14)
        assert domain.mesh.topology.index_map(2).size_global == PLATE_CELLS * 4**refinements
        assert extents(domain, domain.regions, 2) == {"soft": SOFT, "hard": HARD, "whole": WHOLE}
        assert extents(domain, domain.boundaries, 1) == SIDES | {
            "inlet": SIDES["xmin"],
            "côté droit": SIDES["xmax"],
            "floor": SIDES["ymin"],
            "interface": [0.5, 0, 0.5, 1],
            "7": [0, 0, 0.5, 0],
        }


@pytest.mark.parallel([1, 2])
def test_refined_tetrahedra_keep_their_groups(shared_path):
    with dolfinx.io.XDMFFile(COMM, shared_path / "cube.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_unit_cube(COMM, 2, 1, 1))
    domain = domain_of("cube.xdmf", shared_path, refinements=1)
    assert domain.mesh.topology.index_map(3).size_global == 12 * 8
    assert extents(domain, domain.regions, 3) == {"domain": [0, 0, 0, 1, 1, 1]}
    assert COMM.allreduce(len(domain.boundaries["zmax"])) == 4 * 4


def test_a_text_mesh_may_come_from_windows():
    text = (MESHES / "plate_41_text.msh").read_text("utf-8")
    clean = read_gmsh(text.encode())
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        saved = read_gmsh(text.replace("\n", "\r\n").encode(encoding))
        np.testing.assert_array_equal(saved.points[saved.cells], clean.points[clean.cells])
        assert list(saved.boundaries) == list(clean.boundaries)


@pytest.mark.parallel([1, 2])
def test_a_file_without_groups_is_one_region_with_its_flat_sides():
    domain = domain_of("plate_no_groups.msh")
    assert extents(domain, domain.regions, 2) == {"domain": WHOLE}
    assert extents(domain, domain.boundaries, 1) == SIDES


def test_a_mesh_in_the_plane_of_x_and_z_is_2d_with_those_axes():
    domain = domain_of("plate_upright.msh")
    assert domain.axes == ("x", "z")
    assert extents(domain, domain.boundaries, 1)["zmax"] == [0, 2, 1, 2]


@pytest.mark.parallel([1, 2])
def test_a_line_is_1d_and_its_points_are_boundaries():
    domain = domain_of("rod.msh")
    assert extents(domain, domain.boundaries, 0) == {"tip": [1, 1], "xmin": [0, 0], "xmax": [1, 1]}
    assert COMM.allreduce(len(domain.exterior)) == 2


# The volumes are the sums of Gmsh's own Jacobians.
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "expected", "sides"),
    [
        ("disc_cubic.msh", 3.141693568856348, []),
        ("disc_quadrilaterals.msh", 3.141549214264458, []),
        ("disc_cubic_quadrilaterals.msh", 3.1416314486293686, []),
        ("ball.msh", 4.150977803947912, []),
        ("ball_cubic.msh", 4.205248668625717, []),
        ("cylinder_hexahedra.msh", 3.1391475703122316, ["zmin", "zmax"]),
    ],
)
def test_curved_cells_have_the_volume_that_gmsh_gives_them(name, expected, sides):
    domain = domain_of(name)
    assert volume(domain) == pytest.approx(expected, rel=1e-12)
    assert list(domain.boundaries) == ["rim", *sides]
    assert np.isin(domain.exterior, domain.boundaries["rim"]).all()
    assert not domain.is_inside(domain.boundaries["rim"])


@pytest.mark.parametrize("name", FORMATS)
def test_a_gmsh_file_cut_anywhere_is_refused(name):
    data = (MESHES / name).read_bytes().rstrip()
    for length in [*range(0, len(data), 7), len(data) - 1]:
        with pytest.raises(MeshFileError, match="truncated"):
            read_gmsh(data[:length])


@pytest.mark.parametrize("name", FORMATS)
def test_a_gmsh_file_with_a_stretch_missing_is_refused(name):
    data = (MESHES / name).read_bytes()
    for section in (b"$EndNodes", b"$EndElements"):
        end = data.index(section)
        with pytest.raises(MeshFileError):
            read_gmsh(data[: end - 150] + data[end - 50 :])


def write_xdmf(path, encoding):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    mesh.topology.create_connectivity(1, 2)
    cells = np.arange(32, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    facets = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0))
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", encoding=encoding) as file:
        file.write_mesh(mesh)
        for dimension, members, values in ((2, cells, 1 + right), (1, facets, 5 + 0 * facets)):
            tags = dolfinx.mesh.meshtags(mesh, dimension, members, values.astype(np.int32))
            tags.name = f"tags_{dimension}"
            file.write_meshtags(tags, mesh.geometry)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx_has_its_tags_by_number(encoding, shared_path):
    if COMM.rank == 0:
        write_xdmf(shared_path / "plate.xdmf", getattr(dolfinx.io.XDMFFile.Encoding, encoding))
    COMM.barrier()
    domain = domain_of("plate.xdmf", shared_path)
    assert volume(domain) == pytest.approx(1, abs=1e-14)
    assert extents(domain, domain.regions, 2) == {"1": SOFT, "2": HARD}
    assert extents(domain, domain.boundaries, 1) == SIDES | {"5": SIDES["xmin"]}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["rod", "disc_quadrilaterals", "ball", "cylinder_hexahedra"])
def test_xdmf_keeps_curved_cells_and_their_tagged_facets(name, shared_path):
    first = domain_of(f"{name}.msh")
    mesh, facets = first.mesh, first.exterior
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, np.full_like(facets, 9))
    with dolfinx.io.XDMFFile(COMM, shared_path / "copy.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(tags, mesh.geometry)
    copy = domain_of("copy.xdmf", shared_path)
    assert volume(copy) == pytest.approx(volume(first), rel=1e-13)
    np.testing.assert_array_equal(copy.boundaries["9"], copy.exterior)


@pytest.mark.parallel([1, 2])
def test_xdmf_from_meshio_is_planar_and_has_its_facets_in_a_second_file():
    domain = domain_of("plate_cells.xdmf", facets="plate_facets.xdmf")
    assert domain.mesh.geometry.dim == 2
    assert extents(domain, domain.regions, 2) == {"1": SOFT, "2": HARD}
    numbered = {"1": SIDES["xmin"], "2": SIDES["xmax"], "4": SIDES["ymin"]}
    assert extents(domain, domain.boundaries, 1) == SIDES | numbered


@pytest.mark.parallel([1, 2])
def test_a_truncated_or_incomplete_mesh_is_refused_on_every_rank(shared_path):
    def cut(name):
        data = (MESHES / name).read_bytes()
        write(shared_path / name, data[: len(data) // 2])

    for name in ("plate_41_binary.msh", "plate_cells.xdmf"):
        cut(name)
        assert "truncated" in refusal(shared_path, f"mesh.file={name}")
    write(shared_path / "plate_cells.xdmf", (MESHES / "plate_cells.xdmf").read_bytes())
    assert "plate_cells.h5, which is missing" in refusal(shared_path, "mesh.file=plate_cells.xdmf")
    cut("plate_cells.h5")
    assert "plate_cells.h5 is truncated" in refusal(shared_path, "mesh.file=plate_cells.xdmf")
