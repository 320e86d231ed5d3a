"""The coupled system of one interval, Σ_i B_i ⊗ A_i, on the unknowns that are not prescribed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgtime.solvers.statistics import Statistics
from dgtime.spatial.operators import Operators
from dgtime.spatial.vectors import Layout
from dgtime.temporal.legendre import Array


@dataclass(frozen=True)
class CoupledSystem:
    """`blocks[i]` acts in time on the i-th operator.

    A Jacobian has further matrices, which change from solve to solve. Each of `pairs` adds
    block ⊗ matrix, and each of `reaction` adds −(test ⊗ trial) ⊗ matrix.
    """

    operators: Operators
    fixed: np.ndarray
    blocks: Array
    reaction: Sequence[tuple[Array, Array, PETSc.Mat]] = ()
    pairs: Sequence[tuple[Array, PETSc.Mat]] = ()

    @property
    def changes(self) -> bool:
        """Whether it has matrices beyond the operators'."""
        return bool(self.reaction or self.pairs)

    def all_pairs(self) -> list[tuple[Array, PETSc.Mat]]:
        """`pairs`, and `reaction` written like them."""
        outer = [(-np.outer(test, trial), matrix) for test, trial, matrix in self.reaction]
        return [*self.pairs, *outer]

    def apply(self, rows: Array) -> Array:
        operators = self.operators
        result = np.zeros_like(rows)
        for block, item in zip(self.blocks, operators.items, strict=True):
            result += block @ operators.apply(item, rows)
        for test, trial, matrix in self.reaction:
            result -= test[:, None] * operators.layout.apply(matrix.mult, (trial @ rows)[None])
        for block, matrix in self.pairs:
            result += block @ operators.layout.apply(matrix.mult, rows)
        result[:, self.fixed] = 0
        return result


@dataclass(frozen=True)
class Goal:
    """The L2 error allowed: `tolerance` times the solution's norm, or times `scale` if larger."""

    tolerance: float
    scale: float = 0.0

    def allowed(self, norm: float) -> float:
        return self.tolerance * max(self.scale, norm)


class LinearSolver(ABC):
    """A solver for the intervals of one run, or of several with the same operators."""

    is_direct = False
    subspace: Any = None  # the Subspace that the intervals share, if there is one
    preconditioner: Any = None

    @abstractmethod
    def begin(self, longest: Array, statistics: Statistics) -> None:
        """Start another run, or go on with other units for the species."""

    @abstractmethod
    def solve(self, system: CoupledSystem, rhs: Array, guess: Array | None, goal: Goal) -> Array:
        """The solution to a checked residual, or a SolveError."""


class Shell:
    """A function on rows, as a PETSc matrix or preconditioner on their concatenation."""

    def __init__(self, layout: Layout, blocks: int, function: Callable[[Array], Array]) -> None:
        self.layout, self.blocks, self.function = layout, blocks, function

    def rows(self, vector: PETSc.Vec) -> Array:
        return vector.array_r.reshape(self.blocks, self.layout.owned)

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self.function(self.rows(source)).ravel()

    apply = mult

    def matrix(self) -> PETSc.Mat:
        sizes = (self.blocks * self.layout.owned, self.blocks * self.layout.size)
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=self.layout.comm)
        matrix.setUp()
        return matrix

    def precondition(self, ksp: PETSc.KSP) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
