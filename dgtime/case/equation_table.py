"""The tables [equation] and [boundary], or in their place [species.NAME]."""

from collections.abc import Sequence
from dataclasses import dataclass

from dgtime.case import limits
from dgtime.case.entry import Entry, Table, check_name
from dgtime.case.field import REST, read_field
from dgtime.case.operators import OPERATOR_KEYS, read_operator
from dgtime.errors import InputError
from dgtime.expressions.expression import SPACE, VARIABLES
from dgtime.wording import subkey

Axes = Sequence[str] | None

TERMS = ("storage", "diffusion", "decay", "advection")
EQUATION_KEYS = (
    *TERMS,
    "initial",
    "initial_rate",
    "projection",
    "source",
    "point_sources",
    "exact",
)
CONDITIONS = ("value", "flux", "transfer", "outflow")


@dataclass(frozen=True)
class Unknown:
    """u, or one species: its resolved equation and conditions, with the keys they stand under."""

    name: str
    key: str
    equation: Table
    boundary_key: str
    boundary: Table


def unknowns(settings: Table) -> list[Unknown]:
    """The unknowns of a resolved case, in their order."""
    if "species" not in settings:
        return [Unknown("u", "equation", settings["equation"], "boundary", settings["boundary"])]
    keys = {name: subkey("species", name) for name in settings["species"]}
    return [
        Unknown(name, keys[name], table, f"{keys[name]}.boundary", table["boundary"])
        for name, table in settings["species"].items()
    ]


def read_equations(root: Entry, axes: Axes) -> Table:
    """The resolved `equation` and `boundary`, or `species`."""
    if "species" not in root:
        table = root.get("equation", {})
        if "decay" not in table and "advection" not in table:
            table.need("diffusion", "diffusion = [{ order = 0.5, coefficient = 1 }]")
        boundary = root.get("boundary", {})
        return {
            "equation": _equation(table, axes, ["u"]),
            "boundary": _boundary(boundary, axes, ["u"]),
        }
    for name, home in (("equation", "[species.NAME]"), ("boundary", "[species.NAME.boundary]")):
        if name in root:
            raise InputError(f"[{name}] does not go with [species]. Move its keys to each {home}.")
    tables = root.get("species", None).entries()
    if not 1 <= len(tables) <= limits.MAX_SPECIES:
        raise InputError(
            f"species has {len(tables)} tables, but must have from 1 to {limits.MAX_SPECIES},"
            " which is the limit."
        )
    for name, table in tables.items():
        if not isinstance(table.value, dict):
            raise table.refuse(f"must be a table under a name: [species.free], then {name} = ...")
        check_name(name, table.key, taken={*VARIABLES, *root.parameters} - {"u"})
    species = {name: _species(table, axes, list(tables)) for name, table in tables.items()}
    missing = [name for name, table in species.items() if "exact" not in table]
    if 0 < len(missing) < len(species):
        raise InputError(
            f"{tables[missing[0]].key}.exact is missing. Give it for every species, or for none."
        )
    return {"species": species}


def _species(table: Entry, axes: Axes, names: list[str]) -> Table:
    equation = _equation(table.table((*EQUATION_KEYS, "boundary")), axes, names)
    walls = table.get("boundary", {})
    if equation["diffusion"] or equation["advection"]:
        return {**equation, "boundary": _boundary(walls, axes, names)}
    for part in walls.entries().values():
        if part.value != {"flux": 0}:
            raise InputError(
                f"{part.key} sets a condition, but {table.key} has no diffusion and no advection,"
                " so nothing of it crosses the boundary. Remove the condition."
            )
    return {**equation, "boundary": {}}


def _equation(table: Entry, axes: Axes, names: list[str]) -> Table:
    space = axes or SPACE
    equation: Table = {}
    for kind in TERMS:
        terms = table.get(kind, [{"order": 1}] if kind == "storage" else [])
        equation[kind] = [_term(term, kind, axes, names) for term in terms.items()]
    if not equation["storage"]:
        raise table.get("storage", None).refuse("needs a term. Remove the key to get ∂t u.")
    # An initial value may be a formula in t, such as the exact solution.
    equation["initial"] = read_field(table.get("initial", 0).knowing({"t": 0.0}), space)
    if "initial_rate" in table:
        equation["initial_rate"] = read_field(
            table.get("initial_rate", 0).knowing({"t": 0.0}), space
        )
    equation["projection"] = table.get("projection", "auto").choice(("auto", "ritz", "l2"))
    equation["source"] = read_field(table.get("source", 0), [*space, "t", *names])
    sources = table.get("point_sources", []).items()
    equation["point_sources"] = [_point_source(source, axes) for source in sources]
    if "exact" in table:
        equation["exact"] = read_field(table.get("exact", None), [*space, "t"])
    return equation


def _term(term: Entry, kind: str, axes: Axes, names: list[str]) -> Table:
    variables, dimension = [*(axes or SPACE), "t", *names], len(axes) if axes else None
    name = "velocity" if kind == "advection" else "coefficient"
    if not isinstance(term.value, dict):
        raise term.refuse(f"must be a table, as in {{ order = 0.5, {name} = ... }}.")
    operator = read_operator(term.table((*OPERATOR_KEYS, name)), kind)
    if kind == "advection":
        field = read_field(term.need(name, "velocity = [1, 0]"), variables, "vector", dimension)
    else:
        shape = "matrix" if kind == "diffusion" else "scalar"
        field = read_field(term.get(name, 1), variables, shape, dimension, signed=kind == "decay")
    return {**operator, name: field}


def _point_source(source: Entry, axes: Axes) -> Table:
    at = source.table(("at", "rate")).need("at", "at = [0.5]").point(len(axes) if axes else None)
    rate = source.get("rate", 1).knowing(dict(zip(axes or (), at, strict=False)))
    return {"at": at, "rate": rate.expression(["t"] if axes else [*SPACE, "t"])}


def _boundary(table: Entry, axes: Axes, names: list[str]) -> Table:
    parts = {}
    for name, part in table.entries().items():
        if not isinstance(part.value, dict):
            raise part.refuse(
                f"must be a table under a part's name: [{table.key}.rest], value = 0."
            )
        parts[name] = _condition(part.table((*CONDITIONS, "ambient")), axes or SPACE, names)
    parts.setdefault(REST, _condition(Entry({"value": 0}, f"{table.key}.rest"), (), []))
    return parts


def _condition(part: Entry, space: Sequence[str], names: list[str]) -> Table:
    kinds = [kind for kind in CONDITIONS if kind in part]
    if "outflow" in part and not part.get("outflow", None).boolean():
        kinds.remove("outflow")
    if len(kinds) != 1:
        raise InputError(
            f"{part.key} has {' and '.join(kinds) or 'no condition'}, but needs exactly one of"
            " value, flux, transfer (with ambient) and outflow = true."
        )
    (kind,) = kinds
    variables = [*space, "t", *(() if kind == "value" else names)]
    if kind == "transfer":
        return {
            "transfer": read_field(part.get(kind, None), variables, signed=False),
            "ambient": read_field(part.get("ambient", 0), variables),
        }
    part.alone(kind, ["ambient"], "It belongs with transfer.")
    return {kind: True if kind == "outflow" else read_field(part.get(kind, None), variables)}
