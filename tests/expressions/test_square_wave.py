"""A wall that switches by a remainder, which the solver must find without being told the times."""

import numpy as np
import pytest

from case.support import load, observe

CASE = """\
mesh = { lower = 0, upper = 1, cells = 40, degree = 3 }
equation = { diffusion = [{ order = 0 }], decay = [{ order = 0 }] }
boundary = { xmin = { flux = 0 } }
time = { end = 25 }
output = { times = [25], probes = { wall = 0 } }
"""


def after_switching_off(seconds):
    """u(0) in u_t = u_xx − u, by its modes, after u(1) has been 1 for 5 s and 0 since."""
    waves = np.pi * (np.arange(40) + 0.5)
    rates = 1 + waves**2
    weights = 2 * (-1) ** np.arange(40) * waves / rates
    return weights @ (np.exp(-rates * seconds) * -np.expm1(-5 * rates))


@pytest.mark.parametrize("wall", ["t % 10 >= 5", "mod(floor(t/5), 2)"])
def test_a_square_wave_gives_its_series(tmp_path, wall):
    (late,) = observe(load(tmp_path, f"boundary.xmax.value='{wall}'", text=CASE))["wall"]
    assert late == pytest.approx(after_switching_off(5), rel=1e-3)
    assert late == pytest.approx(2.678e-8, rel=1e-3)
