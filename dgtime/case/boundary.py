"""The parts of the boundary that a case names, each with its facets and its condition."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dolfinx.mesh
import numpy as np

from dgtime.case.field import REST
from dgtime.errors import InputError
from dgtime.meshes.domain import Domain
from dgtime.wording import listing, show, subkey, suggestion

NO_PART = -1
ON_THE_AXIS = "lies on the axis, x = 0, which is no boundary of the body."


@dataclass(frozen=True)
class Part:
    """`tag` is this part's number in its Boundary's `owners`."""

    name: str
    tag: int
    facets: np.ndarray
    condition: dict[str, Any]


class Boundary:
    """Parts that do not overlap and cover the boundary. `rest` is first, to yield at corners.

    The `axis` of a body of revolution is in no part. Nor is anything, if there are no conditions.
    """

    def __init__(
        self, domain: Domain, conditions: dict[str, dict[str, Any]], key: str, axis: np.ndarray
    ) -> None:
        self.domain, self._axis = domain, axis
        self.named = {
            name: self.group(subkey(key, name), name) for name in conditions if name != REST
        }
        topology = domain.mesh.topology
        facet_map = topology.index_map(topology.dim - 1)
        self.owners = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        for tag, (name, facets) in enumerate(self.named.items(), start=1):
            own = subkey(key, name)
            if shared := max(domain.mesh.comm.allgather(self.owners[facets].max(initial=0))):
                raise InputError(
                    f"{subkey(key, list(self.named)[shared - 1])} and {own} overlap, so"
                    f" some facets have two conditions. Keep the smaller, and use [{key}.rest]."
                )
            if "value" not in conditions[name] and domain.is_inside(facets):
                raise InputError(
                    f"{own} has facets inside the mesh, where only a value can be set."
                    " Name a part of the outer boundary."
                )
            closed = "flux" in conditions[name] and conditions[name]["flux"].constant == 0
            if not closed and not domain.anywhere(len(facets)):
                raise InputError(
                    f"{own} {ON_THE_AXIS} Remove it, or begin the mesh at a radius above 0."
                )
            self.owners[facets] = tag
        self.owners[axis] = NO_PART
        self.rest = domain.exterior[self.owners[domain.exterior] == 0]
        self.parts = [
            Part(name, tag, facets, conditions[name])
            for tag, (name, facets) in enumerate({REST: self.rest, **self.named}.items())
            if name in conditions and domain.anywhere(len(facets))
        ]

    def group(self, key: str, name: str) -> np.ndarray:
        known = self.domain.boundaries
        if name not in known:
            region = " That is a region." if name in self.domain.regions else ""
            raise InputError(
                f"{key}: no boundary is named {show(name)}.{region or suggestion(name, known)}"
                f" This mesh has: {listing([*known, REST])}.{self.domain.advice}"
            )
        return np.setdiff1d(known[name], self._axis).astype(np.int32)


class Walls:
    """The Boundary of each unknown, with one set of tags for all, since a form takes no more."""

    def __init__(self, boundaries: Sequence[Boundary]) -> None:
        self.boundaries, domain = boundaries, boundaries[0].domain
        owners = np.array([boundary.owners[domain.exterior] for boundary in boundaries]).T
        own, positions = np.unique(owners, axis=0, return_inverse=True)
        rows = list(map(tuple, own.tolist()))
        self._kinds = sorted(set().union(*domain.mesh.comm.allgather(set(rows))))
        values = np.array([self._kinds.index(row) for row in rows], dtype=np.int32)
        self.tags = dolfinx.mesh.meshtags(
            domain.mesh, domain.mesh.topology.dim - 1, domain.exterior, values[positions.ravel()]
        )

    def ids(self, unknown: int, part: Part) -> tuple[int, ...]:
        """The tags that make up a part of this unknown's boundary."""
        return tuple(tag for tag, kind in enumerate(self._kinds) if kind[unknown] == part.tag)

    def outlet(self, key: str, name: str) -> np.ndarray:
        """The facets through which the released amount is asked for.

        With species, `rest` is what none of them names.
        """
        domain = self.boundaries[0].domain
        if name == REST:
            rest = reduce(np.intersect1d, [boundary.rest for boundary in self.boundaries])
            if not domain.anywhere(len(rest)):
                raise InputError(f'{key} is "rest", but every part is named. Use one of those.')
            return rest
        facets = self.boundaries[0].group(key, name)
        if not domain.anywhere(len(facets)):
            raise InputError(f"{key} is {show(name)}, which {ON_THE_AXIS} Name an outer part.")
        if not any(name in own.named for own in self.boundaries) and domain.is_inside(facets):
            raise InputError(
                f"{key} is {show(name)}, but that has facets inside the mesh, where nothing leaves."
                " Name a part of the outer boundary."
            )
        return facets
