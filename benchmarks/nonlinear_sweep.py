"""Random nonlinear problems, against SciPy's integrators on the same finite elements.

The reference assembles its own matrices and loads, so it shares only u0 with dgtime. Lengths are in
units of a front's width √(D/r), and times in units of 1/r.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import integrate, linalg, sparse

import dgtime

PROBLEMS = 66
POINTS = 5  # Gauss points in a cell, for both sides
FAMILIES = (
    "fisher",
    "fisher from a step",
    "fisher in a drift",
    "fisher from a seed",
    "front into u = 1",
    "late growth",
    "bistable",
    "allen-cahn",
    "second-order sink",
    "saturating sink",
    "fisher at an exchange wall",
)


@dataclass(frozen=True)
class Draw:
    """u_t − u_xx + drift·u_x = g(t)·(cubic in w)/(1 + saturation·w²), with w = u − rest.

    g is −1 before `onset` and 1 after it. The left wall lets out transfer·w. The right is closed.
    """

    family: str
    end: float
    tolerance: float
    outputs: tuple[float, ...]
    cells: int
    length: float
    cubic: tuple[float, float, float] = (1.0, -1.0, 0.0)
    height: float = 1.0
    width: float = 3.0
    drift: float = 0.0
    rest: float = 0.0
    onset: float = 0.0
    saturation: float = 0.0
    transfer: float = 0.0

    def start(self, x):
        """w at t = 0."""
        if self.family == "allen-cahn":
            return self.height * (np.sin(0.5 * x) + np.cos(0.23 * x))
        if self.family == "fisher from a step":
            return 0.5 * (1 - np.tanh(np.minimum(x - self.width, 50))) * (x < 8 * self.width)
        return self.height * np.exp(-((x / self.width) ** 2))


def draw(seed):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    end = 45.0 if seed % 3 == 0 else rng.uniform(3, 45)
    tolerance, own = 10 ** rng.uniform(-9, -3), {"width": rng.uniform(2, 5)}
    if family == "fisher in a drift":
        own["drift"] = rng.uniform(-1, 0.6)
    elif family == "fisher from a seed":
        own["height"] = 10 ** rng.uniform(-8, -2)
    elif family == "front into u = 1":
        # Any longer, and the rounding of u near 1 would grow to the tolerance.
        end = min(end, np.log(tolerance / 1e-14))
        own |= {"rest": 1.0, "height": -1.0, "cubic": (1.0, 1.0, 0.0)}
    elif family == "late growth":
        own["onset"] = end * rng.uniform(0.1, 0.4)
    elif family == "bistable":
        threshold = rng.uniform(0.1, 0.4)
        own["cubic"] = (-threshold, 1 + threshold, -1.0)
    elif family == "allen-cahn":
        own |= {"cubic": (1.0, 0.0, -1.0), "height": 10 ** rng.uniform(-4, -1)}
    elif family == "second-order sink":
        own["cubic"] = (0.0, -(10 ** rng.uniform(-1, 1.5)), 0.0)
    elif family == "saturating sink":
        own |= {"cubic": (-rng.uniform(1, 10), 0.0, 0.0), "saturation": 10 ** rng.uniform(0, 2)}
    elif family == "fisher at an exchange wall":
        own["transfer"] = 10 ** rng.uniform(-1, 1)
    few = np.sort(end * rng.uniform(0.05, 1, rng.integers(3)))
    outputs = np.linspace(0, end, 201)[1:] if rng.random() < 0.3 else (*few, end)
    length = 30 + (2.4 + max(own.get("drift", 0), 0)) * end
    return Draw(family, end, tolerance, tuple(outputs), int(length / 0.8), length, **own)


class Elements:
    """P2 on a uniform mesh, with its nodes from left to right."""

    def __init__(self, cells, length):
        s, weights = np.polynomial.legendre.leggauss(POINTS)
        h = length / cells
        shapes = np.array([s * (s - 1) / 2, 1 - s * s, s * (s + 1) / 2]).T
        slopes = np.array([s - 0.5, -2 * s, s + 0.5]).T * (2 / h)
        nodes = (2 * np.arange(cells)[:, None] + np.arange(3)).ravel()
        gather = sparse.eye(2 * cells + 1, format="csr")[nodes]
        self.x = np.linspace(0, length, 2 * cells + 1)
        self.values, self.slopes = (
            sparse.kron(sparse.eye(cells), table, format="csr") @ gather
            for table in (shapes, slopes)
        )
        self.weights = sparse.diags(np.tile(weights * h / 2, cells))
        self.tests = (self.values.T @ self.weights).tocsr()
        self.mass = self.tests @ self.values

    def norms(self, rows):
        return np.sqrt(np.einsum("ij,ji->i", rows, self.mass @ rows.T))


def reference(problem, elements):
    """w at the output times. The tolerance is relative, because tiny values may grow."""
    transport = elements.slopes.T @ elements.weights @ elements.slopes
    transport += problem.drift * elements.tests @ elements.slopes
    transport = (transport + sparse.diags(problem.transfer * (elements.x == 0))).tocsr()
    bands = [np.pad(elements.mass.diagonal(k), (k, 0)) for k in (2, 1, 0)]
    factor = linalg.cholesky_banded(bands)

    def slope(_, w, sign):
        at_points = elements.values @ w
        source = sign * _source(at_points, *problem.cubic, problem.saturation)
        return linalg.lapack.dpbtrs(factor, elements.tests @ source - transport @ w)[0]

    state, rows = elements_start(problem, elements), []
    for sign, span in ((-1, (0, problem.onset)), (1, (problem.onset, problem.end))):
        if span[1] > span[0]:
            times = sorted({t for t in problem.outputs if span[0] < t <= span[1]} | {span[1]})
            # The error's norm is a mean over the nodes, so an absolute floor must be far lower.
            floor = 1e-3 * problem.tolerance * np.exp(-problem.end) * min(abs(problem.height), 1)
            accuracy = {"rtol": max(1e-3 * problem.tolerance, 1e-12), "atol": floor}
            result = integrate.solve_ivp(
                slope, span, state, "DOP853", times, args=(sign,), **accuracy
            )
            state = result.y[:, -1]
            rows += [w for t, w in zip(times, result.y.T, strict=True) if t in problem.outputs]
    return np.array(rows)


def elements_start(problem, elements):
    """w at t = 0, as rounded when it is stored as u."""
    return (problem.rest + problem.start(elements.x)) - problem.rest


def measure(problem):
    """The largest error at the output times as a share of what is allowed, and the statistics."""
    elements = Elements(problem.cells, problem.length)
    domain = mesh.create_interval(MPI.COMM_SELF, problem.cells, [0, problem.length])
    space = fem.functionspace(domain, ("Lagrange", 2))
    order = np.argsort(space.tabulate_dof_coordinates()[:, 0])
    initial = fem.Function(space)
    initial.x.array[order] = problem.rest + problem.start(elements.x)
    rest, *numbers = (
        fem.Constant(domain, float(number))
        for number in (problem.rest, *problem.cubic, problem.saturation)
    )
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    (x,) = ufl.SpatialCoordinate(domain)

    def reaction(t, u):
        sign = ufl.conditional(t < problem.onset, -1, 1) if problem.onset else 1
        return sign * _source(u - rest, *numbers) * v * ufl.dx(degree=2 * POINTS - 1)

    terms = [
        dgtime.Caputo(1, u * v * ufl.dx),
        dgtime.RiemannLiouville(0, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx),
        dgtime.RiemannLiouville(0, u.dx(0) * v * ufl.dx, problem.drift),
        dgtime.RiemannLiouville(0, ufl.conditional(x < 1, 1, 0) * u * v * ufl.ds, problem.transfer),
    ]
    solution = dgtime.solve(
        dgtime.Problem(space, terms, initial, reaction=reaction, dirichlet=[]),
        dgtime.Adaptive(problem.end, problem.tolerance),
        sample_at=problem.outputs,
    )
    exact = problem.rest + reference(problem, elements)
    computed = np.array([solution(t).x.array[order] for t in problem.outputs])
    largest = elements.norms(np.vstack([exact, initial.x.array[order]])).max()
    error = elements.norms(computed - exact).max()
    return error / (problem.tolerance * largest), solution.statistics


def _source(w, linear, quadratic, cubic, saturation):
    return w * (linear + w * (quadratic + w * cubic)) / (1 + saturation * w * w)
