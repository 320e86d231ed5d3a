"""A case file as the objects that the solver takes."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

import dgtime
from dgtime.case.boundary import Walls
from dgtime.case.document import read_document
from dgtime.case.entry import Table
from dgtime.case.equation import build_problem, build_walls
from dgtime.case.equation_table import unknowns
from dgtime.case.field import Field
from dgtime.case.forms import Forms
from dgtime.case.overrides import apply_overrides
from dgtime.case.schema import plain, resolve
from dgtime.case.tables import TableFiles
from dgtime.errors import InputError, found_in
from dgtime.meshes.domain import Domain, check_size
from dgtime.meshes.load import load_domain
from dgtime.observables import Observables
from dgtime.parallel import bounding_box, on_root
from dgtime.spatial.points import PointValues
from dgtime.spatial.store import remembered
from dgtime.stepping.run import Run
from dgtime.wording import listing, show, show_point, subkey, suggestion

# The key by which a case knows each of the solver's arguments.
KEYS = {
    **{name: f"time.{name}" for name in ("end", "steps", "grading", "nodes", "degree")},
    **{name: f"equation.{name}" for name in ("initial", "projection", "source", "point_sources")},
    "initial_rate": "equation.initial_rate",
    "tolerance": "time.tolerance",
    "reaction": "equation.source",
    "terms": "equation",
    "dirichlet": "boundary",
    "sample_at": "output.times",
    "outlets": "output.released",
    "history": "solver.history",
    "linear": "solver.linear",
}
SPECIES_KEYS = {
    name: key.replace("equation", "species.*").replace("boundary", "species.*.boundary")
    for name, key in KEYS.items()
}


@dataclass(frozen=True)
class Source:
    """A case file as written, with its overrides, and the data files that it names.

    If the parameters are `varying`, the case has the same forms for all their values.
    """

    path: Path
    document: dict[str, Any]
    files: TableFiles
    varying: bool

    def settings(self, axes: Sequence[str] | None = None) -> Table:
        return resolve(self.document, axes, self.varying, self.files)


@dataclass(frozen=True)
class Case(Source):
    """A problem, how to solve it and what to record. `resolved` is the file with its defaults."""

    resolved: dict[str, Any]
    domain: Domain
    mesh_digest: str | None
    formulas: Table  # `resolved`, with its Expressions and Fields
    forms: Forms
    walls: Walls
    problem: "dgtime.Problem"
    schedule: "dgtime.Grid | dgtime.Adaptive"
    solver: "dgtime.Solver"
    times: tuple[float, ...] | None
    probes: dict[str, tuple[float, ...]]
    integrals: dict[str, Callable[[Any, Any], ufl.Form]]
    exact: Callable[[Any], Any] | None
    fields: bool
    checkpoint_seconds: float

    @cached_property
    def observables(self) -> Observables:
        """The probes, integrals and released amounts. The first use is collective."""
        problem = self.problem
        return Observables(
            problem.space, self.probes, self.integrals, problem.outlets or (), problem.species
        )

    def on(self, domain: Domain | None = None, degree: int | None = None) -> "Case":
        """The case on another mesh, or with elements of another degree. Its times stay."""
        domain, degree = domain or self.domain, degree or self.forms.degree
        mesh = domain.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        with found_in(self.path):
            check_size("the mesh", cells, mesh.topology.cell_type.name, degree, mesh.comm.size)
            table = self.document["mesh"] | {"degree": degree}
            source = replace(self, document=self.document | {"mesh": table})
            settings = source.settings(domain.axes)
            case = _build(source, settings, _forms(settings, domain), self.mesh_digest)
        return replace(case, schedule=self.schedule, times=self.times, solver=self.solver)

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Case":
        """The case with other values of these parameters, and of all that follows from them.

        It has the very same mesh and space, unless the table [mesh] uses one of them.
        """
        with found_in(self.path):
            known = self.document.get("parameters", {})
            for name in (name for name in parameters if name not in known):
                raise InputError(
                    f"the case has no parameter {show(name)}.{suggestion(str(name), known)}"
                    + (f" It has: {listing(known)}." if known else " Add one under [parameters].")
                )
            document = self.document | {"parameters": known | dict(parameters)}
            source = replace(self, document=document, varying=True)
            settings = source.settings(self.domain.axes)
            if plain(settings["mesh"]) != self.resolved["mesh"]:
                return _load(source, self.domain.mesh.comm)
            return _build(source, settings, self.forms, self.mesh_digest)

    def start(self, resume: str | os.PathLike[str] | None = None) -> Run:
        """The run of this case, from t = 0 or from a checkpoint."""
        with found_in(self.path), _with_keys(SPECIES_KEYS if self.forms.species else KEYS):
            return dgtime.steps(
                self.problem, self.schedule, sample_at=self.times, solver=self.solver, resume=resume
            )


def load_case(
    path: str | os.PathLike[str],
    overrides: Sequence[str] | Mapping[str, Any] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
    varying: bool = False,
) -> Case:
    """Reads and checks a case on all ranks together. Each override reads KEY=VALUE."""
    path = Path(path)
    with found_in(path):
        document = apply_overrides(on_root(comm, lambda: read_document(path)), overrides)
        return _load(Source(path, document, TableFiles(path.parent, comm), varying), comm)


def _load(source: Source, comm: MPI.Comm) -> Case:
    # All that needs no mesh is refused before there is one.
    settings = source.settings()
    _schedule(settings["time"])
    count = len(unknowns(settings))
    domain, digest = load_domain(settings["mesh"], source.path.parent, comm, count)
    if "file" in settings["mesh"]:
        settings = source.settings(domain.axes)
    return _build(source, settings, _forms(settings, domain), digest)


def _forms(settings: Table, domain: Domain) -> Forms:
    mesh = settings["mesh"]
    return Forms(domain, mesh["degree"], list(settings.get("species", ())), mesh.get("symmetry"))


def _build(source: Source, settings: Table, forms: Forms, digest: str | None) -> Case:
    output, walls = settings["output"], build_walls(settings, forms)
    exact = [own.equation["exact"] for own in unknowns(settings) if "exact" in own.equation]
    with _with_keys(SPECIES_KEYS if forms.species else KEYS):
        problem = build_problem(settings, forms, walls)
    _check_inside(_points(settings), forms)
    return Case(
        path=source.path,
        document=source.document,
        files=source.files,
        varying=source.varying,
        resolved=plain(settings),
        domain=forms.domain,
        mesh_digest=digest,
        formulas=settings,
        forms=forms,
        walls=walls,
        problem=problem,
        schedule=_schedule(settings["time"]),
        solver=dgtime.Solver(**settings["solver"]),
        times=tuple(output["times"]) if "times" in output else None,
        probes={name: tuple(point) for name, point in output["probes"].items()},
        integrals={name: _integral(f, forms) for name, f in output["integrals"].items()},
        exact=_exact(exact, forms) if exact else None,
        fields=output["fields"],
        checkpoint_seconds=output["checkpoint_seconds"],
    )


@contextmanager
def _with_keys(keys: Mapping[str, str] = KEYS) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.renamed(keys) from None


def _schedule(time: Table) -> "dgtime.Grid | dgtime.Adaptive":
    with _with_keys():
        if "tolerance" in time:
            return dgtime.Adaptive(time["end"], time["tolerance"])
        if "nodes" in time:
            return dgtime.Grid(time["nodes"], time["degree"])
        return dgtime.Grid.graded(time["end"], time["steps"], time["grading"], time["degree"])


def _points(settings: Table) -> dict[str, list[float]]:
    """The probes and the point sources, by their keys."""
    probes = settings["output"]["probes"]
    return {subkey("output.probes", name): point for name, point in probes.items()} | {
        f"{unknown.key}.point_sources[{index}].at": source["at"]
        for unknown in unknowns(settings)
        for index, source in enumerate(unknown.equation["point_sources"])
    }


def _check_inside(points: Mapping[str, list[float]], forms: Forms) -> None:
    def inside(*chosen: list[float]) -> bool:
        at, space = np.array(chosen), forms.scalar_space
        try:
            remembered("points", space, at, lambda: PointValues(space, at))
        except InputError:
            return False
        return True

    if points and not inside(*points.values()):
        key = next(key for key, point in points.items() if not inside(point))
        lower, upper = bounding_box(
            forms.mesh.comm, forms.mesh.geometry.x[:, : forms.mesh.geometry.dim]
        )
        raise InputError(
            f"{key} is {show(points[key])}, which is outside the mesh. Move it inside:"
            f" the mesh lies between {show_point(lower)} and {show_point(upper)}."
        )


def _integral(field: Field, forms: Forms) -> Callable[[Any, Any], ufl.Form]:
    forms.owners(field)
    return lambda t, u: forms.field(field, t=t, **forms.by_name(u)) * forms.dx(0, field)


def _exact(fields: list[Field], forms: Forms) -> Callable[[Any], Any]:
    def exact(t: Any) -> Any:
        values = [forms.field(field, t=t) for field in fields]
        return ufl.as_vector(values) if len(values) > 1 else values[0]

    for field in fields:
        forms.owners(field)
    return exact
