import numpy as np
import pytest
import ufl
from dolfinx import fem

from dgtime.case import load_case
from dgtime.errors import SolveError
from dgtime.loads.linearity import is_linear
from dgtime.spatial.jit import compile_form, integrate
from dgtime.spatial.points import PointValues
from spaces import interval

CASE = """
[mesh]
lower = [0]
upper = [1]
cells = [8]
[equation]
diffusion = [{ order = 0.5 }]
initial = 1
[time]
end = 0.1
steps = 3
degree = 2
[output]
probes = { off_centre = [0.3] }
integrals = { mass = "u", switched = "t*where(u > 0.5, u, 0)" }
released = { lost = "rest" }
"""


@pytest.mark.parallel([1, 2])
def test_rows_equal_assembly_at_each_time(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    case = load_case(tmp_path / "case.toml")
    run, space = case.start(), case.problem.space
    assert case.observables.names == ["off_centre", "mass", "switched", "lost"]
    assert case.observables.initial(run) == pytest.approx([1, 1, 0, 0])
    u, t = fem.Function(space), fem.Constant(space.mesh, 0.0)
    forms = [compile_form(integral(t, u)) for integral in case.integrals.values()]
    for step in run:
        times = np.linspace(step.start, step.end, 4)
        for time, row in zip(times, case.observables.measure(step, times), strict=True):
            step(time, out=u)
            t.value = time
            integrals = [integrate(form, space.mesh.comm) for form in forms]
            expected = [*PointValues(space, [0.3])(u), *integrals, step.released(time)["lost"]]
            assert row == pytest.approx(expected, abs=1e-14)


def test_an_observable_that_is_not_finite_is_named(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    case = load_case(tmp_path / "case.toml")
    with pytest.raises(SolveError, match=r'"lost" is NaN at t = 0\.5'):
        case.observables.of(case.start().initial, 0.5, {"lost": np.nan})


def test_only_what_is_linear_in_u_becomes_a_row():
    space = interval()
    u, (x,) = fem.Function(space), ufl.SpatialCoordinate(space.mesh)
    linear = [u, x**2 * u - u / (1 + x), ufl.conditional(x < 0.5, u, 0)]
    others = [1 - u, u * u, x / u, abs(u), ufl.conditional(u > 0, u, 0), ufl.sign(u), x]
    assert all(is_linear(expression * ufl.dx, [u]) for expression in linear)
    assert not any(is_linear(expression * ufl.dx, [u]) for expression in others)
