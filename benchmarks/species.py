"""Two linearly coupled species on the race's box."""

from dataclasses import dataclass

import ufl
from dolfinx import fem

import dgtime
from benchmarks.model import OUTPUT_TIMES, Model, Setting

ORDER = 0.2  # of the memory in the flux
# The second species' diffusivity, and the rates at which the first turns into it and back.
COUPLINGS = {"binding": (0, 2, 0.6), "stiff binding": (0, 2e6, 6e5), "a chain": (0.2, 2, 0)}


@dataclass(frozen=True)
class Species:
    """u_t = D^γ Δu − k u + k' w and w_t = κ Δw + k u − k' w from w = 0, or u alone."""

    cells: int
    coupling: str | None = None
    dimension: int = 2
    times: tuple[float, ...] = OUTPUT_TIMES

    def model(self):
        return SpeciesModel(self)


class SpeciesModel:
    def __init__(self, setting):
        self.setting = setting
        one = Model(Setting(setting.cells, setting.dimension))
        self.space, self.initial = one.space, one.initial
        if setting.coupling:
            self.space = fem.functionspace(one.space.mesh, ("Lagrange", 2, (2,)))
            self.initial = fem.Function(self.space)
            self.initial.x.array[::2] = one.initial.x.array

    def problem(self):
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        storage = dgtime.Caputo(1, ufl.inner(u, v) * ufl.dx)
        if not self.setting.coupling:
            flux = dgtime.RiemannLiouville(ORDER, _stiffness(u, v))
            return dgtime.Problem(self.space, [storage, flux], self.initial)
        diffusivity, forth, back = COUPLINGS[self.setting.coupling]
        terms = [
            storage,
            dgtime.RiemannLiouville(ORDER, _stiffness(u[0], v[0])),
            dgtime.RiemannLiouville(0, _stiffness(u[1], v[1]), diffusivity),
            dgtime.RiemannLiouville(0, u[0] * (v[0] - v[1]) * ufl.dx, forth),
            dgtime.RiemannLiouville(0, u[1] * (v[1] - v[0]) * ufl.dx, back),
        ]
        return dgtime.Problem(self.space, terms, self.initial)


def _stiffness(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
