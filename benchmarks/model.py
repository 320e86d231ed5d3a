"""The benchmarks' problem: u_t − (D^α + D^β)Δu = f on the unit box, with u = 0 on its boundary."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dgtime
from dgtime.spatial.jit import compile_form

PAPER_ORDERS = (0.2, 0.8)
OUTPUT_TIMES = (0.001, 0.01, 0.1, 1.0)
TUNING_CELLS = 32
WIDTH = 0.05  # the standard deviation of both Gaussians
CENTRE = (0.45, 0.55, 0.5)  # off the box's axes, so that symmetry helps nobody
SOURCE_STRENGTH = 60.0  # sustains a solution of about half the norm of u0


@dataclass(frozen=True)
class Setting:
    """Which problem to solve, with P2 elements on `cells` cells a side."""

    cells: int
    dimension: int = 2
    orders: tuple[float, float] = PAPER_ORDERS
    moving_source: bool = False
    times: tuple[float, ...] = OUTPUT_TIMES
    tempering: float = 0.0  # each D^γ becomes the symbol (s + tempering)^γ

    def model(self):
        return Model(self)

    def coarse(self):
        """The problem on which rivals are tuned. The error in time hardly depends on the mesh."""
        return replace(self, cells=min(self.cells, TUNING_CELLS))


class Model:
    """What every method is handed: the space, u0 as a Function in it, and the source's form."""

    def __init__(self, setting):
        self.setting = setting
        self.space = fem.functionspace(unit_box(setting.dimension, setting.cells), ("Lagrange", 2))
        self.initial = fem.Function(self.space)
        offsets = self.space.tabulate_dof_coordinates()[:, : setting.dimension]
        self.interior = np.flatnonzero(np.abs(offsets - 0.5).max(axis=1) < 0.5 - 1e-12)
        offsets = offsets[self.interior] - CENTRE[: setting.dimension]
        self.initial.x.array[self.interior] = np.exp(-(offsets**2).sum(axis=1) / (2 * WIDTH**2))

    def source(self, t):
        """A Gaussian that crosses the square from (0.2, 0.3) to (0.8, 0.7) by t = 1."""
        x = ufl.SpatialCoordinate(self.space.mesh)
        squared_distance = (x[0] - 0.2 - 0.6 * t) ** 2 + (x[1] - 0.3 - 0.4 * t) ** 2
        density = SOURCE_STRENGTH * ufl.exp(-squared_distance / (2 * WIDTH**2))
        return density * ufl.TestFunction(self.space) * ufl.dx(degree=4)

    def problem(self):
        """The problem as a user states it to dgtime."""
        orders = self.setting.orders
        if rate := self.setting.tempering:
            orders = [dgtime.Symbol(lambda s, order=order: (s + rate) ** order) for order in orders]
        source = self.source if self.setting.moving_source else None
        return dgtime.subdiffusion(self.space, *orders, initial=self.initial, source=source)

    def system(self):
        return System(self)


class System:
    """The rivals' view of a model: M u_t + Σ D^order K u = F(t), on the interior unknowns."""

    banded = reacts = False

    def __init__(self, model):
        u, v = ufl.TrialFunction(model.space), ufl.TestFunction(model.space)
        self._interior = model.interior
        self.orders = model.setting.orders
        self.mass = self._assemble(u * v * ufl.dx)
        self.stiffness = self._assemble(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.initial = model.initial.x.array[model.interior]
        self.has_source = model.setting.moving_source
        if self.has_source:
            self._time = fem.Constant(model.space.mesh, 0.0)
            self._load = compile_form(model.source(self._time))

    def _assemble(self, form):
        matrix = fem.assemble_matrix(compile_form(form)).to_scipy()
        matrix = matrix[self._interior][:, self._interior]
        matrix.sort_indices()
        return matrix

    def load(self, t):
        self._time.value = t
        return fem.assemble_vector(self._load).array[self._interior]

    def error(self, values, exact):
        """‖values − exact‖ / ‖u0‖ in L2."""
        squares = [vector @ (self.mass @ vector) for vector in (values - exact, self.initial)]
        return float(np.sqrt(squares[0] / squares[1]))


def unit_box(dimension, cells):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
    return create[dimension - 1](MPI.COMM_WORLD, *[cells] * dimension)
