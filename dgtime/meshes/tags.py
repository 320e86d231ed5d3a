"""Groups from arrays that give each cell or facet a number, of which a file may have several."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dgtime.meshes.contents import Group, Remarks
from dgtime.meshes.elements import Element, MeshFileError
from dgtime.meshes.limits import MAX_TAGS
from dgtime.wording import listing, show, suggestion

PHYSICAL = "gmsh:physical"  # where a converted file has these, its other arrays are by-products
BOOKKEEPING = ("gmsh:", "vtk")  # prefixes of arrays that tag nothing, unless they are chosen


@dataclass(frozen=True)
class Tagged:
    """This rank's share of a block of elements, with the values of one named array on them."""

    name: str
    element: Element
    nodes: np.ndarray
    values: np.ndarray


def groups_from_tags(
    arrays: Sequence[Tagged], dimension: int, chosen: Sequence[str], comm: MPI.Comm
) -> tuple[list[Group], Remarks]:
    """A group goes by its number. If sets disagree on a number, each one's goes by "set:number".

    Names in `chosen` leave out the other sets of their dimension.
    """
    sets = [_sets(arrays, kind, comm) for kind in (dimension, dimension - 1)]
    known = list(dict.fromkeys(name for named in sets for name in named))
    for name in chosen:
        if name not in known:
            raise MeshFileError(
                f"no array of up to {MAX_TAGS:,} different whole numbers on the mesh's cells or"
                f" facets is named {show(name)}.{suggestion(name, known)}"
                f" This mesh has: {listing(known) or 'none'}."
            ).about("tags")
    groups: list[Group] = []
    rivals: dict[str, None] = {}
    for named, kind in zip(sets, (dimension, dimension - 1), strict=True):
        taken = (
            [name for name in named if name in chosen]
            or [name for name in named if name == PHYSICAL]
            or [name for name in named if not name.startswith(BOOKKEEPING)]
        )
        parts = [array for array in arrays if array.element.dimension == kind]
        by_number: dict[int, dict[str, list[Group]]] = defaultdict(dict)
        for name in taken:
            for number in named[name]:
                by_number[number][name] = [
                    (name, part.element, part.nodes[part.values == number])
                    for part in parts
                    if part.name == name
                ]
        for number, claims in sorted(by_number.items()):
            if _agree(claims.values(), comm):
                groups += [(str(number), e, rows) for _, e, rows in next(iter(claims.values()))]
            else:
                rivals |= dict.fromkeys(claims)
                groups += [(f"{n}:{number}", e, rows) for c in claims.values() for n, e, rows in c]
    advice = (
        f" The sets of tags {listing(rivals)} use the same numbers: choose one, as in"
        f" mesh.tags = {show(next(iter(rivals), ''))}."
    )
    return groups, Remarks(advice=advice if rivals else "")


def _sets(arrays: Sequence[Tagged], dimension: int, comm: MPI.Comm) -> dict[str, list[int]]:
    """The numbers in each set of that dimension. Other arrays are fields, or number the cells."""
    arrays = [array for array in arrays if array.element.dimension == dimension]
    sets = {}
    for name in dict.fromkeys(array.name for array in arrays):
        own = np.unique(np.concatenate([array.values for array in arrays if array.name == name]))
        numbers = np.unique(np.concatenate(comm.allgather(own[: MAX_TAGS + 1])))
        if len(numbers) <= MAX_TAGS and np.isfinite(numbers).all() and not (numbers % 1).any():
            sets[name] = [int(number) for number in numbers]
    return sets


def _agree(claims: Iterable[list[Group]], comm: MPI.Comm) -> bool:
    first, *others = ([nodes for _, _, nodes in claim] for claim in claims)
    same = all(len(o) == len(first) and all(map(np.array_equal, o, first)) for o in others)
    return not others or comm.allreduce(same, op=MPI.LAND)
