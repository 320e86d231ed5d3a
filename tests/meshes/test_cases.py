"""Whole cases on the kinds of file that users bring."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from case.support import COMM, load, observe, on_file, refusal, write
from dgtime.case import load_case
from dgtime.errors import InputError
from dgtime.meshes.contents import in_space
from meshes.support import written

INPUTS = Path(__file__).parent / "inputs"


def final_values(name, *overrides):
    case = load_case(INPUTS / name / "case.toml", overrides)
    return {column: values[-1] for column, values in observe(case).items()}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("xdmf_first_attribute", 0.5),
        ("xdmf_mixed", 1),
        ("xdmf_reference", 1),
        ("mixed_tri_quad", 1.5),
        ("gmsh_4_0", 0.5),
        ("gmsh_1", 0.5),
        ("parametric_nodes", 1),
        pytest.param("prisms", 0.5, marks=pytest.mark.slow),
        pytest.param("serendipity", 1, marks=pytest.mark.slow),
        pytest.param("surface_mesh", 1.5 + 3**0.5 / 2, marks=pytest.mark.slow),
    ],
)
def test_case_has_its_volume_and_no_warning(name, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert final_values(name)["volume"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_facets_refer_to_the_points_of_their_own_file():
    assert final_values("xdmf_facet_numbering")["top"] == pytest.approx(1, abs=1e-12)


@pytest.mark.parallel([1, 2])
def test_two_sets_of_tags_are_chosen_by_name_or_asked_for():
    name, moment = "xdmf_two_tag_sets", 'output.integrals.volume={{ "{}" = "x", rest = 0 }}'.format
    with pytest.raises(InputError, match="materials:1, zones:1"):
        final_values(name)
    assert final_values(name, "mesh.tags=materials")["volume"] == pytest.approx(0.5)
    # The first material is the left half, and the first zone the lower half.
    assert final_values(name, "mesh.tags=['zones']", moment(1))["volume"] == pytest.approx(0.25)
    assert final_values(name, moment("materials:1"))["volume"] == pytest.approx(0.125)
    with pytest.raises(InputError, match=r'mesh\.tags is .* Did you mean "zones"'):
        final_values(name, "mesh.tags=zone")


@pytest.mark.parallel([1, 2])
def test_periodic_sides_are_warned_of():
    with pytest.warns(UserWarning, match="periodic sides"):
        assert final_values("periodic")["volume"] == pytest.approx(1)


@pytest.mark.parallel([1, 2])
def test_a_seam_is_warned_of_with_its_place():
    with pytest.warns(UserWarning, match=r"seam between \(1, 0\) and \(1, 1\)"):
        load_case(INPUTS / "unfused_seam" / "case.toml")


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_same_blocks_fused_keep_their_amount(shared_path):
    text = (INPUTS / "unfused_seam" / "m.msh").read_text().replace("11 13 14 12", "9 13 14 10")
    fused = f"mesh.file='{write(shared_path / 'fused.msh', text)}'"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*seam")
        assert final_values("unfused_seam", fused)["amount"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name",
    [
        "plate_mixed.msh",
        pytest.param("hybrid.msh", marks=pytest.mark.slow),
        pytest.param("hybrid_serendipity.msh", marks=pytest.mark.slow),
    ],
)
def test_a_linear_solution_is_exact_on_split_cells(shared_path, name):
    linear = "1 + 2*x - 3*y" + " + 5*z" * name.startswith("hybrid")
    # It is the steady state, which must be reached from u = 0 inside.
    case = load(
        shared_path,
        on_file(name),
        "equation.diffusion=[{ order = 0 }]",
        f"boundary.rest.value={linear}",
        "time={ end = 1e6, steps = 6, degree = 0, grading = 1 }",
    )
    *_, last = case.start()
    x = case.problem.space.tabulate_dof_coordinates()
    np.testing.assert_allclose(last(1e6).x.array, 1 + x @ [2, -3, 5], atol=1e-10)


def write_lines(path, points, cells):
    import meshio

    meshio.write_points_cells(path, in_space(np.array(points)), [("line", np.array(cells))])


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_harmonic_on_a_sphere_decays_at_its_rate(shared_path):
    """z is an eigenfunction with the eigenvalue 2. The probes lie on the true sphere."""
    case = load(
        shared_path,
        on_file("sphere.msh"),
        "equation={ diffusion = [{ order = 0 }], initial = 'z' }",
        "time={ end = 0.5, steps = 4, degree = 3 }",
        "output.probes={ a = [0.6, 0, 0.8], b = [-0.48, 0.64, -0.6] }",
    )
    assert case.domain.notes[0].startswith("The mesh is a surface in 3D.")
    values = observe(case)
    np.testing.assert_allclose(
        [*values["a"], *values["b"]], np.array([0.8, -0.6]) / np.e, rtol=3e-3
    )
    assert "outside" in refusal(shared_path, on_file("sphere.msh"), "output.probes.a=[0, 0, 0.5]")


@pytest.mark.slow
@pytest.mark.parallel([1, 2, 3])
def test_branches_of_a_network_share_the_flux(shared_path):
    """With u = 1 at one tip of three arms and 0 at the others, it is 1/3 at the fork."""
    tips = np.array([[-1, 0], [0.6, 0.8], [0.6, -0.8]])
    points = [[0, 0], *(tip * n / 4 for tip in tips for n in range(1, 5))]
    cells = [[n - 1 if n % 4 != 1 else 0, n] for n in range(1, 13)]
    file = written(shared_path / "fork.vtu", lambda path: write_lines(path, points, cells))
    case = load(
        shared_path,
        f"mesh.file='{file}'",
        "equation.diffusion=[{ order = 0 }]",
        "boundary.xmin.value=1",
        "time={ end = 1e6, steps = 6, degree = 0, grading = 1 }",
        "output.probes={ fork = [0, 0], arm = [0.3, 0.4] }",
    )
    assert COMM.allreduce(len(case.domain.exterior)) == 3
    values = observe(case)
    np.testing.assert_allclose([*values["fork"], *values["arm"]], [1 / 3, 1 / 6], rtol=1e-10)
