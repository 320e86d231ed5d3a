"""The numbers that a run reports: probes, integrals and released amounts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dgtime.errors import SolveError
from dgtime.loads.linearity import is_linear
from dgtime.parallel import total
from dgtime.spatial.jit import compile_form
from dgtime.spatial.points import PointValues
from dgtime.spatial.species import all_species
from dgtime.spatial.store import assembled, remembered
from dgtime.spatial.vectors import as_function, owned_count, owned_values
from dgtime.stepping.run import Run
from dgtime.stepping.step import Step
from dgtime.temporal.legendre import Array
from dgtime.wording import column_names

Integral = Callable[[Any, Any], ufl.Form]  # of a symbolic t and u


class Observables:
    """Each method is collective, and gives values in the order of `names`, the same on all ranks.

    A probe, or an integral that is linear in u and free of t, is one row applied to a step's
    coefficients, so further times cost almost nothing. Other integrals are assembled at each time.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        probes: Mapping[str, Sequence[float]],
        integrals: Mapping[str, Integral],
        outlets: Iterable[str],
        species: Sequence[str] = (),
    ) -> None:
        species = species or list(map(str, range(space.num_sub_spaces)))
        self.probes, self.outlets = (
            [column for name in names for column in column_names(name, species)]
            for names in (probes, outlets)
        )
        self.integrals = list(integrals)
        self.names = [*self.probes, *self.integrals, *self.outlets]
        self._space, self._comm = space, space.mesh.comm
        self._u, self._time = fem.Function(space), fem.Constant(space.mesh, 0.0)
        rows: dict[int, Array] = {}
        self._assembled: dict[int, Any] = {}
        at, every = np.array(list(probes.values())), all_species(space)
        for own in every if probes else ():
            points = remembered("points", own.space, at, partial(PointValues, own.space, at))
            for probe in range(len(probes)):
                column = probe * len(every) + own.index
                rows[column] = own.spread(points.load(probe), owned_count(space))
        for column, integral in enumerate(integrals.values(), len(self.probes)):
            form = integral(self._time, self._u)
            if is_linear(form, [self._u]) and self._time not in form.constants():
                tested = ufl.replace(form, {self._u: ufl.TestFunction(space)})
                rows[column] = assembled(tested, space)
            else:
                self._assembled[column] = compile_form(form)
        self._linear = list(rows)
        self._rows = np.array(list(rows.values())).reshape(len(rows), owned_count(space))

    def initial(self, run: Run) -> Array:
        """The values at t = 0, where nothing has been released yet."""
        return self.of(run.initial, 0.0, dict.fromkeys(self.outlets, 0.0))

    def of(self, u: fem.Function, t: float, released: Mapping[str, float]) -> Array:
        """The values for this function at time t."""
        values = np.empty(len(self.names))
        values[self._linear] = total(self._comm, self._rows @ owned_values(u))
        if self._assembled:
            values[list(self._assembled)] = self._integrate(owned_values(u), t)
        values[len(values) - len(self.outlets) :] = [released[name] for name in self.outlets]
        return self._checked(values[None], np.array([t]))[0]

    def measure(self, step: Step, times: ArrayLike) -> Array:
        """A row of values for each of these times, which lie in the step."""
        times = np.atleast_1d(np.asarray(times, dtype=float))
        values = np.empty((len(times), len(self.names)))
        if not len(times):
            return values
        basis = step.basis(times)
        values[:, self._linear] = basis @ step.seen_by(self._rows)
        if self._assembled:
            for row, weights, t in zip(values, basis, times, strict=True):
                row[list(self._assembled)] = self._integrate(weights @ step.coefficients, t)
        for column, name in enumerate(self.outlets, len(self.names) - len(self.outlets)):
            values[:, column] = basis @ step.released_series[name]
        return self._checked(values, times)

    def follow(self, run: Run, watch: Callable[[int], None] | None = None) -> tuple[Array, Array]:
        """Take a run from t = 0 to its end. Gives its output times, and a row for each.

        A run with no output times is measured at its nodes. `watch` hears the count of steps.
        """
        listed = None if run.output_times is None else np.array(run.output_times)
        times, rows = [np.empty(0)], [np.empty((0, len(self.names)))]
        if listed is None or 0 in listed:
            times, rows = [np.zeros(1)], [self.initial(run)[None]]
        for step in run:
            if listed is None:
                times.append(np.array([step.end]))
            else:
                first, last = listed.searchsorted([step.start, step.end], side="right")
                times.append(listed[first:last])
            rows.append(self.measure(step, times[-1]))
            if watch:
                watch(run.statistics.steps)
        return np.concatenate(times), np.vstack(rows)

    def _integrate(self, owned: Array, t: float) -> Array:
        as_function(self._space, owned, self._u)
        self._time.value = t
        return total(self._comm, [fem.assemble_scalar(form) for form in self._assembled.values()])

    def _checked(self, values: Array, times: Array) -> Array:
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            cause = "NaN" if np.isnan(values[row, column]) else "infinite"
            raise SolveError(
                f'the observable "{self.names[column]}" is {cause} at t = {times[row]:.6g}. Look in'
                " its expression for a root or a logarithm of a negative number, or a division by"
                " zero."
            )
        return values
