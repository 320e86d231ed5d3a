"""Writes the meshes in this folder. It needs the packages gmsh, meshio and h5py."""

from contextlib import contextmanager
from pathlib import Path

import gmsh
import meshio

FOLDER = Path(__file__).parent
occ, mesher = gmsh.model.occ, gmsh.model.mesh


@contextmanager
def model(size):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    yield
    gmsh.finalize()


def save(name, dimension, order=1, **options):
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    if not len(mesher.getElements(dimension)[0]):
        mesher.generate(dimension)
    mesher.setOrder(order)
    gmsh.write(str(FOLDER / f"{name}.msh"))


def group(dimension, name, lower, upper, number=-1):
    box = [c - 1e-3 for c in lower] + [c + 1e-3 for c in upper]
    tags = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dimension)]
    gmsh.model.addPhysicalGroup(dimension, tags, number, name)


def plate(groups=True):
    """The unit square, cut at x = 1/2."""
    occ.fragment(
        [(2, occ.addRectangle(0, 0, 0, 0.5, 1))], [(2, occ.addRectangle(0.5, 0, 0, 0.5, 1))]
    )
    occ.synchronize()
    if groups:
        group(2, "soft", (0, 0, 0), (0.5, 1, 0), 1)
        group(2, "hard", (0.5, 0, 0), (1, 1, 0), 2)
        group(2, "whole", (0, 0, 0), (1, 1, 0), 3)
        group(1, "inlet", (0, 0, 0), (0, 1, 0), 1)
        group(1, "côté droit", (1, 0, 0), (1, 1, 0), 2)
        group(1, "interface", (0.5, 0, 0), (0.5, 1, 0), 3)
        group(1, "floor", (0, 0, 0), (1, 0, 0), 4)
        group(1, "", (0, 0, 0), (0.5, 0, 0), 7)


def round_body(dimension, tag):
    occ.synchronize()
    rim = [abs(part) for _, part in gmsh.model.getBoundary([(dimension, tag)])]
    gmsh.model.addPhysicalGroup(dimension, [tag], name="body")
    gmsh.model.addPhysicalGroup(dimension - 1, rim, name="rim")


def plates():
    for name, version in (("22", 2.2), ("41", 4.1)):
        for kind, binary in (("text", 0), ("binary", 1)):
            with model(0.4):
                plate()
                save(f"plate_{name}_{kind}", 2, MshFileVersion=version, Binary=binary)
    with model(0.4):
        plate()
        save("plate_save_all", 2, SaveAll=1, SaveParametric=1)
    with model(0.4):
        plate(groups=False)
        save("plate_no_groups", 2)
    with model(1):
        plate(groups=False)
        mesher.setRecombine(2, 1)
        save("plate_mixed", 2)
    with model(1):
        occ.rotate([(2, occ.addRectangle(0, 0, 0, 1, 2))], 0, 0, 0, 1, 0, 0, 1.5707963267948966)
        occ.synchronize()
        save("plate_upright", 2)


def round_bodies():
    for name, size, order, options in [
        ("disc", 0.2, 2, {}),
        ("disc_cubic", 0.6, 3, {}),
        ("disc_quadrilaterals", 0.6, 2, {"SubdivisionAlgorithm": 1}),
        ("disc_cubic_quadrilaterals", 0.9, 3, {"SubdivisionAlgorithm": 1}),
        ("disc_incomplete", 2, 2, {"SubdivisionAlgorithm": 1, "SecondOrderIncomplete": 1}),
    ]:
        with model(size):
            round_body(2, occ.addDisk(0, 0, 0, 1, 1))
            save(name, 2, order, Binary=1, **options)
    for name, order in (("ball", 2), ("ball_cubic", 3)):
        with model(1):
            round_body(3, occ.addSphere(0, 0, 0, 1))
            save(name, 3, order, Binary=1, MshFileVersion=2.2)
    with model(1):
        occ.addSphere(0, 0, 0, 1)
        occ.synchronize()
        save("ball_surface", 2, Binary=1)
    sphere()
    cylinders()


def sphere():
    with model(0.6):
        occ.addSphere(0, 0, 0, 1)
        occ.synchronize()
        save("sphere", 2, 2, Binary=1)


def cylinders():
    hexahedra = {"RecombineAll": 1, "RecombinationAlgorithm": 3}
    for name, order, options in [
        ("hexahedra", 2, hexahedra),
        ("serendipity", 2, hexahedra | {"SecondOrderIncomplete": 1}),
        ("cubic", 3, hexahedra),
        ("prisms", 2, {}),
    ]:
        with model(1):
            disc = [(2, occ.addDisk(0, 0, 0, 1, 1))]
            solid = occ.extrude(disc, 0, 0, 1, [1], recombine=True)
            round_body(3, solid[1][1])
            save(f"cylinder_{name}", 3, order, Binary=1, **options)


def rod():
    with model(0.25):
        occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
        occ.synchronize()
        group(1, "rod", (0, 0, 0), (1, 0, 0))
        group(0, "tip", (1, 0, 0), (1, 0, 0))
        save("rod", 1)


def hybrid():
    """The box [0, 2] × [0, 1] × [0, 2]: hexahedra and prisms below, pyramids and tetrahedra above.

    The two halves in x have a square and two triangles for their floors.
    """
    floors = occ.fragment(
        [(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))]
    )[0]
    layer = occ.extrude(floors, 0, 0, 1, [1], recombine=True)
    roofs = [layer[index - 1] for index, (dimension, _) in enumerate(layer) if dimension == 3]
    occ.extrude(roofs, 0, 0, 1)
    occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        mesher.setTransfiniteCurve(curve, 2)
    floors = gmsh.model.getEntitiesInBoundingBox(-1, -1, -0.1, 3, 2, 0.1, 2)
    for _, floor in floors:
        mesher.setTransfiniteSurface(floor)
    mesher.setRecombine(*floors[0])
    group(3, "lower", (0, 0, 0), (2, 1, 1), 1)
    group(3, "upper", (0, 0, 1), (2, 1, 2), 2)
    group(2, "front", (0, 0, 0), (2, 0, 2), 3)
    group(2, "floor", (0, 0, 0), (2, 1, 0), 4)


def hybrids():
    with model(2):
        hybrid()
        save("hybrid", 3, MshFileVersion=2.2)
        for suffix in ("inp", "med", "vtk"):
            gmsh.write(str(FOLDER / f"hybrid.{suffix}"))
        save("hybrid_format_1", 3, MshFileVersion=1)
        save("hybrid_format_40", 3, MshFileVersion=4)
        save("hybrid_serendipity", 3, 2, MshFileVersion=2.2, Binary=1, SecondOrderIncomplete=1)
        save("hybrid_cubic", 3, 3, SecondOrderIncomplete=0)
    with model(0.4):
        plate()
        mesher.generate(2)
        mesher.partition(2)
        save("plate_partitioned", 2, Binary=1)
        save("plate_part", 2, PartitionSplitMeshFiles=1)
        (FOLDER / "plate_part_2.msh").unlink()


def converted_plate():
    """One XDMF file for the cells and one for the facets, as the FEniCSx tutorials make them."""
    whole = meshio.read(FOLDER / "plate_22_text.msh")
    for name, shape, numbers in (("cells", "triangle", (1, 2)), ("facets", "line", (1, 2, 4))):
        tags = whole.get_cell_data("gmsh:physical", shape)
        kept = [index for index, tag in enumerate(tags) if tag in numbers]
        cells = {shape: whole.get_cells_type(shape)[kept]}
        part = meshio.Mesh(whole.points, cells, cell_data={"name_to_read": [tags[kept]]})
        meshio.write(FOLDER / f"plate_{name}.xdmf", part)


if __name__ == "__main__":
    plates()
    round_bodies()
    rod()
    hybrids()
    converted_plate()
