"""Cases against closed forms and Laplace transforms."""

import math

import mpmath
import numpy as np
import pytest

from case.support import SQUARE, load, observe, on_file
from dgtime.expressions.limits import MAX_NESTING

PLATE = on_file("plate_41_binary.msh")
# One long step of backward Euler reaches the steady state.
STEADY = ("time.end=1e14", "time.steps=1", "time.degree=0")


def inverse_laplace(transform, times):
    return [float(mpmath.invertlaplace(transform, time, method="talbot")) for time in times]


def plain_diffusion(coefficient):
    return f"equation.diffusion={{ order = 0, coefficient = {coefficient} }}"


@pytest.mark.parallel([1, 2])
def test_a_disc_that_drains_through_its_rim_matches_bessel_functions(shared_path):
    case = load(
        shared_path,
        on_file("disc.msh"),
        "mesh.degree=3",
        "equation.initial=1",
        "boundary.rim.value=0",
        "time.tolerance=1e-6",
        "output.times=[0.01, 0.1, 1]",
        "output.probes={ centre = [0, 0], half = [0.3, 0.4], edge = [0, -0.9] }",
        "output.probes.rim=[0.6, 0.8]",
    )
    for name, values in observe(case).items():
        radius = math.hypot(*case.probes[name])

        def transform(z, radius=radius):
            k = mpmath.sqrt(z / (z**0.2 + z**0.8))
            return (1 - mpmath.besseli(0, k * radius) / mpmath.besseli(0, k)) / z

        np.testing.assert_allclose(values, inverse_laplace(transform, case.times), 0, 1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("schedule", ["time.grading=3", "time.tolerance=1e-3"])
def test_mass_plus_released_minus_supplied_stays_constant(schedule, shared_path):
    case = load(
        shared_path,
        PLATE,
        schedule,
        "equation.diffusion[0].coefficient={ soft = 1, hard = 0.1 }",
        "equation.advection={ order = 0.5, velocity = [0.3, 1] }",
        "equation.initial={ soft = 2, hard = 0 }",
        "equation.projection=l2",
        "equation.source=6*t*x",
        "equation.point_sources={ at = [0.7, 0.4], rate = '10*x*t' }",
        "boundary.inlet.value=sin(t)",
        'boundary."côté droit"={ transfer = 2, ambient = "t*y" }',
        "boundary.floor.flux=4*x",
        "boundary.rest.outflow=true",
        "output.times=[0.015625, 0.125, 0.421875, 1]",
        "output.integrals.mass=u",
        'output.released={ a = "inlet", b = "côté droit", c = "floor", d = "rest", part = 7 }',
    )
    seen, t = observe(case), np.array(case.times)
    released, supplied = sum(seen[name] for name in "abcd"), (1.5 + 3.5) * t**2
    np.testing.assert_allclose(seen["mass"] + released - supplied, 1, rtol=0, atol=1e-10)
    np.testing.assert_allclose(seen["c"], -2 * t, rtol=0, atol=1e-10)
    np.testing.assert_allclose(seen["part"], -0.5 * t, rtol=0, atol=1e-10)


def test_released_amounts_include_the_memory_of_the_flux(shared_path):
    case = load(
        shared_path,
        "mesh.degree=5",
        "equation.initial=1",
        "boundary.xmax.transfer=2",
        "time.tolerance=1e-7",
        "output.times=[0.1, 1]",
        'output.released={ wall = "xmin", leak = "xmax" }',
    )

    def outflows(z):
        """u = (1 − cosh kx)/z + b sinh kx, with −κ u' = 2u at x = 1."""
        kappa = z**0.2 + z**0.8
        k = mpmath.sqrt(z / kappa)
        cosh, sinh = mpmath.cosh(k), mpmath.sinh(k)
        b = (kappa * k * sinh - 2 * (1 - cosh)) / z / (kappa * k * cosh + 2 * sinh)
        return {"wall": kappa * k * b, "leak": 2 * ((1 - cosh) / z + b * sinh)}

    for name, values in observe(case).items():
        expected = inverse_laplace(lambda z, name=name: outflows(z)[name] / z, case.times)
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "coefficient",
    [
        "{ soft = 1, hard = 4 }",
        "{ soft = 'where(x < 0.5, 1, sqrt(-x))', rest = [[4, 0], [0, 9]] }",
    ],
)
def test_two_regions_conduct_in_series(coefficient, shared_path):
    case = load(
        shared_path,
        PLATE,
        *STEADY,
        plain_diffusion(coefficient),
        "boundary={ inlet.value = 1, xmax.value = 0, rest.flux = 0 }",
        "output.probes={ joint = [0.5, 0.3], hard = [0.75, 0.9] }",
        "output.integrals.soft={ soft = 'u', rest = 0 }",
    )
    assert observe(case) == pytest.approx({"joint": 0.2, "hard": 0.1, "soft": 0.3}, abs=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_value_holds_on_facets_inside_the_mesh(shared_path):
    case = load(
        shared_path,
        PLATE,
        *STEADY,
        plain_diffusion(1),
        "boundary={ interface.value = 1, xmin.value = 0, rest.flux = 0 }",
        "output.probes={ left = [0.2, 0.3], right = [0.8, 0.9] }",
    )
    assert observe(case) == pytest.approx({"left": 0.4, "right": 1}, abs=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "shape", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.slow)]
)
def test_all_terms_together_reproduce_a_polynomial(shape, shared_path):
    """u = t·w with w = x² + xy, so D^γ u = t^(1 − γ) w / Γ(2 − γ), and so is Caputo's."""
    memory, w = "t^0.5/gamma(1.5)", "(x^2 + x*y)"
    # K grad w = (5x + 2y, 5x + y), so div K grad w = 6; b·grad w = 4x + y.
    inflow = f"{memory}*(5*x + 2*y) - t*{w}"
    case = load(
        shared_path,
        *SQUARE,
        f"mesh.shape={shape}",
        "equation.storage=[{ order = 1, coefficient = '1 + x' }, { order = 0.5, coefficient = 2 }]",
        "equation.diffusion={ order = 0.5, coefficient = [[2, 1], [1, 3]] }",
        "equation.decay={ order = 0.5, coefficient = 3 }",
        "equation.advection={ order = 0, velocity = [1, 2] }",
        f"equation.source=(1 + x)*{w} + {memory}*(5*{w} - 6) + t*(4*x + y)",
        f"boundary.rest.value=t*{w}",
        f"boundary.xmax.flux={inflow}",
        f"boundary.xmin={{ transfer = 2, ambient = 't*{w} - ({inflow})/2' }}",
        "output.probes={ a = [0.3, 0.6], b = [1, 0.5], c = [0, 0.5] }",
    )
    assert observe(case) == pytest.approx({"a": 0.27, "b": 1.5, "c": 0}, abs=1e-9)


@pytest.mark.parametrize(
    "shape", [pytest.param("tetrahedron", marks=pytest.mark.slow), "hexahedron"]
)
def test_a_flux_into_a_box_builds_a_linear_profile(shape, shared_path):
    case = load(
        shared_path,
        "mesh={ lower = [0, 0, -1], upper = [1, 2, 3], cells = 2, degree = 1 }",
        f"mesh.shape={shape}",
        *STEADY,
        plain_diffusion(2),
        "boundary={ zmin.value = 1, zmax.flux = 3, rest.flux = 0 }",
        "output.probes.a=[0.3, 0.4, 2]",
    )
    assert observe(case)["a"] == pytest.approx(5.5, abs=1e-9)


@pytest.mark.parallel([1, 2, 3])
def test_a_mesh_may_have_fewer_cells_than_ranks(shared_path):
    case = load(
        shared_path,
        "mesh.cells=1",
        *STEADY,
        plain_diffusion(1),
        "equation.source=2",
        "boundary.xmax.transfer=1",
        "output.probes.a=0.5",
    )
    assert observe(case)["a"] == pytest.approx(0.5 * (1.5 - 0.5), abs=1e-9)


def test_a_source_in_u_grows_logistically_between_closed_walls(shared_path):
    case = load(
        shared_path,
        "equation.initial=0.1",
        "equation.source=3*u*(1 - u)",
        "boundary.rest.flux=0",
        "time.degree=6",
        "output.probes.a=0.4",
    )
    assert observe(case)["a"] == pytest.approx(1 / (1 + 9 * math.exp(-3)), abs=1e-9)


def test_a_gaussian_narrower_than_a_cell_is_integrated_closely(shared_path):
    gaussian = "exp(-((x - 0.43)/0.05)^2)/(0.05*sqrt(pi))"
    case = load(
        shared_path, f"equation.source={gaussian}", "boundary.rest.flux=0", "output.integrals.m=u"
    )
    assert observe(case)["m"] == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_initial_data_nested_to_the_limit_can_be_differentiated_for_ritz(shared_path):
    nested, value = "x", 0.5
    for _ in range(MAX_NESTING):
        nested, value = f"cos({nested})", math.cos(value)
    case = load(
        shared_path,
        f"equation.initial={nested}",
        "equation.projection=ritz",
        "boundary.rest.flux=0",
        "output.probes.a=0.5",
    )
    assert observe(case)["a"] == pytest.approx(value, abs=1e-10)


@pytest.mark.parametrize(
    "pulse",
    [
        "equation.source=0.3 < t < 0.301",
        "equation.point_sources={ at = 0, rate = 'not (t < 0.3 or t > 0.301)' }",
        "equation.source=abs(t - 0.3) < 0.0005",
        "boundary.xmin.flux=(2*t > 0.6) - (t - 0.301 > 0)",
    ],
)
def test_a_short_pulse_is_found_wherever_it_stands(pulse, shared_path):
    closed = ("boundary.rest.flux=0", "time.tolerance=1e-3", "output.integrals.m=u")
    assert observe(load(shared_path, *closed, pulse))["m"] == pytest.approx(1e-3, rel=1e-6)


def test_data_by_region_and_a_negative_decay_give_the_mass_of_their_ode(shared_path):
    """m' = m + t/2 with m(0) = 1."""
    case = load(
        shared_path,
        PLATE,
        "equation.initial={ soft = 2, hard = 0 }",
        "equation.source={ soft = 0, hard = 't' }",
        "equation.decay={ order = 0, coefficient = -1 }",
        "boundary.rest.flux=0",
        "time.degree=4",
        "output.integrals.m=u",
    )
    assert observe(case)["m"] == pytest.approx(1.5 * math.e - 1, abs=1e-9)


def test_a_source_need_only_be_finite_in_its_own_region(shared_path):
    source = "equation.source={ soft = 't*sqrt(0.5 - x)^2', hard = 0 }"
    case = load(shared_path, PLATE, source, "boundary.rest.flux=0", "output.integrals.m=u")
    assert observe(case)["m"] == pytest.approx(1 / 16, abs=1e-12)


def test_plain_decay_makes_u_negative_and_decay_with_memory_does_not(shared_path):
    """As the page on equations warns. u0 ≥ 0 is the sum of two modes."""
    for order, sign in ((0, -1), (0.5, 1)):
        case = load(
            shared_path,
            "mesh.degree=5",
            "equation.diffusion={ order = 0.5 }",
            f"equation.decay={{ order = {order}, coefficient = 5 }}",
            "equation.initial=1 + cos(pi*x)",
            "boundary.rest.flux=0",
            "time.tolerance=1e-6",
            "output.probes.a=1",
        )

        def transform(z, order=order):
            return 1 / (z + 5 * z**order) - 1 / (z + math.pi**2 * z**0.5 + 5 * z**order)

        (exact,) = inverse_laplace(transform, [1])
        assert sign * exact > 0.01
        assert observe(case)["a"] == pytest.approx(exact, abs=1e-5)


def test_a_cell_measured_in_metres_gives_the_result_of_the_unit_square(shared_path):
    def centre(side):
        case = load(
            shared_path,
            *SQUARE,
            f"parameters.r={side}",
            "mesh.upper=['r', 'r']",
            "equation.diffusion={ order = 0.5, coefficient = 'r^2' }",
            "equation.initial=1",
            "output.probes.a=['r/2', 'r/2']",
        )
        return observe(case)["a"]

    assert 0.01 < centre(1e-7) == pytest.approx(centre(1), rel=1e-9)
