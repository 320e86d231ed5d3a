"""Errors and refinement for a problem that is written in Python."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dgtime.accuracy.estimate import check
from dgtime.accuracy.levels import Levels
from dgtime.accuracy.refine import final_subject, refine
from dgtime.accuracy.subject import degree_of
from dgtime.errors import InputError
from dgtime.expressions.expression import SPACE
from dgtime.limits import finite_number, whole_number
from dgtime.meshes.domain import Domain, make_domain
from dgtime.observables import Integral, Observables
from dgtime.problem import Problem
from dgtime.stepping.run import Run
from dgtime.stepping.settings import Solver
from dgtime.stepping.solution import steps
from dgtime.temporal.grid import Adaptive, Grid, checked_times


@dataclass(frozen=True)
class Checked:
    """`values` and `errors` map each observable's name to an array with an entry for each time.

    `problem` and `schedule` are those that gave the values, so after any refinement.
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    problem: Problem
    schedule: Grid | Adaptive
    shortfall: str | None  # why the tolerance is not met


def solve_with_errors(
    build: Callable[..., Problem],
    space: fem.FunctionSpace,
    schedule: Grid | Adaptive,
    times: ArrayLike,
    *,
    probes: Mapping[str, Sequence[float]] | None = None,
    integrals: Mapping[str, Callable[..., Any]] | None = None,
    tags: Sequence[dolfinx.mesh.MeshTags] = (),
    tolerance: float | None = None,
    max_unknowns: int | None = None,
    solver: Solver | None = None,
) -> Checked:
    """The probes, integrals and released amounts at these times, each with its whole error.

    `build(space, *tags)` gives the problem, and is called again with finer spaces on other meshes.
    An integral is called as `integral(t, u, *tags)`, and gives a UFL functional. `tags` mark cells
    or facets. With a `tolerance`, the mesh and the degree are refined until each error is within
    that share of its observable's largest value; if that fails, there is a warning.
    """
    if not callable(build):
        raise InputError.about("build", "must be a function from a space to a dgtime.Problem.")
    if not isinstance(schedule, Grid | Adaptive):
        raise InputError.about("schedule", "must be a dgtime.Grid or a dgtime.Adaptive.")
    times = checked_times("times", np.ravel(times).tolist(), schedule.end)
    if not times:
        raise InputError.about("times", "is empty, but needs a time.")
    domain, groups = _tagged_domain(space.mesh, tags)
    points = {name: np.ravel(point).tolist() for name, point in (probes or {}).items()}
    subject = _Built(
        build, space, domain, groups, points, dict(integrals or {}), schedule, times, solver
    )
    names, levels, shortfall = subject.observables.names, Levels(subject), None
    if len(set(names)) < len(names) or not names:
        raise InputError(
            f"the observables are {names}, but there must be some, with different names."
            " Give probes, integrals, or outlets in the problem."
        )
    if tolerance is None:
        reached, values = subject.observables.follow(subject.start())
        estimate = check(levels, reached, values)
    else:
        if not 0 < finite_number("tolerance", tolerance) < 1:
            raise InputError.about("tolerance", f"is {tolerance:g}, but must be between 0 and 1.")
        if max_unknowns is not None:
            whole_number("max_unknowns", max_unknowns, 1, 2**31)
        refined = refine(levels, tolerance, max_unknowns)
        values, estimate, shortfall = refined.values, refined.estimate, refined.shortfall
        subject = final_subject(levels, refined)[0]
    if shortfall:
        warnings.warn(f"tolerance = {tolerance:g} is not met: {shortfall}.", RuntimeWarning, 2)
    found, errors = (dict(zip(names, rows.T, strict=True)) for rows in (values, estimate.errors))
    return Checked(estimate.times, found, errors, subject.problem, subject.schedule, shortfall)


@dataclass(frozen=True)
class _Built:
    """`groups` has, for each set of tags, its dimension and the value of each of its groups."""

    build: Callable[..., Problem]
    space: fem.FunctionSpace
    domain: Domain
    groups: list[tuple[int, dict[str, int]]]
    probes: dict[str, list[float]]
    functionals: dict[str, Callable[..., Any]]
    schedule: Grid | Adaptive
    times: tuple[float, ...]
    solver: Solver | None

    @cached_property
    def tags(self) -> list[dolfinx.mesh.MeshTags]:
        return [_tags(self.domain, dimension, values) for dimension, values in self.groups]

    @cached_property
    def problem(self) -> Problem:
        problem = self.build(self.space, *self.tags)
        if not isinstance(problem, Problem) or problem.space != self.space:
            raise InputError.about("build", "must give a dgtime.Problem on the space that it gets.")
        return problem

    @property
    def integrals(self) -> dict[str, Integral]:
        def with_tags(functional: Callable[..., Any]) -> Integral:
            return lambda t, u: functional(t, u, *self.tags)

        return {name: with_tags(functional) for name, functional in self.functionals.items()}

    @cached_property
    def observables(self) -> Observables:
        outlets, species = self.problem.outlets or (), self.problem.species
        return Observables(self.space, self.probes, self.integrals, outlets, species)

    def on(self, domain: Domain | None = None, degree: int | None = None) -> "_Built":
        domain, more = domain or self.domain, degree - degree_of(self) if degree else 0
        element = _element(self.space.ufl_element(), domain.mesh.topology.cell_type.name, more)
        return replace(self, domain=domain, space=fem.functionspace(domain.mesh, element))

    def start(self) -> Run:
        return steps(self.problem, self.schedule, sample_at=self.times, solver=self.solver)


def _element(element: Any, cell: str, more: int) -> Any:
    if element.is_mixed:
        return basix.ufl.mixed_element(
            [_element(part, cell, more) for part in element.sub_elements]
        )
    shape = tuple(element.reference_value_shape) or None
    return basix.ufl.element("Lagrange", cell, element.degree + more, shape=shape)


def _tagged_domain(
    mesh: dolfinx.mesh.Mesh, tags: Sequence[dolfinx.mesh.MeshTags]
) -> tuple[Domain, list[tuple[int, dict[str, int]]]]:
    dimension, groups = mesh.topology.dim, []
    members: dict[int, dict[str, np.ndarray]] = {dimension: {}, dimension - 1: {}}
    for index, each in enumerate(tags):
        if getattr(each, "dim", None) not in members:
            raise InputError.about(f"tags[{index}]", "must be MeshTags of cells or of facets.")
        values = np.unique(np.concatenate(mesh.comm.allgather(np.unique(each.values)))).tolist()
        groups.append((each.dim, {f"{index} {value}": value for value in values}))
        members[each.dim] |= {name: each.find(value) for name, value in groups[-1][1].items()}
    axes = SPACE[: mesh.geometry.dim]
    return make_domain(mesh, axes, members[dimension], members[dimension - 1]), groups


def _tags(domain: Domain, dimension: int, values: dict[str, int]) -> dolfinx.mesh.MeshTags:
    groups = domain.regions if dimension == domain.mesh.topology.dim else domain.boundaries
    entities = np.concatenate([np.empty(0, np.int32), *(groups[name] for name in values)])
    marks = np.repeat(list(values.values()), [len(groups[name]) for name in values])
    order = entities.argsort()
    return dolfinx.mesh.meshtags(domain.mesh, dimension, entities[order], marks[order].astype("i4"))
