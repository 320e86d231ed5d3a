"""The parts of the boundary that a case names, each with its facets and its condition."""

from dataclasses import dataclass
from typing import Any

import dolfinx.mesh
import numpy as np

from dgtime.case.field import REST
from dgtime.errors import InputError
from dgtime.meshes.domain import Domain
from dgtime.wording import listing, show, subkey, suggestion


@dataclass(frozen=True)
class Part:
    """`tag` is the i of this part's ds(i)."""

    tag: int
    facets: np.ndarray
    condition: dict[str, Any]


class Boundary:
    """Parts that do not overlap and cover the boundary. `rest` is first, to yield at corners."""

    def __init__(self, domain: Domain, conditions: dict[str, dict[str, Any]]) -> None:
        self.domain = domain
        self.named = {
            name: self._group(subkey("boundary", name), name) for name in conditions if name != REST
        }
        topology = domain.mesh.topology
        facet_map = topology.index_map(topology.dim - 1)
        owners = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        for tag, (name, facets) in enumerate(self.named.items(), start=1):
            key = subkey("boundary", name)
            if shared := max(domain.mesh.comm.allgather(owners[facets].max(initial=0))):
                raise InputError(
                    f"{subkey('boundary', list(self.named)[shared - 1])} and {key} overlap, so"
                    " some facets have two conditions. Keep the smaller, and use [boundary.rest]."
                )
            if "value" not in conditions[name] and domain.is_inside(facets):
                raise InputError(
                    f"{key} has facets inside the mesh, where only a value can be set."
                    " Name a part of the outer boundary."
                )
            owners[facets] = tag
        self.rest = domain.exterior[owners[domain.exterior] == 0]
        self.parts = [
            Part(tag, facets, conditions[name])
            for tag, (name, facets) in enumerate({REST: self.rest, **self.named}.items())
            if domain.anywhere(len(facets))
        ]
        self.tags = dolfinx.mesh.meshtags(
            domain.mesh, topology.dim - 1, domain.exterior, owners[domain.exterior]
        )

    def outlet(self, key: str, name: str) -> np.ndarray:
        """The facets of a part through which the released amount is asked for."""
        if name == REST:
            if not self.domain.anywhere(len(self.rest)):
                raise InputError(f'{key} is "rest", but every part is named. Use one of those.')
            return self.rest
        facets = self._group(key, name)
        if name not in self.named and self.domain.is_inside(facets):
            raise InputError(
                f"{key} is {show(name)}, but that has facets inside the mesh, where nothing leaves."
                " Name a part of the outer boundary."
            )
        return facets

    def _group(self, key: str, name: str) -> np.ndarray:
        known = self.domain.boundaries
        if name not in known:
            region = " That is a region." if name in self.domain.regions else ""
            raise InputError(
                f"{key}: no boundary is named {show(name)}.{region or suggestion(name, known)}"
                f" This mesh has: {listing([*known, REST])}."
            )
        return known[name]
