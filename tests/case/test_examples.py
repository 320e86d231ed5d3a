"""The bundled cases run, and each shows what its comments and the gallery say of it."""

import math
import re
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest

import dgtime
from case.support import load, observe
from dgtime.case import load_case
from dgtime.case.examples import example_files, list_examples
from dgtime.errors import InputError

DOCS = Path(__file__).parents[2] / "docs"
# The tests here judge the cases rather than the solver, so a loose tolerance saves time.
QUICK = "time.tolerance=1e-3"
LATE = "output.times=[1e4]"


def example(name, *overrides):
    return load_case(str(example_files(name)[0]), overrides)


def inverse_laplace(transform, time):
    return float(mpmath.invertlaplace(transform, time, method="talbot"))


def test_each_example_has_its_files_a_description_and_a_picture_in_the_gallery():
    gallery = (DOCS / "gallery.md").read_text("utf-8")
    assert len(list_examples()) == gallery.count("\n## ")
    for name, description in list_examples().items():
        assert re.fullmatch(r"[A-Z].{20,}\.", description)
        assert all(file.is_file() for file in example_files(name))
        assert f"## {name}\n" in gallery
    assert all((DOCS / image).is_file() for image in re.findall(r"\((images/.*?)\)", gallery))


def test_an_unknown_example_is_refused_with_the_nearest():
    with pytest.raises(InputError, match='Did you mean "tablet"'):
        example_files("tablets")


def test_listing_the_examples_loads_neither_mpi_nor_dolfinx():
    code = (
        "import sys; from dgtime.case.examples import list_examples; list_examples();"
        " sys.exit(bool({'mpi4py', 'dolfinx'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=DOCS.parent).returncode == 0


def test_the_case_in_the_reference_loads(shared_path):
    text = re.search(r"```toml\n(.*?)```", (DOCS / "case-file.md").read_text("utf-8"), re.S)[1]
    assert list(load(shared_path, text=text).problem.outlets) == ["drained"]


def test_photobleaching_recovers_and_keeps_its_fluorescence():
    seen = observe(example("photobleaching", QUICK, "output.integrals.total=u"))
    # The beam sees 1 − depth/2 just after the bleach.
    assert 0.55 < seen["recovery"][0] < 0.58
    assert (np.diff(seen["recovery"]) > 0).all()
    assert 0.9 < seen["recovery"][-1] < 1
    np.testing.assert_allclose(seen["total"], seen["total"][0], rtol=1e-6)


def test_nerve_cable_matches_its_laplace_transform():
    def step_response(z):
        k = mpmath.sqrt(z**0.6 + 1)
        return mpmath.cosh(k * 2.5) / mpmath.sinh(k * 3) / (k * z**1.4)

    near = observe(example("nerve_cable", QUICK, "output.times=[0.5, 3]"))["near"]
    on, late, off = (inverse_laplace(step_response, time) for time in (0.5, 3, 2))
    np.testing.assert_allclose(near, [on, late - off], rtol=0, atol=5e-4)


def test_soil_column_matches_its_laplace_transform():
    def step_response(z):
        """u = a·exp(p(x − L)) + b·exp(qx), with u' = 0 at L and v·u − D·u' = v/z at 0."""
        root = mpmath.sqrt(100 + 20 * (z + 0.3 * z**0.6))
        p, q = (10 + root) / 10, (10 - root) / 10
        a = -q / p * mpmath.exp(30 * q)
        b = 10 / z / (10 - 5 * q + a * mpmath.exp(-30 * p) * (10 - 5 * p))
        return b * (a + mpmath.exp(30 * q))

    seen = observe(example("soil_column", QUICK, "output.times=[4, 15]"))
    for name, transform in (
        ("outlet", step_response),
        ("collected", lambda z: 10 * step_response(z) / z),
    ):
        with mpmath.workdps(40):
            exact = [
                inverse_laplace(transform, t) - inverse_laplace(transform, t - 1) for t in (4, 15)
            ]
        np.testing.assert_allclose(seen[name], exact, rtol=1e-3, atol=1e-3)


def test_second_grade_fluid_matches_its_series():
    def flow_rate(z):
        m, n = np.meshgrid(np.arange(1, 80, 2), np.arange(1, 80, 2))
        eigenvalues = math.pi**2 * (m**2 / 4 + n**2)
        modes = 128 / (math.pi**4 * m**2 * n**2) / (z + (1 + 0.5 * z**0.6) * eigenvalues)
        return 10 * modes.sum() / z

    seen = observe(example("second_grade_fluid", QUICK, "output.times=[1, 100]"))
    exact = [
        float(mpmath.invertlaplace(lambda z: flow_rate(complex(z)), t, method="talbot", degree=16))
        for t in (1, 100)
    ]
    np.testing.assert_allclose(seen["flow_rate"], exact, rtol=1e-3)


def test_tablet_accounts_for_its_whole_dose():
    seen = observe(example("tablet", "time.steps=4", "time.grading=2", "output.times=[1.5, 24]"))
    assert sum(seen.values()) == pytest.approx([1, 1], abs=1e-4)
    assert seen["remaining"][0] > 0.4 > seen["remaining"][1] > 0
    assert seen["through_faces"][1] > 0.2 < seen["through_band"][1]


def test_binding_keeps_its_fluorescence_and_returns_to_equilibrium():
    case = example("binding", QUICK, "output.integrals.total=free + bound", "time.end=1e4", LATE)
    (free, bound, recovery, total), *_ = case.observables.follow(case.start())[1]
    assert total == pytest.approx(math.pi * (12**2 - 0.8 * 1.5**2), rel=1e-9)
    level = total / (math.pi * 12**2)
    assert [free, bound, recovery] == pytest.approx([level / 4, 3 * level / 4, level], rel=1e-3)


def test_microsphere_matches_its_laplace_transform():
    def released(z):
        depth = 20 * mpmath.sqrt(z**0.7 / 4)
        return 3 * (depth / mpmath.tanh(depth) - 1) / (z * depth**2)

    results = dgtime.Model(str(example_files("microsphere")[0])).run()
    exact = [inverse_laplace(released, time) for time in results.times]
    np.testing.assert_allclose(results["released"], exact, rtol=0, atol=1e-5)


def test_pressure_pulse_matches_its_laplace_transform():
    def far_end(z):
        """The response to a wall value of sin⁴(ωt) that goes on for ever."""
        w = mpmath.pi / 0.4
        wall = 24 * w**4 / (z * (z**2 + 4 * w**2) * (z**2 + 16 * w**2))
        return wall / mpmath.cosh(2 * z ** (1.85 / 2))

    def response(time):
        return float(mpmath.invertlaplace(far_end, time, method="dehoog", degree=40))

    seen = observe(example("pressure_pulse", QUICK, "output.times=[1.9, 2.5]", "time.end=2.5"))
    exact = [response(t) - response(t - 0.4) for t in (1.9, 2.5)]
    np.testing.assert_allclose(seen["far_end"], exact, rtol=0, atol=1e-3)


def test_paper_follows_its_exact_solution():
    case = example("paper", "parameters.m=2", "output.times=[0.5, 1]")
    np.testing.assert_allclose(observe(case)["middle"], np.array(case.times) ** 0.4, atol=1e-3)
    assert case.exact(0.5)((0.25,)) == pytest.approx(0.5**0.4 * math.sin(math.pi / 4))
