"""The matrices of an equation's terms. Terms with equal forms share one."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from dgtime.errors import InputError
from dgtime.parallel import total
from dgtime.problem import Problem
from dgtime.spatial.interleaving import interleaved
from dgtime.spatial.species import Block, all_species, embedded, form_blocks
from dgtime.spatial.store import remembered
from dgtime.spatial.vectors import Layout, assemble_matrix, largest, row_norms
from dgtime.temporal.legendre import Array
from dgtime.terms import Term

PROPORTIONAL = 1e-13  # matrices whose rows are this near a common ratio differ by round-off


@dataclass(frozen=True, eq=False)
class Part:
    """A term's form between two species, on their scalar spaces. It may have a `factor` g(t)."""

    name: str
    term: Term
    block: Block
    form: ufl.Form
    factor: Any = None
    from_source: bool = False  # it was written as a source that is linear in u


@dataclass(eq=False)
class Operator:
    """A form as in `Part`, its matrix without boundary conditions, and the terms that act on it."""

    form: ufl.Form
    terms: list[Term]
    matrix: PETSc.Mat
    diagonal: Array
    symmetric: bool
    differentiates: bool
    block: Block = (0, 0)
    factor: Any = None
    from_source: bool = False
    scalar: "Operator | None" = None  # in a blocked space, the same on the species' scalar space


def plain_parts(name: str, term: Term, space: fem.FunctionSpace) -> list[Part]:
    """The parts of a term that does not vary."""
    blocks = () if term.vanishes else form_blocks(term.form, space)
    return [Part(name, term, block, form) for block, form in blocks]


class Operators:
    def __init__(self, problem: Problem, parts: Sequence[Part] | None = None) -> None:
        """The `parts` are those of the problem's terms, unless they are given."""
        self.space = space = problem.space
        self.layout = Layout(space)
        self.comm = self.layout.comm
        self.is_blocked = space.dofmap.index_map_bs > 1
        self._scalar_layout = (
            Layout(all_species(space)[0].space) if self.is_blocked else self.layout
        )
        self.dimension = space.mesh.topology.dim
        if parts is None:
            named = ((f"terms[{index}]", term) for index, term in enumerate(problem.terms))
            parts = [part for name, term in named for part in plain_parts(name, term, space)]
        self.items: list[Operator] = []
        self._scalars: list[Operator] = []  # on the species' scalar spaces
        for part in parts:
            operator = self._operator(part.form, part.block, part.factor, part.from_source)
            self._check(part, operator)
            if part.block[0] != part.block[1] and not operator.matrix.norm():
                continue
            if not operator.terms:
                self.items.append(operator)
            operator.terms.append(part.term)
        self.mass = self._mass()
        # The lumped mass: a positive quadrature rule on each species' nodes.
        self.weights = self.mass.diagonal.copy()
        row_sums = self.apply(self.mass, np.ones((1, self.layout.owned)))[0]
        for own in (species.owned for species in all_species(space)):
            volume, trace = total(self.comm, [row_sums[own].sum(), self.weights[own].sum()])
            self.weights[own] *= volume / trace

    def apply(self, operator: Operator, rows: Array) -> Array:
        return self.layout.multiply(operator.matrix, rows)

    def norms(self, rows: Array) -> Array:
        """Each row's L2 norm, with the lumped mass."""
        return row_norms(self.comm, rows, self.weights)

    def on_one_species(self) -> tuple["Operators", list[tuple[int, float]]]:
        """A blocked space's distinct matrices on its scalar space.

        Each item is a multiple of one of them, whose index and factor the list gives.
        """
        one = copy.copy(self)
        one.space, one.layout = all_species(self.space)[0].space, self._scalar_layout
        one.weights = np.ascontiguousarray(self.weights[:: self.space.num_sub_spaces])
        one.mass, one.items, multiples = self._scalar_mass, [self._scalar_mass], []
        for item in self.items:
            scalar = item.scalar or one.mass
            factors = [_ratio(scalar, known, one.layout) for known in one.items]
            if not any(factors):
                one.items.append(scalar)
            multiples.append(next(pair for pair in enumerate([*factors, 1.0]) if pair[1]))
        return one, multiples

    @property
    def dissipative(self) -> bool:
        """Whether each term is symmetric and of the sign that damps."""
        steady = all(item.symmetric and item.factor is None for item in self.items)
        return steady and not self.grows

    @property
    def grows(self) -> bool:
        """Whether a symmetric term has, or may take, the sign of growth somewhere."""
        negative = any(
            (term.coefficient * item.diagonal < 0).any()
            if item.factor is None
            else not (item.differentiates or term.acts_on_change)
            for item in self.items
            for term in item.terms
            if item.symmetric
        )
        return bool(self.comm.allreduce(negative, MPI.LOR)) or self._exchange_grows()

    def _exchange_grows(self) -> bool:
        """Whether the species feed each other faster than they decay, at their mean rates."""
        if all(tested == tried for tested, tried in (item.block for item in self.items)):
            return False
        rates = np.zeros((self.space.num_sub_spaces,) * 2)
        ones = np.ones((1, self.layout.owned))
        for item in self.items:
            if item.factor is not None and item.block[0] != item.block[1]:
                return True
            if not item.differentiates:
                size = sum(term.coefficient for term in item.terms if not term.acts_on_change)
                rates[item.block] -= size * float(total(self.comm, self.apply(item, ones).sum()))
        return bool(np.linalg.eigvals(rates).real.max() > 1e-12 * np.abs(rates).max())

    def _mass(self) -> Operator:
        """The mass matrix of all species, whose pattern holds that of every diagonal block."""
        masses = [
            self._operator(ufl.TrialFunction(s.space) * ufl.TestFunction(s.space) * ufl.dx, (k, k))
            for k, s in enumerate(all_species(self.space))
        ]
        self._scalar_mass = masses[0].scalar or masses[0]
        if len(masses) == 1:
            return masses[0]

        def summed() -> PETSc.Mat:
            if self.is_blocked:
                return interleaved(self._scalar_mass.matrix, np.eye(len(masses), dtype=bool))
            matrix = masses[0].matrix.copy()
            for mass in masses[1:]:
                matrix.axpy(1.0, mass.matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            return matrix

        matrix = remembered("mass", self.space, None, summed)
        diagonal = np.sum([mass.diagonal for mass in masses], axis=0)
        return Operator(ufl.Form([]), [], matrix, diagonal, True, False)

    def _operator(
        self, form: ufl.Form, block: Block, factor: Any = None, from_source: bool = False
    ) -> Operator:
        for item in self.items:
            alike = (item.block, item.from_source) == (block, from_source) and item.factor is factor
            if alike and _same_form(item.form, form):
                return item
        made = remembered(
            "operator", self.space, [form, block], lambda: self._assemble(form, block)
        )
        return replace(made, form=form, terms=[], factor=factor, from_source=from_source)

    def _assemble(self, form: ufl.Form, block: Block) -> Operator:
        if not self.is_blocked:
            matrix = embedded(assemble_matrix(form), block, self.space)
            return replace(_described(form, matrix, self.layout), block=block)
        scalar = next((known for known in self._scalars if _same_form(known.form, form)), None)
        if scalar is None:
            scalar = _described(form, assemble_matrix(form), self._scalar_layout)
            self._scalars.append(scalar)
        pattern = np.zeros((self.space.num_sub_spaces,) * 2, dtype=bool)
        pattern[block] = True
        return replace(
            scalar,
            matrix=interleaved(scalar.matrix, pattern),
            diagonal=np.outer(scalar.diagonal, pattern.diagonal()).ravel(),
            symmetric=scalar.symmetric and block[0] == block[1],
            block=block,
            scalar=scalar,
        )

    def _check(self, part: Part, operator: Operator) -> None:
        name, term = part.name, part.term
        size = largest(self.comm, operator.diagonal)
        if size == np.inf:
            raise InputError.about(name, "has a coefficient that is NaN or infinite on the mesh.")
        lowest = (np.sign(term.coefficient) * operator.diagonal).min(initial=0)
        negative = total(self.comm, lowest, MPI.MIN) < -1e-12 * size
        if negative and operator.symmetric and operator.differentiates and part.factor is None:
            raise InputError.about(
                name,
                "has a negative diffusion coefficient, which makes the problem ill-posed. "
                "The form of diffusion is +inner(kappa * grad(u), grad(v)) * dx, with kappa ≥ 0.",
            )


def _described(form: ufl.Form, matrix: PETSc.Mat, layout: Layout) -> Operator:
    diagonal = matrix.getDiagonal().array.copy()
    return Operator(form, [], matrix, diagonal, is_symmetric(matrix, layout), _differentiates(form))


def _probe(layout: Layout) -> Array:
    """A row with no pattern that a matrix could share."""
    return np.sin(np.arange(1.0, layout.owned + 1) ** 2 + layout.comm.rank)[None]


def _ratio(first: Operator, second: Operator, layout: Layout) -> float:
    """c if first = c · second, up to each row's round-off, and else 0."""
    if first.matrix is second.matrix:
        return 1.0
    probe = _probe(layout)
    image, other = (layout.apply(item.matrix.mult, probe)[0] for item in (first, second))
    product, square = total(layout.comm, [image @ other, other @ other])
    ratio = float(product / (square or 1))
    allowed = PROPORTIONAL * (np.abs(image) + np.abs(first.diagonal))
    return (
        0.0 if total(layout.comm, [(np.abs(image - ratio * other) > allowed).sum()])[0] else ratio
    )


def is_symmetric(matrix: PETSc.Mat, layout: Layout) -> bool:
    probe = _probe(layout)
    image = layout.apply(matrix.mult, probe)
    with np.errstate(invalid="ignore"):
        skew = image - layout.apply(matrix.multTranspose, probe)
    return largest(layout.comm, skew) <= 1e-13 * largest(layout.comm, image)


def _same_form(first: ufl.Form, second: ufl.Form) -> bool:
    return first is second or (
        first.signature() == second.signature()
        and first.coefficients() == second.coefficients()
        and first.constants() == second.constants()
        and all(
            a.subdomain_data() is b.subdomain_data()
            for a, b in zip(first.integrals(), second.integrals(), strict=True)
        )
    )


def _differentiates(form: ufl.Form) -> bool:
    return any(
        isinstance(node, ufl.classes.Derivative) and ufl.algorithms.extract_arguments(node)
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
    )
