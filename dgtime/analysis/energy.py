"""The fractional seminorm in which the paper's theorems are stated."""

import math
from collections.abc import Iterable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

from dgtime.analysis.norms import space_of
from dgtime.errors import InputError
from dgtime.spatial.vectors import Layout, assemble_matrix
from dgtime.stepping.step import Step
from dgtime.temporal.history import History
from dgtime.temporal.kernels import PowerKernel

KERNEL_TOLERANCE = 1e-14


def fractional_seminorm(steps: Iterable[Step], smoothness: float) -> float:
    """|v| in H^smoothness(0, t; H¹₀), where t is the end of the last step.

    With γ = 2 · smoothness, it follows from ⟨D^γ ∇v, ∇v⟩ = cos(γπ/2) |v|². Steps jump, so it is
    finite only for a smoothness below 1/2.
    """
    if not 0 <= smoothness < 0.5:
        raise InputError(
            f"smoothness is {smoothness}, but must be at least 0 and below 1/2. "
            "For a derivative of order γ it is γ/2."
        )
    space, steps = space_of(steps)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = assemble_matrix(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    layout, kernel = Layout(space), PowerKernel(2 * smoothness)
    history = History(layout.owned, KERNEL_TOLERANCE)
    energy = 0.0
    for step in steps:
        derivative = kernel.own_block(step.length, step.degree) @ step.coefficients
        derivative += history.memory([[(1.0, kernel)]], step.length, step.degree)[0]
        energy += float(np.vdot(derivative, layout.apply(stiffness.mult, step.coefficients)))
        history.push(step.length, step.coefficients)
    return math.sqrt(abs(layout.comm.allreduce(energy)) / math.cos(math.pi * smoothness))
