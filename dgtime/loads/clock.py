"""The time that all the data of a run share."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgtime.loads.cancellation import accurate
from dgtime.loads.continuation import cancelling_parts
from dgtime.loads.edges import vertex_passages, wall_passages
from dgtime.loads.rough_times import not_just_before, parts_with, rough_times
from dgtime.loads.separation import Separator
from dgtime.loads.time_functions import TimeFunction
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
        self.constant = fem.Constant(self.mesh, np.float64(0))
        forms = [form for form, term in zip(data.forms, problem.terms, strict=True) if term.varies]
        expressions = [i.integrand() for form in (data.load, *forms) for i in form.integrals()]
        expressions += [*data.rates, *data.orders]
        expressions += [value for value in data.boundary_values if value is not None]
        box, self.end = bounding_box(self.mesh.comm, self.mesh.geometry.x), float(stops.max())
        with_time = dict.fromkeys(parts_with(data.time, expressions))
        cancelling = cancelling_parts(data.time, with_time, box, self.end)
        self.separator = Separator(data.time, cancelling)
        self.cancels_until = max(cancelling.values(), default=0.0)
        stops = np.unique(stops)
        jumps = [not_just_before(time, stops) for time in jumps]
        jumps = [time for time in jumps if 0 < time < self.end]
        found, landmarks = rough_times(data.time, expressions, box, np.append(stops, jumps))
        self.switches = sorted({*found, *jumps})  # the jumps that do not depend on the mesh
        found += wall_passages(problem, np.concatenate([stops, jumps, found]))
        passages = vertex_passages(problem, np.concatenate([stops, jumps, found]))
        self.follows_edges = passages is not None
        self.jumps = sorted({*found, *jumps, *(passages or ())})
        self.landmarks = sorted({*landmarks, *jumps})
        self._scalars: dict[Any, TimeFunction] = {}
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
        if factor not in self._scalars:
            functions = self.separator.functions
            self._scalars[factor] = accurate(factor, functions, self.landmarks, self.end)
        function = self._scalars[factor]
        return lambda origin, offsets: (function(origin, offsets) + 0 * offsets)[:, None]
