"""One mesh gives the same cells and groups in every format."""

import meshio
import netCDF4
import numpy as np
import pytest

from case.support import COMM, MESHES, write
from dgtime.errors import InputError
from meshes.support import group_measures, measure, read, written

NAMED = [{"lower": 2, "upper": 2}, {"front": 4, "floor": 2}]
NUMBERED = [{"1": 2, "2": 2}, {"3": 4, "4": 2}]


def assert_is_the_hybrid_box(domain, groups):
    """A face that two cells cut differently would add to the outer area."""
    assert measure(domain, domain.exterior, 1) == pytest.approx(16, rel=1e-12)
    for found, expected in zip(group_measures(domain), groups, strict=True):
        assert {name: found.get(name) for name in expected} == expected
    assert domain.notes == (
        "Split 1 hexahedron, 2 prisms and 1 pyramid, keeping the groups:"
        " the mesh has 60 tetrahedra.",
    )


def hybrid():
    mesh = meshio.read(MESHES / "hybrid.msh", "gmsh")
    mesh.field_data = {}
    return mesh


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "groups"),
    [
        *((f"hybrid{end}.msh", NAMED) for end in ("", "_format_40", "_serendipity", "_cubic")),
        ("hybrid.inp", NAMED),
        ("hybrid.med", NAMED),
        ("hybrid_format_1.msh", NUMBERED),
        ("hybrid.vtk", NUMBERED),
    ],
)
def test_files_from_gmsh(name, groups):
    assert_is_the_hybrid_box(read(name), groups)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        *((suffix, {}) for suffix in ("vtu", "vtk", "mesh", "meshb", "xdmf")),
        ("xdmf", {"data_format": "XML"}),
        ("xdmf", {"data_format": "Binary"}),
    ],
)
def test_files_from_meshio(shared_path, suffix, options):
    path = written(shared_path / f"box.{suffix}", lambda path: hybrid().write(path, **options))
    assert_is_the_hybrid_box(read(path), NUMBERED)


@pytest.mark.parametrize("seed", range(5))
def test_cells_are_split_conformingly_however_the_nodes_are_numbered(tmp_path, seed):
    mesh = hybrid()
    numbers = np.random.default_rng(seed).permutation(len(mesh.points))
    mesh.points[numbers] = mesh.points.copy()
    for block in mesh.cells:
        block.data = numbers[block.data]
    mesh.write(tmp_path / "box.vtu")
    assert_is_the_hybrid_box(read(tmp_path / "box.vtu"), NUMBERED)


@pytest.mark.parametrize("corner", range(4))
def test_a_quadrilateral_is_cut_through_its_reflex_angle(tmp_path, corner):
    points = [[0, 0, 0], [2, 0, 0], [0.5, 0.5, 0], [0, 2, 0], [-1, 0, 0]]
    cells = [("quad", [np.roll([0, 1, 2, 3], corner)]), ("triangle", [[0, 3, 4]])]
    order = np.roll(range(5), corner)
    renumbered = [(kind, order.argsort()[rows]) for kind, rows in cells]
    meshio.write_points_cells(tmp_path / "dart.vtu", np.array(points)[order], renumbered)
    assert measure(read(tmp_path / "dart.vtu")) == pytest.approx(2)


# The measures are the sums of Gmsh's own Jacobians.
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("disc_incomplete.msh", 3.141328709243569),
        ("cylinder_serendipity.msh", 3.1391475703122325),
        ("cylinder_cubic.msh", 3.1419461263297443),
        ("cylinder_prisms.msh", 3.137444835551195),
        ("ball_surface.msh", 11.084300100517854),
    ],
)
def test_curved_cells_keep_their_measure(name, expected):
    domain = read(name)
    assert measure(domain) == pytest.approx(expected, rel=1e-12)
    np.testing.assert_array_equal(domain.exterior, domain.boundaries.get("rim", []))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "inp", "exo", "med"])
def test_each_format_has_its_own_order_of_curved_nodes(shared_path, suffix):
    def convert(path):
        mesh = meshio.read(MESHES / "cylinder_serendipity.msh", "gmsh")
        cells = [("hexahedron20", mesh.get_cells_type("hexahedron20"))]
        meshio.write_points_cells(path, mesh.points, cells)

    domain = read(written(shared_path / f"cylinder.{suffix}", convert))
    assert measure(domain) == pytest.approx(3.1391475703122325, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_partitioned_file_is_read_whole_and_one_part_is_refused():
    assert group_measures(read("plate_partitioned.msh")) == group_measures(
        read("plate_41_text.msh")
    )
    with pytest.raises(InputError, match="only 1 of 2 partitions"):
        read("plate_part_1.msh")


MMG = """MeshVersionFormatted 1
Dimension
2
Geometry
"Vertices.gmsh"
# A parabola under a triangle.
Vertices 6
0 0 1\r\n1 0 1  0 1 1  0.5 -3e-1 0  0.5 0.5 0  0 0.5 0
RequiredEdges
1
1
EdgesP2 1  3 1 6 7
Quadrilaterals 0
TrianglesP2 1  1 2 3 4 5 6 2
End
"""


@pytest.mark.parallel([1, 2])
def test_medit_may_have_curved_cells_and_other_sections(shared_path):
    assert group_measures(read(write(shared_path / "a.mesh", MMG))) == [{"2": 0.7}, {"7": 1}]


BRICK = np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0]] * 2) + np.repeat(
    [[0, 0, 0], [0, 0, 3]], 4, 0
)


def faces_by_axis(domain):
    """Each named boundary as the flat side that it equals."""
    sides = {n: f for n, f in domain.boundaries.items() if n[1:] in ("min", "max")}
    return {
        name: side
        for name, facets in domain.boundaries.items()
        for side in sides
        if name not in sides and all(COMM.allgather(np.array_equal(facets, sides[side])))
    }


def write_exodus(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:

        def add(name, values):
            values = np.asarray(values)
            axes = [
                file.createDimension(f"{name}_{n}", size) for n, size in enumerate(values.shape)
            ]
            kind = "i4" if values.dtype.kind == "i" else values.dtype
            file.createVariable(name, kind, [axis.name for axis in axes])[:] = values

        add("eb_prop1", [10])
        add("eb_names", np.array(["core"], "S33").view("S1").reshape(1, -1))
        add("ss_prop1", range(21, 27))
        for side in range(1, 7):
            add(f"elem_ss{side}", [1])
            add(f"side_ss{side}", [side])
        add("ns_prop1", [7])
        add("node_ns1", [5, 6, 7, 8])
        add("connect1", [range(1, 9)])
        file["connect1"].elem_type = "hex8"
        add("coord", BRICK.T + 0.0)


@pytest.mark.parallel([1, 2])
def test_exodus_has_blocks_side_sets_and_node_sets(shared_path):
    domain = read(path := written(shared_path / "brick.exo", write_exodus))
    assert group_measures(domain)[0] == {"core": 6}
    sides = ["ymin", "xmax", "ymax", "xmin", "zmin", "zmax"]
    assert faces_by_axis(domain) == {str(21 + n): side for n, side in enumerate(sides)} | {
        "7": "zmax"
    }
    with pytest.raises(InputError, match="truncated"):
        read(write(shared_path / "cut.exo", path.read_bytes()[:-20]))


ASSEMBLY = """\
*Heading
** A comment, with *Node in it
*Part, name=Brick
*Node, input=nodes.txt
*Element, type=DC3D8
5, 11, 12, 13, 14,
15, 16, 17, 18
*Nset, nset=Set-1, generate
11, 18, 1
*Elset, elset=Set-1
5,
*End Part
*Assembly, name=Assembly
*Instance, name=Brick-1, part=Brick
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
11, 50., 50., 50.
*Nset, nset=Set-1, instance=Brick-1
15, 16, 17, 18
*Elset, elset=_all, internal, instance=Brick-1
5
*Surface, type=ELEMENT, name="côté 3"
_ALL, S3
*Surface, type=ELEMENT, name=fourth
Brick-1.Set-1, S4
*Surface, name=first
Brick-1.5, s1
*End Assembly
"""


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_abaqus_has_a_placed_part_with_sets_and_surfaces(shared_path, encoding):
    write(
        shared_path / "nodes.txt",
        "".join(f"{11 + n}, {x}., {y}., {z}.\n" for n, (x, y, z) in enumerate(BRICK)),
    )
    text = ASSEMBLY.replace("\n", "\r\n")
    domain = read(write(shared_path / "brick.inp", text.encode(encoding)))
    assert group_measures(domain)[0] == {"Set-1": 6}
    # Turned by a right angle, the brick's ymin has become xmax.
    surfaces = {"côté 3": "xmax", "fourth": "ymax", "first": "zmin"}
    assert faces_by_axis(domain) == surfaces | {"Set-1": "zmax"}
    corners = np.vstack(COMM.allgather(domain.mesh.geometry.x))
    np.testing.assert_allclose(
        [corners.min(0), corners.max(0)], [[8, 0, 0], [10, 1, 3]], atol=1e-14
    )


PETSC = """<?xml version="1.0" ?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [<!ENTITY Points "0 0 1 0 1 1 0 1 2 0">]>
<Xdmf><Domain>
<DataItem Name="cells" Dimensions="1 4" NumberType="Float">0 1 2 3</DataItem>
<DataItem Name="vertices" Dimensions="5 2">&Points;</DataItem>
<Grid GridType="Collection" CollectionType="Temporal">{0}{0}</Grid>
</Domain></Xdmf>""".format("""<Grid GridType="Collection">
<Grid><Topology TopologyType="Quadrilateral">
<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="cells"]</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Reference="/Xdmf/Domain/DataItem[2]"/></Geometry>
<Attribute Name="u" Center="Cell"><DataItem ItemType="HyperSlab" Dimensions="1 1"/></Attribute>
<Attribute Name="id" Center="Cell"><DataItem Dimensions="1">4</DataItem></Attribute></Grid>
<Grid><Topology Type="Triangle" BaseOffset="1"><DataItem Dimensions="3">1 2 3</DataItem></Topology>
<Geometry Type="X_Y"><DataItem Dimensions="3">1 2 1</DataItem>
<DataItem Dimensions="3">0 0 1</DataItem></Geometry>
<Attribute Name="id" Center="Cell"><DataItem Dimensions="1">5</DataItem></Attribute></Grid>
</Grid>""")


@pytest.mark.parallel([1, 2])
def test_xdmf_may_be_a_series_of_collections_with_references(shared_path):
    domain = read(write(shared_path / "series.xmf", PETSC))
    assert group_measures(domain) == [{"4": 1, "5": 0.5}, {}]
    assert measure(domain, domain.exterior, 1) == pytest.approx(4 + 2**0.5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("suffix", ["xdmf", "vtu"])
def test_a_cell_listed_for_each_of_its_groups_counts_once(shared_path, suffix):
    def convert(path):
        mesh = meshio.read(MESHES / "plate_22_text.msh", "gmsh")
        tags = {"gmsh:physical": [mesh.get_cell_data("gmsh:physical", "triangle")]}
        cells = [("triangle", mesh.get_cells_type("triangle"))]
        meshio.write_points_cells(path, mesh.points, cells, cell_data=tags)

    domain = read(written(shared_path / f"plate.{suffix}", convert))
    assert measure(domain) == pytest.approx(1)
    assert group_measures(domain)[0] == {"1": 0.5, "2": 0.5, "3": 1}


@pytest.mark.parallel([1, 2])
def test_facets_of_another_mesh_are_refused(shared_path):
    def other(path):
        cells, tags = [("line", [[0, 1]])], {"tag": [[3]]}
        meshio.write_points_cells(path, [[0, 0], [0, 0.123]], cells, cell_data=tags)

    facets = str(written(shared_path / "facets.xdmf", other))
    with pytest.raises(InputError, match=r"mesh\.facets is .*\(0, 0\.123, 0\), which is no node"):
        read("plate_cells.xdmf", facets=facets)


def one_cell(kind, points):
    return lambda path: meshio.write_points_cells(path, points, [(kind, [range(len(points))])])


WARPED = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, -1], [0, 1, 1]]
PENTAGON = [[0, 0, 0], [1, 0, 0], [2, 1, 0], [1, 2, 0], [0, 1, 0]]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a b.geo", "Point(1) = {0, 0, 0};", "gmsh -3 'a b.geo' -o 'a b.msh'"),
        ("a.unv", "-1", "gmsh a.unv -save -o a.msh"),
        ("a.stl", "solid", "meshio convert a.stl a.vtu"),
        ("a.msh", '(1 "meshio")', "meshio convert -i ansys a.msh"),
        ("a.mesh", "MFEM mesh v1.0", "MFEM's"),
        ("a.mesh", "Dimension 2 Vertices 3 0 0 1 1 0 1 0 1 1 Triangles 1 1 2", "truncated"),
        ("a.vtu", "<VTKFile", "meshio cannot read it"),
        ("a.med", "", "meshio cannot read it"),
        ("a.exo", "", "truncated"),
        ("a.inp", "*Node\n1, 0, 0\n*Element, type=U1\n1, 1\n", "the type U1"),
        ("a.inp", "*Include, input=a.inp\n", "includes itself"),
        ("a.inp", "*Part, name=a\n*Node\n1, 0, 0\n*End Part\n" * 2, "several parts"),
        ("a.vtu", one_cell("polygon", PENTAGON), "polygon with 5 nodes"),
        ("a.vtu", one_cell("wedge", WARPED), "too warped"),
        ("a.vtu", one_cell("triangle", [[0, 0, 0], [1, 1, 0], [2, 2, 0]]), r"\(1, 1\) is flat"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_other_files_get_the_cause_or_a_command(shared_path, name, content, cause):
    path = (write if isinstance(content, str) else written)(shared_path / name, content)
    with pytest.raises(InputError, match=cause):
        read(path)
