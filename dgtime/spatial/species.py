"""The species of a mixed or blocked space, each with a scalar space of its own.

u is one vector whatever the number of species. A scalar space is the case of one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from ufl.corealg.traversal import unique_post_traversal

from dgtime import compat
from dgtime.spatial.vectors import as_function, owned_count
from dgtime.temporal.legendre import Array

Block = tuple[int, int]  # the species of the test function, and that of the trial function


@dataclass(frozen=True, eq=False)
class Species:
    """`dofs[i]` is the place in the whole vector of the i-th unknown of `space`, ghosts last."""

    index: int
    space: fem.FunctionSpace
    dofs: NDArray[np.int32]

    @property
    def owned(self) -> NDArray[np.int32]:
        return self.dofs[: owned_count(self.space)]

    def spread(self, values: Array, width: int) -> Array:
        """A whole vector that has these values for this species, and 0 for the others."""
        whole = np.zeros(width)
        whole[self.owned] = values
        return whole

    def part_of(self, whole: Any) -> Any:
        """This species' component of a Function or an expression. A scalar serves for all."""
        if not whole.ufl_shape:
            return whole
        if isinstance(whole, fem.Function) and any(
            species is self for species in all_species(whole.function_space)
        ):
            return as_function(self.space, whole.x.array[self.owned])
        return whole[self.index]


def all_species(space: fem.FunctionSpace) -> list[Species]:
    """Collective the first time, after which the space keeps the answer."""
    if not space.num_sub_spaces:
        unknowns = space.dofmap.index_map
        return [Species(0, space, np.arange(unknowns.size_local + unknowns.num_ghosts, dtype="i4"))]
    if not hasattr(space, "_dgtime_species"):
        indices = range(space.num_sub_spaces)
        if space.dofmap.index_map_bs > 1:  # one scalar space serves, so forms can share matrices
            scalar, first = compat.collapse(space.sub(0))
            space._dgtime_species = [Species(k, scalar, first + k) for k in indices]
        else:
            space._dgtime_species = [Species(k, *compat.collapse(space.sub(k))) for k in indices]
    return list(space._dgtime_species)


def form_blocks(form: ufl.Form, space: fem.FunctionSpace) -> Iterator[tuple[Block, ufl.Form]]:
    """The parts of a bilinear form that join two species, as forms on their scalar spaces."""
    if not space.num_sub_spaces:
        yield (0, 0), form
        return
    tests, trials = (_present(form, number, all_species(space)) for number in (0, 1))
    for tested, tried in product(tests, trials):
        integrals = [
            integral.reconstruct(integrand)
            for integral in form.integrals()
            if not isinstance(
                integrand := _restricted(integral.integrand(), tested, tried), nodes.Zero
            )
        ]
        if len(ufl.algorithms.expand_derivatives(ufl.Form(integrals)).arguments()) == 2:
            yield (tested.index, tried.index), ufl.Form(integrals)


def embedded(matrix: PETSc.Mat, block: Block, space: fem.FunctionSpace) -> PETSc.Mat:
    """A block's matrix as one on the whole vector, with no entries elsewhere."""
    if not space.num_sub_spaces:
        return matrix
    comm, owned = space.mesh.comm, owned_count(space)
    tested, tried = (all_species(space)[index] for index in block)
    first = space.dofmap.index_map.local_range[0] * space.dofmap.index_map_bs
    places = np.concatenate(comm.allgather(tried.owned.astype(PETSc.IntType) + first))
    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_matrix(
        (values, places[columns], starts), shape=(len(tested.owned), comm.allreduce(owned))
    )
    ones = np.ones(len(tested.owned))
    spread = sparse.csr_matrix(
        (ones, (tested.owned, np.arange(len(ones)))), shape=(owned, len(ones))
    )
    whole = (spread @ rows).sorted_indices()
    csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    sizes = (owned, rows.shape[1])
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)


def _present(form: ufl.Form, number: int, every: list[Species]) -> list[Species]:
    """The species that may occur in the test function (number 0) or the trial function (1)."""
    found = set()
    for integral in form.integrals():
        for node in unique_post_traversal(integral.integrand()):
            if any(
                isinstance(o, nodes.Argument) and o.number() == number for o in node.ufl_operands
            ):
                index = node.ufl_operands[1][0] if isinstance(node, nodes.Indexed) else None
                if not isinstance(index, nodes.FixedIndex):
                    return every
                found.add(int(index))
    return [every[index] for index in sorted(found)]


def _restricted(integrand: Any, tested: Species, tried: Species) -> Any:
    """The integrand with every other species' test and trial function set to 0."""
    new: dict[Any, Any] = {}
    for node in unique_post_traversal(integrand):
        operands = [new[operand] for operand in node.ufl_operands]
        if isinstance(node, nodes.Argument):
            species = (tested, tried)[node.number()]
            scalar = ufl.Argument(species.space, node.number())
            new[node] = ufl.as_vector(
                [scalar if k == species.index else 0 for k in range(len(node))]
            )
        elif isinstance(node, nodes.Indexed) and isinstance(operands[0], nodes.ListTensor):
            new[node] = operands[0][operands[1].indices()]
        elif isinstance(node, nodes.Conditional) and all(
            isinstance(branch, nodes.Zero) for branch in operands[1:]
        ):
            new[node] = operands[1]
        else:
            new[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
    return new[integrand]
