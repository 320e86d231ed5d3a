"""The time that all the data of a run share."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgtime.loads.edges import passing_times
from dgtime.loads.rough_times import rough_times
from dgtime.loads.separation import Separator
from dgtime.parallel import bounding_box
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.vectors import row_norms
from dgtime.temporal.legendre import Array
from dgtime.temporal.quadrature import Integrand, Rule


class Clock:
    """What all the data of a run share: their time, its rough points, and the quadrature's care."""

    def __init__(
        self, problem: Problem, stops: Array, jumps: Sequence[float], tolerance: float | None
    ) -> None:
        """`stops` are the times, with the run's end, at which steps end whatever the data do."""
        data = symbolic_data(problem)
        self.mesh: Mesh = problem.space.mesh
        self.separator = Separator(data.time)
        self.constant = fem.Constant(self.mesh, np.float64(0))
        forms = [form for form, term in zip(data.forms, problem.terms, strict=True) if term.varies]
        expressions = [i.integrand() for form in (data.load, *forms) for i in form.integrals()]
        expressions += [*data.rates, *(v for v in data.boundary_values if v is not None)]
        box, self.end = bounding_box(self.mesh.comm, self.mesh.geometry.x), float(stops.max())
        jumps = [time for time in jumps if 0 < time < self.end]
        found, landmarks = rough_times(data.time, expressions, box, np.append(stops, jumps))
        passing = passing_times(problem, np.concatenate([stops, jumps, found]))
        self.jumps = sorted({*found, *jumps, *passing})
        self.landmarks = sorted({*landmarks, *jumps})
        # Each point of this rule costs an assembly.
        self.costly_rule = Rule(
            tolerance=max(tolerance or 0, 1e-12),
            spare_points=5,
            panels=200,
            resolution=1e-13,
            norms=partial(row_norms, self.mesh.comm),
        )

    def running(self, symbolic: Any) -> Any:
        """The form or expression with this clock's Constant for t."""
        return ufl.replace(symbolic, {self.separator.time: self.constant})

    def set(self, origin: float, offset: float) -> None:
        """Rounding must not put the time on a jump, where the data take the other side's value."""
        time = origin + offset
        self.constant.value = time if time != origin else math.nextafter(time, offset * math.inf)

    def scalar(self, factor: Any) -> Integrand:
        function = self.separator.functions.function(factor)
        assert function
        return lambda origin, offsets: (function(origin, offsets) + 0 * offsets)[:, None]
