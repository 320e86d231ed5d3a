"""The error that a residual of the full problem implies, from a few products with it.

For vectors ω of independent standard normal entries, the mean of (ω·e)² is ‖e‖². With y = P⁻¹ω,
y·r therefore measures P⁻¹r, and needs no solve. The products are linear in the residual, so they
follow from a subspace's coordinates, and lose no digits as the expansion of ‖r‖² would.
"""

from mpi4py import MPI

import numpy as np

from dgtime.parallel import total
from dgtime.solvers.preconditioner import Preconditioner
from dgtime.solvers.subspace import Subspace
from dgtime.spatial.operators import Operators
from dgtime.temporal.legendre import Array

# With so many random vectors, a norm comes out ten times too small once in ten million.
SAMPLES = 8
ROUGH = 1e-2  # how well an iterative solver must solve for them


class Sketch:
    """`vectors` measure M⁻¹r, which suits short steps, and P⁻¹r, which suits long ones.

    The operators must be symmetric, and none may have the sign of growth.
    """

    def __init__(
        self, operators: Operators, fixed: np.ndarray, preconditioner: Preconditioner
    ) -> None:
        self._comm = comm = operators.comm
        roots = np.sqrt(operators.weights)
        random = np.random.default_rng(comm.rank).standard_normal((SAMPLES, len(roots)))
        random[:, fixed] = 0
        random /= np.sqrt(SAMPLES)
        self.vectors = np.vstack(
            [random / roots, preconditioner.solve_in_space(random * roots, ROUGH)]
        )
        # Rows of a_i(φ, φ), for functions φ that M or P gives the size 1.
        floors = [
            0 if item.differentiates else np.abs(item.diagonal / roots**2).min(initial=np.inf)
            for item in operators.items
        ]
        modes = preconditioner.modes
        self._modes = (
            np.vstack([total(comm, floors, MPI.MIN), modes]),
            modes / (modes @ np.abs(preconditioner.weights))[:, None],
        )
        self._generation, self._images = -1, np.empty(0)

    def of_images(self, subspace: Subspace) -> Array:
        """[j, i] holds the products with the i-th matrix times the j-th basis vector."""
        forms, width = subspace.images.shape[1:]
        if self._generation != subspace.generation:
            self._generation, self._images = subspace.generation, np.empty((0, forms, 2 * SAMPLES))
        new = subspace.images[len(self._images) :]
        products = total(self._comm, new.reshape(len(new) * forms, width) @ self.vectors.T)
        self._images = np.vstack([self._images, products.reshape(len(new), forms, 2 * SAMPLES)])
        return self._images

    def error(self, blocks: Array, products: Array) -> float:
        """The L2 error, if the residual lay wholly in the mode that amplifies it most."""
        error = np.inf
        for modes, seen in zip(self._modes, np.hsplit(products, 2), strict=True):
            try:
                errors = np.linalg.solve(np.tensordot(modes, blocks, 1), seen[None])
            except np.linalg.LinAlgError:  # no storage somewhere, so M⁻¹r says nothing
                continue
            error = min(error, float(np.linalg.norm(errors, axis=(1, 2)).max()))
        return error
