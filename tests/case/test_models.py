"""Species, symmetry and changing walls, as a case file states them."""

import numpy as np
import pytest
from scipy import integrate, special

from case.support import load, refusal

PAIR = """
[parameters]
on = 2

[mesh]
lower = [0]
upper = [1]
cells = [8]

[species.free]
diffusion = [{ order = 0 }]
initial = 1
source = "bound - on*free"
boundary.xmin.flux = 0

[species.bound]
source = "on*free - bound"

[time]
end = 1
tolerance = 1e-7

[output]
times = [0.1, 1]
"""


def results(case):
    values = case.observables.follow(case.start())[1]
    return dict(zip(case.observables.names, values.T, strict=True))


@pytest.mark.parallel([1, 2])
def test_a_cylinder_in_2d_gives_the_product_of_two_series(shared_path):
    """A tablet of radius 1 and height 1, with u = 0 on its surface but not on its axis."""
    case = load(
        shared_path,
        *("mesh.lower=[0, 0]", "mesh.upper=[1, 1]", "mesh.cells=[8, 8]", "mesh.degree=4"),
        *("mesh.symmetry=cylindrical", "equation.diffusion=[{ order = 0 }]", "equation.initial=1"),
        *("time.tolerance=1e-7", "time.end=0.1", "output.times=[0.1]"),
        *("output.probes.centre=[0, 0.5]", "output.integrals.left=u", "output.released.gone=rest"),
    )
    roots, odd = special.jn_zeros(0, 20), np.pi * np.arange(1, 40, 2)
    radial, axial = np.exp(-0.1 * roots**2), np.exp(-0.1 * odd**2)
    left = np.pi * (4 / roots**2) @ radial * (8 / odd**2) @ axial
    centre = (2 / (roots * special.j1(roots))) @ radial * (4 * np.sin(odd / 2) / odd) @ axial
    found = results(case)
    assert found["centre"] == pytest.approx(centre, abs=2e-6)
    assert found["left"] == pytest.approx(left, abs=2e-6)
    assert found["left"] + found["gone"] == pytest.approx(np.pi, abs=1e-10)


@pytest.mark.parallel([1, 2])
def test_sources_and_walls_are_those_of_the_whole_sphere(shared_path):
    case = load(
        shared_path,
        *("mesh.upper=[2]", "mesh.symmetry=spherical", "boundary.xmax.flux=0.5"),
        *("equation.point_sources=[{ at = [0], rate = 3 }]", "output.times=[1]"),
        *("output.integrals.amount=u", "output.integrals.volume=1", "output.released.out=xmax"),
    )
    found = results(case)
    assert found["volume"] == pytest.approx(32 * np.pi / 3, rel=1e-13)
    assert found["out"] == pytest.approx(-8 * np.pi, rel=1e-12)
    assert found["amount"] == pytest.approx(3 + 8 * np.pi, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_species_have_their_own_walls_and_columns(shared_path):
    case = load(
        shared_path,
        *("species.bound.diffusion=[{ order = 0.5 }]", "species.bound.boundary.rest.flux=0"),
        *("species.bound.boundary.xmin.transfer=1 + t*free", "species.free.boundary.xmin.flux=t"),
        *("output.probes.wall=[1]", "output.integrals.total=free + bound"),
        *("output.released.left=xmin", "output.released.right=xmax"),
        text=PAIR,
    )
    found = results(case)
    assert list(found) == [
        *("wall.free", "wall.bound", "total"),
        *("left.free", "left.bound", "right.free", "right.bound"),
    ]
    assert found["wall.free"] == pytest.approx(0, abs=1e-14)
    assert found["right.bound"] == pytest.approx(0, abs=1e-14)
    assert found["left.free"] == pytest.approx([-0.005, -0.5], abs=1e-9)
    assert min(found["left.bound"][-1], found["right.free"][-1], found["wall.bound"][-1]) > 0.1
    gone = sum(found[name] for name in found if name.startswith(("left", "right")))
    assert found["total"] + gone == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_a_wall_whose_transfer_varies_follows_its_rate_equation(shared_path):
    """Diffusion is so fast that u is uniform, and u' = (t + u²)(2 − u)."""
    case = load(
        shared_path,
        *("equation.diffusion=[{ order = 0, coefficient = 1e7 }]", "boundary.xmin.flux=0"),
        *("boundary.xmax={ transfer = 't + u^2', ambient = 2 }", "time.tolerance=1e-7"),
        *("output.times=[1]", "output.integrals.mean=u"),
    )
    reference = integrate.solve_ivp(
        lambda t, u: (t + u**2) * (2 - u), (0, 1), [0], rtol=1e-11, atol=1e-13
    )
    assert results(case)["mean"] == pytest.approx(reference.y[0, -1], abs=5e-7)


@pytest.mark.parametrize(
    ("override", "complaint"),
    [
        ("equation.initial=1", "[equation] does not go with [species]"),
        ("boundary.rest.flux=0", "Move its keys to each [species.NAME.boundary]"),
        ("species.bound.boundary.xmax.value=1", "species.bound has no diffusion and no advection"),
        ("species.on.initial=1", "species.on needs another name"),
        ("species.x.initial=1", "species.x needs another name"),
        ("species.bound.sorce=1", "species.bound.sorce is not a known key"),
        ("species.bound.source=u", "species.bound.source is"),
        ("species.bound.exact=t", "species.free.exact is missing"),
        ("species.free.boundary.top.flux=0", "species.free.boundary.top: no boundary is named"),
        ("species.free.boundary.xmax.value=bound", "species.free.boundary.xmax.value is"),
        ("output={ probes = { p = [0] }, integrals = { 'p.free' = 1 } }", "the same column name"),
    ],
)
def test_wrong_species_are_refused(shared_path, override, complaint):
    assert complaint in refusal(shared_path, override, text=PAIR)


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        (["mesh.lower=[-1]"], "reaches x = -1, and x is the radius"),
        (["mesh.lower=[0, 0]", "mesh.upper=[1, 1]", "mesh.cells=[2, 2]"], "the mesh is 2D"),
        (["boundary.xmin.value=1"], "boundary.xmin lies on the axis"),
        (["boundary.xmin.flux=1"], "boundary.xmin lies on the axis"),
        (["output.released.in=xmin"], "lies on the axis"),
    ],
)
def test_wrong_spheres_are_refused(shared_path, overrides, complaint):
    assert complaint in refusal(shared_path, "mesh.symmetry=spherical", *overrides)
