"""A body of revolution, computed on its radius or on half of its section."""

import math
from dataclasses import dataclass
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl

from dgtime.errors import InputError
from dgtime.meshes.domain import Domain
from dgtime.parallel import bounding_box
from dgtime.wording import show

# The area of the surface at radius x is a number times a power of x.
SHELLS = {"cylindrical": (2 * math.pi, 1), "spherical": (4 * math.pi, 2)}
DIMENSIONS = {"cylindrical": (1, 2), "spherical": (1,)}
AXIS = 1e-12  # of the largest radius: round-off, and far below the radius of any well


@dataclass(frozen=True)
class _Weighted:
    """A measure that multiplies its integrand by a weight."""

    measure: ufl.Measure
    weight: Any

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return integrand * self.weight * self.measure


class Symmetry:
    """`degree` is that of the `weight` in x, and `axis` holds the boundary's facets at x = 0."""

    def __init__(self, domain: Domain, kind: str | None) -> None:
        self.degree, self.weight, self.axis = 0, None, np.empty(0, dtype=np.int32)
        if kind is None:
            return
        mesh, start = domain.mesh, f"mesh.symmetry is {show(kind)}, but"
        if mesh.geometry.dim not in DIMENSIONS[kind]:
            raise InputError(
                f"{start} the mesh is {mesh.geometry.dim}D. A sphere needs a 1D mesh of its radius,"
                " and a cylinder that, or a 2D mesh of half its section."
            )
        if domain.axes[0] != "x":
            raise InputError(f"{start} the mesh does not extend along x, which is the radius.")
        (lowest, *_), (highest, *_) = bounding_box(mesh.comm, mesh.geometry.x)
        if lowest < -AXIS * highest:
            raise InputError(
                f"{start} the mesh reaches x = {lowest:g}, and x is the radius. Begin it at x = 0."
            )
        number, self.degree = SHELLS[kind]
        self.weight = number * ufl.SpatialCoordinate(mesh)[0] ** self.degree
        self.axis = dolfinx.mesh.locate_entities_boundary(
            mesh, mesh.topology.dim - 1, lambda x: x[0] <= AXIS * highest
        )

    def whole_body(self, measure: ufl.Measure) -> Any:
        """The measure of the body that the mesh sweeps out."""
        return measure if self.weight is None else _Weighted(measure, self.weight)
