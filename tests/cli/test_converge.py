"""`dgtime converge`, on the problem of the paper's table 7."""

import csv
import math

from mpi4py import MPI

import pytest

from dgtime.cli.main import main
from dgtime.parallel import on_root

CASE = """
[mesh]
lower = [0]
upper = [1]
cells = [32]
degree = 3

[equation]
diffusion = [{ order = 0.2, coefficient = 1 }, { order = 0.8, coefficient = 1 }]
source = '''(0.4*t^-0.6 + pi^2*gamma(1.4)*(t^0.2/gamma(1.2) + t^-0.4/gamma(0.6)))*sin(pi*x)'''

[time]
end = 1
steps = 4
degree = 1
grading = 4
"""
EXACT = "equation.exact=t^0.4*sin(pi*x)"
TABLE_7 = [3.28e-3, 8.43e-4, 2.02e-4, 4.81e-5]

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
$EndNodes
$Elements
{}
$EndElements
"""
TRIANGLES = SQUARE.format("2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 3 4")
QUADRILATERAL = SQUARE.format("1\n1 3 2 1 1 1 2 3 4")


@pytest.fixture
def converge(shared_path):
    """Runs the command on CASE with these overrides, and gives its exit code."""
    case = shared_path / "case.toml"
    on_root(MPI.COMM_WORLD, lambda: case.write_text(CASE))

    def run(*overrides, refine="time", levels=4):
        options = ["--refine", refine, "--levels", str(levels), "--out", str(shared_path / "out")]
        return main(["converge", str(case), *options, *(f"--set={each}" for each in overrides)])

    return run


@pytest.fixture
def column(shared_path):
    def read(name):
        rows = csv.DictReader((shared_path / "out/convergence.csv").read_text().splitlines())
        return [float(row[name] or "nan") for row in rows]

    return read


@pytest.mark.parametrize("overrides", [[EXACT], []], ids=["exact", "finer run"])
def test_refining_in_time_gives_the_papers_table(converge, column, overrides, shared_path, capsys):
    assert converge(*overrides) == 0
    assert column("resolution") == column("steps") == [4, 8, 16, 32]
    assert column("E1") == pytest.approx(TABLE_7, rel=5e-3)
    assert column("E1_order") == pytest.approx([math.nan, 1.96, 2.06, 2.07], abs=0.01, nan_ok=True)
    printed = capsys.readouterr().out
    assert ("equation.exact" if overrides else "a finer run") in printed
    assert ["16", "2.018e-04", "2.06"] in [line.split()[:3] for line in printed.splitlines()]
    assert (shared_path / "out/convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parallel(2)
def test_refining_in_time_on_two_ranks(converge, column):
    assert converge(levels=2) == 0
    assert column("E1") == pytest.approx(TABLE_7[:2], rel=5e-3)


def test_listed_nodes_are_halved_and_keep_their_degrees(converge, column):
    assert converge(EXACT, "time.nodes=[0, 0.1, 0.2, 0.6, 1]", "time.degree=[0, 0, 2, 2]") == 0
    halved = column("E2")
    assert converge(EXACT, "time.nodes=[0, 0.2, 1]", "time.degree=[0, 2]") == 0
    assert column("steps") == [2, 4, 8, 16]
    assert column("E2")[1:] == pytest.approx(halved[:-1], rel=1e-7)


@pytest.mark.parametrize("overrides", [[EXACT], []], ids=["exact", "finer run"])
def test_an_adaptive_case_is_refined_by_its_tolerance(converge, column, overrides):
    assert converge(*overrides, "time.tolerance=1e-3", "output.times=[0.01, 0.5]", levels=3) == 0
    assert column("resolution") == [1e3, 1e4, 1e5]
    for resolution, error in zip(column("resolution"), column("E1"), strict=True):
        assert 1e-4 < error * resolution / math.sqrt(0.5) < 1


@pytest.mark.parallel([1, 2])
def test_refining_in_space_against_a_finer_run(converge, column):
    """The error of R_h u is 2.18e-8 on 32 cells, and grows like h⁴."""
    assert converge("mesh.cells=[4]", "time.degree=2", refine="space", levels=3) == 0
    assert column("resolution") == [4, 8, 16]
    assert column("unknowns") == [13, 25, 49]
    assert column("E2") == pytest.approx([2.18e-8 * 8**4, 2.18e-8 * 4**4, 2.18e-8 * 2**4], rel=0.02)
    assert column("H1_order")[1:] == pytest.approx([3, 3], abs=0.05)


@pytest.mark.slow
def test_a_mesh_file_is_refined(converge, column, shared_path):
    (shared_path / "square.msh").write_text(TRIANGLES)
    mesh = "mesh.file=square.msh", "mesh.refinements=2", "mesh.degree=1"
    source = "equation.source=sin(pi*x)*sin(pi*y)"
    assert converge(*mesh, source, refine="space", levels=3) == 0
    assert column("unknowns") == [25, 81, 289]
    assert column("E2_order")[-1] == pytest.approx(2, abs=0.1)
    assert 1e-5 < column("E2")[-1] < 1e-3


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_cells_that_cannot_be_halved_are_refined_in_degree(converge, column, shared_path):
    """At rest u = x (1 − x), and degree 1 has only 0 to offer: the error is 1/√30, then none."""
    on_root(MPI.COMM_WORLD, lambda: (shared_path / "square.msh").write_text(QUADRILATERAL))
    mesh = "mesh.file=square.msh", "mesh.degree=1", "boundary={ ymin.flux = 0, ymax.flux = 0 }"
    at_rest = "equation.diffusion={ order = 0 }", "equation.source=2", "time.end=1e14"
    assert converge(*mesh, *at_rest, "time.degree=0", refine="space", levels=2) == 0
    assert column("resolution") == [1, 2]
    assert column("unknowns") == [4, 9]
    assert column("E2") == pytest.approx([30**-0.5, 0], abs=1e-12)


def test_degrees_past_the_limit_are_refused(converge, shared_path, capsys):
    (shared_path / "square.msh").write_text(QUADRILATERAL)
    assert converge("mesh.file=square.msh", "mesh.degree=9", refine="space") == 2
    assert "up to 13, and the limit is 12. Lower --levels" in capsys.readouterr().err
    assert not (shared_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_errors_against_a_finer_mesh_do_not_depend_on_the_units(converge, column, shape):
    errors = []
    for size in (1, 1e-6, 1e6):
        square = "mesh.lower=[0, 0]", f"mesh.upper=[{size}, {size}]", "mesh.cells=8"
        diffusion = f"equation.diffusion={{ order = 0.5, coefficient = {size**2} }}"
        case = *square, f"mesh.shape={shape}", "mesh.degree=1", diffusion, "equation.source=1"
        assert converge(*case, refine="space", levels=2) == 0
        errors.append([error / size for error in column("E2")])
    assert errors[1:] == [pytest.approx(errors[0], rel=1e-9)] * 2


def test_a_stalled_error_is_explained(converge, capsys):
    assert converge(EXACT, refine="space", levels=2) == 0
    assert "E2 has stopped falling. The cause may be the error of the time" in (
        capsys.readouterr().out
    )


def test_a_stall_that_the_mesh_causes_is_not_blamed_on_the_tolerance(converge, capsys):
    layer = "equation.diffusion=[{order = 0.2, coefficient = 1e-12}]", "equation.initial=1"
    settings = *layer, "equation.source=0", "time.tolerance=1e-6", "mesh.degree=1", "mesh.cells=4"
    assert converge(*settings, "equation.exact=1.5", refine="space", levels=2) == 0
    assert "The cause may be the mesh" in capsys.readouterr().out


def test_the_observables_converge_too(converge, shared_path, capsys):
    assert converge("output.probes.middle=0.5", levels=3) == 0
    assert '"middle"' in capsys.readouterr().out
    table = (shared_path / "out/convergence_observables.csv").read_text().splitlines()
    *errors, reference = (abs(float(row["middle"]) - 1) for row in csv.DictReader(table))
    assert errors == pytest.approx([2**0.5 * error for error in TABLE_7[:3]], rel=0.2)
    assert reference < errors[-1] / 30


def test_a_solution_that_is_zero_has_no_order(converge, column):
    assert converge("equation.source=0", levels=2) == 0
    assert column("E1") == [0, 0]
    assert math.isnan(column("E1_order")[1])


def test_earlier_results_are_kept(converge, shared_path):
    assert converge(EXACT, levels=2) == 0
    earlier = (shared_path / "out/convergence.csv").read_text()
    assert converge(EXACT, levels=3) == 0
    assert (shared_path / "out/earlier-1/convergence.csv").read_text() == earlier


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ([], {"levels": 1}, "--levels is 1"),
        (["time.steps=1000"], {"levels": 20}, "Lower --levels"),
        (["time.tolerance=1e-6"], {"levels": 12}, "Use --levels 8"),
        (["mesh.cells=[1000]"], {"levels": 20, "refine": "space"}, "cannot be refined in space"),
    ],
)
def test_an_impossible_study_is_refused(converge, overrides, options, message, capsys):
    assert converge(*overrides, **options) == 2
    assert message in capsys.readouterr().err
