"""The matrices of an equation's terms. Terms with equal forms share one."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from dgtime.errors import InputError
from dgtime.parallel import total
from dgtime.problem import Problem
from dgtime.spatial.store import remembered
from dgtime.spatial.vectors import Layout, assemble_matrix, largest, row_norms
from dgtime.temporal.legendre import Array
from dgtime.terms import Term


@dataclass(eq=False)
class Operator:
    """A bilinear form, its matrix without boundary conditions, and the terms that act on it."""

    form: ufl.Form
    terms: list[Term]
    matrix: PETSc.Mat
    diagonal: Array
    symmetric: bool
    differentiates: bool


class Operators:
    def __init__(self, problem: Problem) -> None:
        self.space = problem.space
        self.layout = Layout(problem.space)
        self.comm = self.layout.comm
        self.dimension = problem.space.mesh.topology.dim
        self.items: list[Operator] = []
        for index, term in enumerate(problem.terms):
            if not term.vanishes:
                operator = self._find(term.form) or self._assemble(term.form)
                self._check(f"terms[{index}]", term, operator)
                if not operator.terms:
                    self.items.append(operator)
                operator.terms.append(term)
        mass_form = ufl.TrialFunction(problem.space) * ufl.TestFunction(problem.space) * ufl.dx
        self.mass = self._find(mass_form) or self._assemble(mass_form)
        ones = np.ones((1, self.layout.owned))
        volume, trace = total(
            self.comm, [self.apply(self.mass, ones).sum(), self.mass.diagonal.sum()]
        )
        # The lumped mass: a positive quadrature rule on the nodes.
        self.weights = self.mass.diagonal * (volume / trace)

    def apply(self, operator: Operator, rows: Array) -> Array:
        return self.layout.apply(operator.matrix.mult, rows)

    def norms(self, rows: Array) -> Array:
        """Each row's L2 norm, with the lumped mass."""
        return row_norms(self.comm, rows, self.weights)

    @property
    def dissipative(self) -> bool:
        """Whether each term is symmetric and of the sign that damps."""
        return all(item.symmetric for item in self.items) and not self.grows

    @property
    def grows(self) -> bool:
        """Whether a symmetric term has the sign of growth somewhere."""
        negative = any(
            (term.coefficient * item.diagonal < 0).any()
            for item in self.items
            for term in item.terms
            if item.symmetric
        )
        return bool(self.comm.allreduce(negative, MPI.LOR))

    def _find(self, form: ufl.Form) -> Operator | None:
        return next((item for item in self.items if _same_form(item.form, form)), None)

    def _assemble(self, form: ufl.Form) -> Operator:
        made = remembered("operator", self.space, form, lambda: self._assemble_anew(form))
        return replace(made, form=form, terms=[])

    def _assemble_anew(self, form: ufl.Form) -> Operator:
        matrix = assemble_matrix(form)
        symmetric = is_symmetric(matrix, self.layout)
        diagonal = matrix.getDiagonal().array.copy()
        return Operator(form, [], matrix, diagonal, symmetric, _differentiates(form))

    def _check(self, name: str, term: Term, operator: Operator) -> None:
        size = largest(self.comm, operator.diagonal)
        if size == np.inf:
            raise InputError.about(name, "has a coefficient that is NaN or infinite on the mesh.")
        lowest = (np.sign(term.coefficient) * operator.diagonal).min(initial=0)
        negative = total(self.comm, lowest, MPI.MIN) < -1e-12 * size
        if negative and operator.symmetric and operator.differentiates:
            raise InputError.about(
                name,
                "has a negative diffusion coefficient, which makes the problem ill-posed. "
                "The form of diffusion is +inner(kappa * grad(u), grad(v)) * dx, with kappa ≥ 0.",
            )


def is_symmetric(matrix: PETSc.Mat, layout: Layout) -> bool:
    probe = np.sin(np.arange(1.0, layout.owned + 1) ** 2 + layout.comm.rank)[None]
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
