"""pycaputo's implicit trapezoidal rule, its method of highest order for stiff problems.

pycaputo solves systems ∂t^a y = f(y), with one Caputo order for each component. Integrated once,
the equation is u = u0 + Σ y_γ, with ∂t^(1−γ) y_γ = −M⁻¹K u and y_γ(0) = 0 for each order γ.
"""

import numpy as np
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve


def trapezoidal(system, end, steps, grading):
    """The last time reached, which can differ from `end`, and u at that time."""
    operator = np.linalg.solve(system.mass.toarray(), system.stiffness.toarray())
    size, parts = len(operator), len(system.orders)
    identity = np.eye(size)

    def total(y):
        return system.initial + y.reshape(parts, size).sum(axis=0)

    def rate(t, y):
        return np.tile(-operator @ total(y), parts)

    class LinearTrapezoidal(Trapezoidal):
        def solve(self, t, y0, c, r):
            """y = c·rate(y) + r by one linear solve, in place of pycaputo's root finder."""
            u = np.linalg.solve(identity + c[::size].sum() * operator, total(r))
            return r - c * np.tile(operator @ u, parts)

    control = make_graded_controller(tfinal=end, nsteps=steps, r=grading)
    method = LinearTrapezoidal(
        ds=tuple(CaputoDerivative(1 - order) for order in system.orders for _ in range(size)),
        control=control,
        source=rate,
        source_jac=None,
        y0=(np.zeros(parts * size),),
    )
    *_, last = evolve(method, dtinit=control.timesteps[0])
    return float(last.t), total(last.y)
