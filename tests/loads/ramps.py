"""A rod whose left wall follows a table, and its exact solution as a sum of responses."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dgtime
from dgtime.spatial.points import PointValues

PROBES = np.array([0.2, 0.7])


def inverse(transform, times):
    """The inverse Laplace transform on Weideman's Talbot contour, good to about 1e-13."""
    count = 28
    angle = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
    cotangent = 1 / np.tan(0.6407 * angle)
    z = count * (0.5017 * angle * cotangent - 0.6122 + 0.2645j * angle)
    slope = count * (0.5017 * (cotangent - 0.6407 * angle * (1 + cotangent**2)) + 0.2645j)
    s = z / times[:, None]
    return 2 / count * (np.exp(z) * transform(s) * slope).imag.sum(axis=1) / times


def exact(table, order, time, x):
    """For u_t = D^order u_xx: a step response to each jump, and a ramp response to each bend."""

    def response(power, starts, sizes):
        def transform(s):
            q = s ** ((1 - order) / 2)
            return np.exp(-q * x) * np.expm1(-2 * q * (1 - x)) / np.expm1(-2 * q) / s**power

        return sizes[starts < time] @ inverse(transform, time - starts[starts < time])

    points, values = table.points, table.values
    if table.steps:
        return response(1, points, np.diff(values, prepend=0))
    bends = np.diff(np.diff(values) / np.diff(points), prepend=0, append=0)
    return response(1, points[:1], values[:1]) + response(2, points, bends)


def rod_space(cells):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 5))


def rod(wall, order):
    space = rod_space(40)
    mesh = space.mesh
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    left, right = (
        dolfinx.mesh.locate_entities_boundary(mesh, 0, lambda x, at=at: abs(x[0] - at) < 1e-9)
        for at in (0, 1)
    )
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return dgtime.Problem(
        space,
        [dgtime.Caputo(1, u * v * ufl.dx), dgtime.RiemannLiouville(order, stiffness)],
        dirichlet=[dgtime.Dirichlet(left, wall), dgtime.Dirichlet(right, 0)],
    )


def probed(problem, schedule, times):
    """The probes, a row for each time, and the run's statistics."""
    probes, rows = PointValues(problem.space, PROBES[:, None]), []
    run = dgtime.steps(problem, schedule, sample_at=times)
    for step in run:
        rows += [probes(step(time)) for time in times[len(rows) :] if time <= step.end]
    return np.array(rows), run.statistics
