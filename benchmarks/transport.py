"""Two problems with Caputo derivatives: a column with drift, and logistic growth on the square."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dgtime
from benchmarks.model import TUNING_CELLS, Model, Setting, System
from dgtime.spatial.jit import compile_form

# The gallery's soil column, with a feed that stays on.
LENGTH, VELOCITY, DISPERSION, CAPACITY, COLUMN_ORDER = 30.0, 10.0, 5.0, 0.3, 0.6
RATE, DIFFUSIVITY, LOGISTIC_ORDER = 3.0, 0.01, 0.7


@dataclass(frozen=True)
class Column:
    """u_t + β ∂t^γ u = D u_xx − v u_x from u = 0, with P4. The inlet takes in the flux v."""

    cells: int = 120
    times: tuple[float, ...] = (1.0, 2.0, 3.0, 5.0, 10.0, 15.0)

    def model(self):
        return ColumnModel(self)

    def coarse(self):
        return self


class ColumnModel:
    def __init__(self, setting):
        self.setting = setting
        domain = mesh.create_interval(MPI.COMM_WORLD, setting.cells, [0, LENGTH])
        self.space = fem.functionspace(domain, ("Lagrange", 4))
        self.interior = np.argsort(self.space.tabulate_dof_coordinates()[:, 0])
        self.initial = fem.Function(self.space)

    def forms(self):
        """Storage and transport. The inlet's term closes it, and the outlet is open."""
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        inflow = ufl.max_value(-ufl.FacetNormal(self.space.mesh)[0], 0) * VELOCITY * v
        inside = DISPERSION * u.dx(0) * v.dx(0) + VELOCITY * u.dx(0) * v
        return u * v * ufl.dx, inside * ufl.dx + u * inflow * ufl.ds

    def problem(self):
        mass, transport = self.forms()
        terms = [
            dgtime.Caputo(1, mass),
            dgtime.Caputo(COLUMN_ORDER, mass, CAPACITY),
            dgtime.RiemannLiouville(0, transport),
        ]
        feed = dgtime.PointSource([0.0], VELOCITY)
        return dgtime.Problem(self.space, terms, self.initial, dirichlet=[], point_sources=[feed])

    def system(self):
        return ColumnSystem(self)


class ColumnSystem(System):
    banded, has_source = True, False
    storage = ((1, 1), (CAPACITY, COLUMN_ORDER))

    def __init__(self, model):
        self._interior = model.interior
        self.mass, self.stiffness = map(self._assemble, model.forms())
        self.initial = np.zeros(len(model.interior))

    def source(self, values):
        return VELOCITY * np.eye(1, len(values))[0]

    def error(self, values, exact):
        """The L2 error, relative to the norm of the filled column."""
        return float(np.sqrt((values - exact) @ (self.mass @ (values - exact)) / LENGTH))


@dataclass(frozen=True)
class Logistic:
    """∂t^γ u = κ Δu + r u (1 − u), with the race's square, walls and u0."""

    cells: int = 64
    times: tuple[float, ...] = (0.01, 0.1, 1.0)

    def model(self):
        return LogisticModel(self)

    def coarse(self):
        return replace(self, cells=min(self.cells, TUNING_CELLS))


class LogisticModel(Model):
    def __init__(self, setting):
        super().__init__(Setting(setting.cells, times=setting.times))

    def problem(self):
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        terms = [
            dgtime.Caputo(LOGISTIC_ORDER, u * v * ufl.dx),
            dgtime.RiemannLiouville(0, stiffness, DIFFUSIVITY),
        ]
        return dgtime.Problem(self.space, terms, self.initial, reaction=lambda t, u: growth(u))

    def system(self):
        return LogisticSystem(self)


class LogisticSystem(System):
    reacts = True
    storage = ((1, LOGISTIC_ORDER),)

    def __init__(self, model):
        super().__init__(model)
        self.stiffness *= DIFFUSIVITY
        self._state = fem.Function(model.space)
        self._growth = compile_form(growth(self._state) * ufl.TestFunction(model.space) * ufl.dx)

    def source(self, values):
        self._state.x.array[self._interior] = values
        return fem.assemble_vector(self._growth).array[self._interior]


def growth(u):
    return RATE * u * (1 - u)
