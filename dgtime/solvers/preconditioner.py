"""C ⊗ P ≈ Σ_i B_i ⊗ A_i, with one matrix P = Σ p_i A_i in space that serves many intervals.

Each B_i is roughly a scale s_i times one matrix C. P is kept while it preconditions Σ s_i A_i
well, which the Rayleigh quotients of a few sample functions tell.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from dgtime.errors import StepFailure
from dgtime.parallel import total
from dgtime.solvers.estimator import ErrorEstimate, Estimator
from dgtime.solvers.quotients import Quotients, Samples
from dgtime.solvers.statistics import Statistics
from dgtime.spatial.operators import Operator, Operators, is_symmetric
from dgtime.spatial.solvers import SpatialSolver
from dgtime.temporal.legendre import Array, squared_norms

Pairs = Sequence[tuple[Array, PETSc.Mat]]

SAME_BLOCKS = 0.01  # C is an approximation anyway, so it serves blocks this near its own
# How far a new P may lean from the present step to the longest, on a logarithmic scale.
LOOK_AHEAD = np.linspace(0.6, 0, 25)
HEADROOM = 0.8  # a new P's condition number is at most the limit to this power
NEGLIGIBLE = 1.5  # further matrices stay out of P if they change no quotient by this factor


class Preconditioner:
    def __init__(
        self,
        operators: Operators,
        fixed: np.ndarray,
        options: Mapping[str, Any],
        longest_blocks: Array,
        statistics: Statistics,
    ) -> None:
        self._operators, self._fixed, self._options = operators, fixed, options
        self._solver: SpatialSolver
        self._samples = Samples(operators, fixed)
        self._is_symmetric = np.array([item.symmetric for item in operators.items])
        self._structure: tuple[bool, ...] = ()
        self.weights = np.empty(0)  # the p_i, or none until P is built
        self._further: list[PETSc.Mat] = []  # what P holds of a Jacobian
        self.begin(longest_blocks, statistics)

    def begin(self, longest_blocks: Array, statistics: Statistics) -> None:
        """Start a run. P is kept, unless it holds exchange, whose units may have changed."""
        self._statistics, self._fitted_to = statistics, np.empty(0)
        self._ahead = np.abs(_scales(longest_blocks))
        if self._structure:
            self._solver.tally = statistics
        if self.weights.size and self.weights[self._samples.exchanges].any():
            self.weights = np.empty(0)

    @property
    def modes(self) -> Array:
        """A row of |a_i(φ, φ)|/‖φ‖² for each sample function φ."""
        table = self._samples.quotients.table
        return table[table @ np.abs(self.weights) > 0]

    def prepare(
        self, blocks: Array, limit: float, aim: float | None = None, pairs: Pairs = ()
    ) -> bool:
        """Fit C to these blocks, and tell whether P was rebuilt.

        It is, to a condition number within `aim`, if its present one is above `limit`.
        """
        if not pairs and self._fits(blocks) and self._condition <= limit:
            return False
        scales, self._fitted_to = _scales(blocks), np.empty(0)
        stale = not self.weights.size or self._has_turned(scales)
        if not stale:
            quotients, now, held = self._compare(scales, pairs)
            stale = not quotients.condition(now, held) <= limit
        if stale:
            self._rebuild(scales, pairs, (aim or limit) ** HEADROOM)
            quotients, now, held = self._compare(scales, pairs)
        # Drift enters each sample with the sign of decay, and growth with its own.
        signs = np.where(self._is_symmetric, 0, np.sign(scales))
        table = quotients.signed.copy()
        drift = np.flatnonzero(signs)
        table[:, drift] = quotients.table[:, drift] * signs[drift]
        unused = [np.zeros_like(blocks[0])] * len(self._further)
        every = np.array([*blocks, *unused, *(block for block, _ in pairs)])
        self._fit(every, table, quotients.table @ now, quotients.ratios(now, held))
        if not pairs:
            self._fitted_to = blocks
        return stale

    def apply(self, rows: Array) -> Array:
        return self._solver.precondition(self._inverse @ rows)

    def solve_in_space(self, rows: Array, tolerance: float) -> Array:
        """P⁻¹ of each row."""
        return self._solver.solve(rows, tolerance)

    def estimate(self, residual: Array, norm: float, allowed: float) -> ErrorEstimate:
        """The error that the residual implies, for a solution of this norm."""
        unknowns = self._inverse @ residual
        margin = self._condition**0.5
        return self._estimator.estimate(unknowns, margin, self._skeel_condition * norm, allowed)

    def _fits(self, blocks: Array) -> bool:
        old = self._fitted_to
        same = blocks.shape == old.shape and (abs(blocks - old) <= SAME_BLOCKS * abs(old)).all()
        return bool(same)

    def _has_turned(self, scales: Array) -> bool:
        """Whether drift or exchange now has the other sign than in P."""
        return bool((self.weights * scales)[~self._is_symmetric].min(initial=0) < 0)

    def _definite(self, scales: Array) -> Array:
        """The scales by which the moduli of the quotients add up. Exchange keeps its sign."""
        return np.where(self._samples.exchanges, scales, np.abs(scales))

    def _compare(self, scales: Array, pairs: Pairs) -> tuple[Quotients, Array, Array]:
        """The quotients of all matrices, with the interval's scales for them and P's weights."""
        now, held = self._definite(scales), self._definite(self.weights)
        if not (pairs or self._further):
            return self._samples.quotients, now, held
        count = len(self._further)
        now = np.concatenate([now, np.zeros(count), [_mean_eigenvalue(b) for b, _ in pairs]])
        held = np.concatenate([held, np.ones(count), np.zeros(len(pairs))])
        matrices = [*self._further, *(matrix for _, matrix in pairs)]
        return self._samples.with_further(matrices, now, held), now, held

    def _fit(self, blocks: Array, table: Array, sums: Array, ratios: Array) -> None:
        """C is the mean of the exact ones for the two extreme samples, scaled to their middle."""
        sound = np.isfinite(ratios) & (ratios > 0)
        own = np.flatnonzero(sound[: len(table)])
        if not own.size:
            raise StepFailure("the coupled system is singular")
        lowest, highest = ratios[sound].min(), ratios[sound].max()
        extremes = own[[ratios[own].argmin(), ratios[own].argmax()]]
        shares = (table[extremes] / np.abs(sums[extremes, None])).mean(axis=0)
        fitted = np.tensordot(shares * np.sqrt(lowest) * np.sqrt(highest), blocks, 1)
        try:
            self._inverse = np.linalg.inv(fitted)
        except np.linalg.LinAlgError:
            raise StepFailure("the coupled system is singular") from None
        self._condition = float(highest / lowest)
        self._skeel_condition = float((np.abs(self._inverse) @ np.abs(fitted)).max())

    def _rebuild(self, scales: Array, pairs: Pairs, limit: float) -> None:
        operators = self._operators
        self._further, self.weights = [], scales
        quotients, now, held = self._compare(scales, pairs)
        if pairs and not quotients.condition(now, held) <= NEGLIGIBLE:
            weights, unit = held[: len(scales)], _least(quotients.table @ now)
            further = [(s / unit, m) for s, (_, m) in zip(now[len(scales) :], pairs, strict=True)]
            self._further = [_sum(pairs[0][1], further)]
        else:
            weights = self._looking_ahead(self._definite(scales), limit)
            unit = _least(self._samples.quotients.table @ weights)
        self.weights = np.empty(0)  # in case the factor fails
        weights = np.abs(weights) * np.where(self._is_symmetric, 1, np.sign(scales)) / unit
        used = [(w, item) for w, item in zip(weights, operators.items, strict=True) if w]
        terms = [_damping(weight, item, operators) for weight, item in used]
        terms += [(1.0, extra) for extra in self._further]
        joined = bool(self._further or weights[self._samples.exchanges].any())
        across_facets = any(item.form.integrals_by_type("interior_facet") for _, item in used)
        within = operators.is_blocked and not (joined or across_facets)
        matrix = _sum(operators.mass.matrix, terms, within)
        symmetric = all(item.symmetric for _, item in used)
        symmetric &= all(is_symmetric(extra, operators.layout) for extra in self._further)
        structure = (symmetric, bool(self._further), *(weights != 0))
        if structure != self._structure:
            pieces = 1 if joined else len(self._samples.parts)
            self._solver = SpatialSolver(
                operators.layout, operators.dimension, self._fixed, symmetric, self._options, pieces
            )
            self._solver.tally = self._statistics
        diagonal, self._structure = matrix.getDiagonal().array, ()
        self._solver.set_matrix(matrix)
        self._statistics.factorisations += 1
        self._estimator = Estimator(operators, self._fixed, self._solver, diagonal)
        self._samples.take_smooth(self._estimator.smooth)
        self._structure, self.weights = structure, weights

    def _looking_ahead(self, scales: Array, limit: float) -> Array:
        """Weights between these and the longest step's, so that P lasts while the steps grow.

        Mild exchange is left out, since separate species factorise several times sooner.
        """
        quotients, exchanges = self._samples.quotients, self._samples.exchanges
        ahead = np.where(self._ahead == 0, np.abs(scales), self._ahead)
        longest = np.sign(scales) * ahead
        apart = quotients.condition(longest, longest * ~exchanges) <= limit
        kept = np.sign(scales) * ~(exchanges & apart)
        for share in LOOK_AHEAD:
            weights = kept * np.abs(scales) ** (1 - share) * ahead**share
            if quotients.condition(scales, weights) <= limit:
                return weights
        return scales


def _mean_eigenvalue(blocks: Array) -> Array:
    """Of each time operator, as a matrix on orthonormal polynomials. It is linear in the block."""
    count = blocks.shape[-1]
    return np.einsum("...ll,l->...", blocks, 1 / squared_norms(count - 1)) / count


def _scales(blocks: Array) -> Array:
    """s_i: the mean eigenvalue, unless it cancels to far below their geometric mean."""
    count = blocks.shape[-1]
    means = _mean_eigenvalue(blocks)
    logarithms = np.linalg.slogdet(blocks / squared_norms(count - 1))[1]
    return np.copysign(np.maximum(np.abs(means), np.exp(logarithms / count) / 2), means)


def _least(sums: Array) -> float:
    return float(np.abs(sums[sums != 0]).min()) if sums.any() else 1.0


def _damping(weight: float, item: Operator, operators: Operators) -> tuple[float, PETSc.Mat]:
    """A term of P, with growth turned into decay so that P is definite."""
    if not item.symmetric:
        return weight, item.matrix
    negative, positive = total(operators.comm, [(s * item.diagonal > 0).any() for s in (-1, 1)])
    if not (negative and positive):
        return -weight if negative else weight, item.matrix
    lumped = item.matrix.duplicate()
    operators.layout.scratch.array_w[:] = np.abs(item.diagonal)
    lumped.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)
    lumped.setDiagonal(operators.layout.scratch)
    return weight, lumped


def _sum(like: PETSc.Mat, terms: list[tuple[float, PETSc.Mat]], within: bool = False) -> PETSc.Mat:
    """Σ weight · matrix. Terms add faster if they have the pattern of `like`, or lie `within`."""
    result = like.duplicate()
    structure, scope = PETSc.Mat.Structure, PETSc.Mat.InfoType.GLOBAL_SUM
    other = structure.SUBSET_NONZERO_PATTERN if within else structure.DIFFERENT_NONZERO_PATTERN
    for weight, term in terms:
        entries, room = (matrix.getInfo(scope)["nz_used"] for matrix in (term, result))
        result.axpy(weight, term, structure.SAME_NONZERO_PATTERN if entries == room else other)
    return result
