"""The error against an exact solution."""

import math
from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem

from dgtime.errors import SolveError
from dgtime.spatial.jit import compile_form, integrate
from dgtime.spatial.measures import error_measure


class Errors:
    """‖u − exact‖ in L2 for the Function `u`, whose values change. `values` sums it up.

    The `weight` is that of a body of revolution.
    """

    def __init__(self, u: fem.Function, exact: Callable[[Any], Any], weight: Any = None) -> None:
        self._mesh = mesh = u.function_space.mesh
        self._time = fem.Constant(mesh, 0.0)
        dx = error_measure(u.function_space)
        gap = u - exact(self._time)
        square = ufl.inner(gap, gap) if gap.ufl_shape else gap**2
        self._form = compile_form((square if weight is None else square * weight) * dx)
        self.values: dict[str, float] = {}

    def measure(self, t: float) -> None:
        self._time.value = t
        error = math.sqrt(abs(integrate(self._form, self._mesh.comm)))
        if not math.isfinite(error):
            raise SolveError(
                f"the error against equation.exact is NaN or infinite at t = {t:.6g}."
                " Check that expression."
            )
        self.values |= {"l2_last": error, "l2_last_time": t}
        if error >= self.values.get("l2_max", 0):
            self.values |= {"l2_max": error, "l2_max_time": t}
