"""Distributed data that change in time: loads and boundary values."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dgtime.errors import InputError, SolveError, StepFailure
from dgtime.loads.cancellation import USUAL_TIMES
from dgtime.loads.clock import Clock
from dgtime.loads.continuation import continued
from dgtime.loads.cut_cells import CutLoad, can_cut
from dgtime.loads.edges import crosses_mesh, moving_edges
from dgtime.loads.separation import SeparatedForm
from dgtime.loads.time_functions import CLEARANCE
from dgtime.problem import Problem, species_index, symbolic_data
from dgtime.spatial.jit import compile_form
from dgtime.spatial.points import PointValues
from dgtime.spatial.species import all_species
from dgtime.spatial.store import assembled, remembered
from dgtime.spatial.vectors import assemble_vector, largest, owned_count, row_norms
from dgtime.temporal.grid import Interval
from dgtime.temporal.legendre import Array, legendre_values, squared_norms
from dgtime.temporal.quadrature import CANCELLED, Integrand, Rule, integrate, match_end, not_finite

HOPELESS = 0.05  # the relative error of a quadrature that is refused
MAX_REFUSALS = 6  # by then, shorter steps are no remedy
NOISE = 1e-12  # relative to the data's usual size
SMOOTH = (
    "Smooth the edge over a cell or more, as in (1 + tanh((v*t - x)/width))/2 for x < v*t,"
    " or compare with a finer mesh"
)
SPOT_CHECKS = (0.854, 0.999)  # parts of an interval


class Data:
    """Σ g(t)·φ, plus the parts that do not separate, on `width` owned unknowns."""

    def __init__(self, name: str, clock: Clock, width: int) -> None:
        self.name, self._clock, self._width = name, clock, width
        self._factors: list[Any] = []
        self._shapes = np.empty((0, width))
        self._samplers: list[Integrand] = []
        self._warned, self._refusals = False, 0
        self._remedy = "Smooth it, or take shorter steps"

    def __bool__(self) -> bool:
        return bool(self._factors or self._samplers)

    @property
    def shapes(self) -> Array | None:
        """The φ as rows, or None if a part does not separate."""
        return None if self._samplers else self._shapes

    def with_shapes(self, shapes: Array) -> "Data":
        """The same g(t), with these rows for the φ."""
        other = copy.copy(self)
        other._shapes, other._width = shapes, shapes.shape[1]
        return other

    def add(self, factor: Any, shape: Array) -> None:
        if self._constant(factor) == 0:
            return
        size = largest(self._clock.mesh.comm, shape)
        if size == np.inf:
            raise not_finite(self.name, 0.0)
        if size:
            self._factors.append(factor)
            self._shapes = np.vstack([self._shapes, shape])

    def add_sampler(self, sampler: Callable[[], Array]) -> None:
        """Add a part that `sampler` evaluates at the clock's time."""

        def sample(origin: float, offsets: Array) -> Array:
            values = np.zeros((len(offsets), self._width))
            for row, offset in zip(values, offsets, strict=True):
                self._clock.set(origin, offset)
                row += sampler()
            return values

        self.add_function(sample)

    def add_function(self, function: Integrand) -> None:
        """Add a part that does not separate."""
        clock = self._clock
        if clock.cancels_until:
            smooth_until = min([clock.end, *clock.jumps[:1], *clock.landmarks[:1]])
            mended = continued(function, clock.costly_rule, clock.cancels_until, smooth_until)
            function, self._remedy = (mended, self._remedy) if mended else (function, CANCELLED)
        self._samplers.append(function)

    def warn_of_edge(self) -> None:
        """Say that an edge moves through cells, in place of the roughness that follows."""
        warnings.warn(
            "a source, flux or coefficient has a sharp edge that moves through the cells. It is"
            f" seen only at their quadrature points, so the tolerance does not cover it. {SMOOTH}.",
            RuntimeWarning,
            stacklevel=2,
        )
        self._warned, self._remedy = True, f"A sharp edge in it moves through the cells. {SMOOTH}"

    def moments(self, interval: Interval, enough: float = 0.0) -> Array:
        """∫ P_l (the data) dt. A relative error of `enough` will do where accuracy is costly."""
        if not self:
            return np.zeros((interval.degree + 1, self._width))
        weights = np.empty((interval.degree + 1, len(self._factors)))
        for index, factor in enumerate(self._factors):
            weights[:, index] = self.factor_moments(factor, interval)
        result = weights @ self._shapes
        if self._samplers:
            rule = self._clock.costly_rule
            rule = replace(rule, tolerance=max(rule.tolerance, enough))
            result += self._integrate(self._sample, interval, rule)
        return result

    def factor_moments(self, factor: Any, interval: Interval) -> Array:
        if (constant := self._constant(factor)) is not None:
            if not math.isfinite(constant):
                raise not_finite(self.name, interval.start)
            return constant * interval.length * np.eye(1, interval.degree + 1)[0]
        return self._integrate(self._clock.scalar(factor), interval, Rule())[:, 0]

    def hidden(self, interval: Interval, moments: Array) -> float:
        """By how many times the data stray from their polynomial more than its tail suggests.

        A fast oscillation averages out of every moment, and the solution would not show it.
        """
        if not self._samplers and all(self._constant(g) is not None for g in self._factors):
            return 0.0
        series = moments / (interval.length * squared_norms(interval.degree)[:, None])
        offsets = interval.offset + interval.length * np.array(SPOT_CHECKS)
        strays = np.array([self.value(interval.origin, offset) for offset in offsets])
        strays -= legendre_values(interval.degree, SPOT_CHECKS) @ series
        sizes = row_norms(self._clock.mesh.comm, np.vstack([strays, series[-2:], series[:1]]))
        floor = 10 * self._clock.costly_rule.tolerance * sizes[-1]
        return float(sizes[:-3].max() / max(*sizes[-3:-1], floor, 1e-300))

    def projection(self, interval: Interval, moments: Array) -> Array:
        """The Legendre coefficients of Q_τ (the data), which take its left limit at the end."""
        inside = min(CLEARANCE * math.ulp(interval.end), interval.length / 1000)
        end_value = self.value(interval.origin, interval.offset + interval.length - inside)
        result = match_end(moments, end_value, interval.length)
        if largest(self._clock.mesh.comm, result) == np.inf:
            raise not_finite(self.name, interval.end)
        return result

    def value(self, origin: float, offset: float) -> Array:
        offsets = np.array([offset])
        with np.errstate(all="ignore"):
            factors = [self._clock.scalar(g)(origin, offsets)[0, 0] for g in self._factors]
            return np.array(factors) @ self._shapes + self._sample(origin, offsets)[0]

    def _constant(self, factor: Any) -> float | None:
        return self._clock.separator.functions.constant(factor)

    def _sample(self, origin: float, offsets: Array) -> Array:
        values = np.zeros((len(offsets), self._width))
        for sampler in self._samplers:
            values += sampler(origin, offsets)
        return values

    def _noise(self, function: Integrand, rule: Rule) -> float:
        """Near t = 0, 1 − exp(−t) is all rounding, which is nothing beside its usual size."""
        with np.errstate(all="ignore"):
            sizes = rule.norms(function(0.0, self._clock.end * np.array(USUAL_TIMES)))
        return NOISE * float(np.median(np.where(np.isfinite(sizes), sizes, 0)))

    def _integrate(self, function: Integrand, interval: Interval, rule: Rule) -> Array:
        landmarks, breaks = self._clock.landmarks, self._clock.jumps
        rule = replace(rule, cancels=self._remedy == CANCELLED)
        rule = replace(rule, noise=partial(self._noise, function, rule), span=self._clock.end)
        brief = replace(rule, panels=rule.panels // 10)  # for where more panels did not help before
        integral = integrate(
            function, interval, landmarks, brief if self._warned else rule, self.name, breaks
        )
        if self._warned and integral.error > HOPELESS:
            integral = integrate(function, interval, landmarks, rule, self.name, breaks)
        if integral.error > 100 * max(rule.tolerance, self._clock.costly_rule.tolerance, 1e-10):
            message = (
                f"{self.name} is too rough in time to integrate {interval}: the relative error is "
                f"about {integral.error:.0e}. {self._remedy}"
            )
            if integral.error > HOPELESS:
                self._refusals += 1
                if self._refusals > MAX_REFUSALS:
                    raise SolveError(f"{message}.")
                raise StepFailure(message)
            if not self._warned:
                warnings.warn(f"{message}.", RuntimeWarning, stacklevel=2)
            self._warned = True
        return integral.moments


def form_load(space: fem.FunctionSpace, parts: SeparatedForm, clock: Clock) -> Data:
    """The part of a linear form that does not depend on u, with its moving edges followed."""
    time, cut, uncut = clock.separator.time, [], []
    for integral in parts.moving.integrals() if parts.moving else ():
        moves = clock.follows_edges and moving_edges(integral.integrand(), time)
        if moves and can_cut(integral, space, time):
            cut.append(CutLoad(integral.integrand(), space, time))
        else:
            uncut.append(integral)
    load = compiled_load(space, replace(parts, moving=ufl.Form(uncut) if uncut else None), clock)
    for function in cut:
        load.add_function(function)
    uncut += [integral for _, form in parts.reactive for integral in form.integrals()]
    if any(
        crosses_mesh(edge, clock.mesh, clock.end)
        for integral in uncut
        if integral.integral_type() == "cell" or clock.mesh.topology.dim > 1
        for edge in moving_edges(integral.integrand(), time)
    ):
        load.warn_of_edge()
    return load


def compiled_load(space: fem.FunctionSpace, parts: SeparatedForm, clock: Clock) -> Data:
    """Likewise, but all by the form's own quadrature."""
    load = Data("the source", clock, owned_count(space))
    for factor, form in parts.fixed:
        load.add(factor, assembled(form, space))
    if parts.moving is not None:
        load.add_sampler(partial(assemble_vector, compile_form(clock.running(parts.moving)), space))
    return load


def add_point_sources(load: Data, problem: Problem, clock: Clock) -> None:
    rates, dimension = symbolic_data(problem).rates, clock.mesh.geometry.dim
    for index, (source, rate) in enumerate(zip(problem.point_sources, rates, strict=True)):
        name = f"point_sources[{index}]"
        if not clock.separator.functions.function(rate):
            raise InputError.about(f"{name}.rate", "must depend on t alone.")
        if np.size(source.at) != dimension:
            raise InputError.about(
                f"{name}.at", f"must have {dimension} coordinates, as the mesh has."
            )
        fed = all_species(problem.space)[species_index(problem, f"{name}.species", source.species)]
        try:
            locate = partial(PointValues, fed.space, source.at)
            point = remembered("points", fed.space, np.array([source.at]), locate)
        except InputError as error:
            raise InputError(f"{name}.at: {error}") from None
        load.add(rate, fed.spread(point.load(0), owned_count(problem.space)))
