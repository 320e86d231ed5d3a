"""A watch on the coefficients that vary: storage, diffusion and transfer must not turn negative."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any

import dolfinx.mesh
import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.corealg.traversal import unique_post_traversal

from dgtime.errors import SolveError, StepFailure
from dgtime.loads.clock import Clock
from dgtime.loads.separation import holds
from dgtime.problem import Problem, symbolic_data
from dgtime.spatial.jit import compile_form
from dgtime.spatial.species import all_species, form_blocks
from dgtime.spatial.vectors import as_function, assemble_vector, largest
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array
from dgtime.terms import Term
from dgtime.wording import show_point

ROUND_OFF = 1e-12  # relative to the coefficient's largest size on the mesh
# A mesh undershoots beside a front. A coefficient that is negative only through so small a share
# of u's size, as κ = u is there, lets the run go on.
UNDERSHOOT = 0.02
CLOSE = 1e-3  # steps are shortened until they are this share of the time at which the sign turns
SAMPLES, SAMPLES_OF_A_FACTOR = 4, 64  # times in an interval: the first cost an assembly each
END_MARGIN = 1e-9  # a coefficient may jump or be singular at an interval's very ends
BISECTIONS = 20
AS_IT_IS, FOR_CERTAIN, SIZE = range(3)


@dataclass(frozen=True)
class SignRule:
    """A term with its symbolic form. `factor` is g if that is g(t) times a fixed form."""

    name: str
    term: Term
    form: ufl.Form
    factor: Any


class Signs:
    """The watches of a run. `retries` says whether it can take shorter steps, to near a turn."""

    def __init__(
        self, rules: Sequence[SignRule], problem: Problem, clock: Clock, retries: bool
    ) -> None:
        unknown = symbolic_data(problem).unknown
        watches = (_Watch(rule, problem.space, unknown, clock, retries) for rule in rules)
        self._watches = [watch for watch in watches if watch]

    def check(self, interval: Interval, coefficients: Array | None) -> None:
        """Fails if a coefficient is negative: one in u if U is given, and else any other."""
        for watch in self._watches:
            if watch.needs_u == (coefficients is not None):
                watch.check(interval, coefficients)

    @property
    def doubt(self) -> str | None:
        """Tells of a coefficient that is slightly negative, in case the run fails of it."""
        return next((watch.doubt for watch in self._watches if watch.doubt), None)


class _Watch:
    def __init__(
        self, rule: SignRule, space: fem.FunctionSpace, unknown: Any, clock: Clock, retries: bool
    ) -> None:
        self._name, self._factor, self._clock, self._retries = (
            rule.name,
            rule.factor,
            clock,
            retries,
        )
        self._space, self._u = space, fem.Function(space)
        self._slack = fem.Constant(space.mesh, np.zeros(unknown.ufl_shape))
        self._cells = fem.functionspace(space.mesh, ("DG", 0, (3,)))
        self._largest, self._signs_passed = 0.0, set[float]()
        self.doubt: str | None = None
        self.needs_u = False
        integrals = []
        for integral, least in _coefficients(rule, space):
            self.needs_u = self.needs_u or holds(least, unknown)
            middle, below, above = (
                ufl.replace(clock.running(least), {unknown: self._u + shift * self._slack})
                for shift in (0, -1, 1)
            )
            best = reduce(ufl.max_value, (middle, below, above))
            rows = [ufl.min_value(middle, 0), ufl.min_value(best, 0), abs(middle)]
            tested = ufl.dot(ufl.as_vector(rows), ufl.TestFunction(self._cells))
            degree = ufl.algorithms.estimate_total_polynomial_degree(integral)
            metadata = integral.metadata() or {"quadrature_degree": degree}
            integrals.append(integral.reconstruct(tested, metadata=metadata))
        self._form = compile_form(ufl.Form(integrals)) if integrals else None

    def __bool__(self) -> bool:
        return self._form is not None

    def check(self, interval: Interval, coefficients: Array | None) -> None:
        count = SAMPLES if self._factor is None else SAMPLES_OF_A_FACTOR
        before, doubt = 0.0, None
        for fraction in np.linspace(END_MARGIN, 1 - END_MARGIN, count):
            sign = self._sign_of_factor(interval, fraction)
            if sign not in self._signs_passed:
                values = self._at(interval, fraction, coefficients)
                if self._is_negative(values[:, FOR_CERTAIN]):
                    raise self._failure(interval, before, fraction, coefficients)
                if self._is_negative(values[:, AS_IT_IS]):
                    time = interval.start + fraction * interval.length
                    doubt = doubt or self.doubt or self._message(time, values[:, AS_IT_IS])
                if sign is not None:
                    self._signs_passed.add(sign)
            before = fraction
        self.doubt = doubt

    def _sign_of_factor(self, interval: Interval, fraction: float) -> float | None:
        if self._factor is None:
            return None
        offsets = np.array([interval.offset + fraction * interval.length])
        return float(np.sign(self._clock.scalar(self._factor)(interval.origin, offsets)[0, 0]))

    def _at(self, interval: Interval, fraction: float, coefficients: Array | None) -> Array:
        """For each cell, the integrals of the two negative parts and of the size."""
        comm = self._clock.mesh.comm
        self._clock.set(interval.origin, interval.offset + fraction * interval.length)
        if coefficients is not None:
            u = np.asarray(np.polynomial.legendre.legval(2 * fraction - 1, coefficients))
            as_function(self._space, u, self._u)
            sizes = [largest(comm, u[species.owned]) for species in all_species(self._space)]
            self._slack.value = UNDERSHOOT * np.reshape(sizes, self._slack.ufl_shape)
        values = np.nan_to_num(assemble_vector(self._form, self._cells), posinf=0).reshape(-1, 3)
        self._largest = largest(comm, values[:, SIZE])
        return values

    def _is_negative(self, parts: Array) -> bool:
        return largest(self._clock.mesh.comm, parts) > ROUND_OFF * self._largest

    def _failure(
        self, interval: Interval, good: float, bad: float, coefficients: Array | None
    ) -> SolveError:
        from_the_start = not good and coefficients is None
        last = from_the_start or not self._retries or interval.length <= CLOSE * interval.end
        for _ in range(BISECTIONS if last and good else 0):
            middle = (good + bad) / 2
            negative = self._is_negative(self._at(interval, middle, coefficients)[:, FOR_CERTAIN])
            good, bad = (good, middle) if negative else (middle, bad)
        parts = self._at(interval, bad, coefficients)[:, FOR_CERTAIN]
        message = self._message(interval.start + (bad if good else 0) * interval.length, parts)
        return SolveError(f"{message}.") if last else StepFailure(message)

    def _message(self, time: float, parts: Array) -> str:
        mesh, worst = self._clock.mesh, (0.0, [0.0])
        if len(parts):
            owners = self._cells.dofmap.list[: len(parts), 0]
            cell = np.array([parts[owners].argmin()], dtype=np.int32)
            middle = dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim, cell)
            worst = float(parts.min()), middle[0, : mesh.geometry.dim].tolist()
        place = show_point(min(mesh.comm.allgather(worst))[1])
        remedy = "Change it, or end the run before that time"
        if self.needs_u:
            remedy = "If u only overshoots its range there, refine the mesh or write max(..., 0)"
        return (
            f"{self._name} turns negative at t = {time:.4g}, near {place}, which makes the"
            f" problem ill-posed. {remedy}"
        )


def _coefficients(rule: SignRule, space: fem.FunctionSpace) -> Iterator[tuple[ufl.Integral, Any]]:
    """Each integral whose coefficient has a sign to keep, with that coefficient's least value.

    The coefficient is the integrand with a chosen slope or value for both u and v. Advection and
    decay may have either sign.
    """
    axes = np.eye(space.mesh.geometry.dim)
    slopes = [*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))]
    is_wall = not rule.form.integrals_by_type("cell")
    sign = float(np.sign(rule.term.coefficient))
    for (tested, tried), form in form_blocks(rule.form, space):
        for integral in ufl.algorithms.expand_derivatives(form).integrals() * (tested == tried):
            if integral.integral_type() not in ("cell", "exterior_facet"):
                continue
            values = [_substituted(integral.integrand(), 0.0, slope) for slope in slopes]
            if isinstance(values[0], nodes.Zero) and (is_wall or rule.term.acts_on_change):
                values = [_substituted(integral.integrand(), 1.0, 0 * axes[0])]
            if not all(isinstance(value, nodes.Zero) for value in values):
                yield integral, reduce(ufl.min_value, [sign * value for value in values])


def _substituted(integrand: Any, value: float, slope: Array) -> Any:
    new: dict[Any, Any] = {}
    for node in unique_post_traversal(integrand):
        if isinstance(node, nodes.Argument):
            new[node] = ufl.as_ufl(value)
        elif isinstance(node, nodes.Grad) and isinstance(node.ufl_operands[0], nodes.Argument):
            new[node] = ufl.as_vector(slope.tolist())
        elif node.ufl_operands:
            new[node] = node._ufl_expr_reconstruct_(*(new[part] for part in node.ufl_operands))
        else:
            new[node] = node
    return new[integrand]
