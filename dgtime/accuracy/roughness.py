"""Where a run's mesh is too coarse, read from the solution's modes in each cell.

This only steers the refinement. No stated error rests on it.
"""

from collections.abc import Sequence
from math import comb

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dgtime.meshes.simplices import Simplices
from dgtime.parallel import total
from dgtime.spatial.components import components
from dgtime.stepping.step import Step

FAINTEST = 1e-8  # of u's largest value: a probe that sees less is not refined for
SLOWEST_GAIN = 1.5  # the powers of two by which halving a cell cuts its share, at a singularity
MOST_HALVINGS = {1: 4, 2: 2, 3: 1}  # of one cell at a time, by dimension
SMALLEST = 1e-10  # a cell's size over its coordinates' size, below which round-off takes over


class Roughness:
    """For each species and cell: the largest that u and its two highest modes have been."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._u, self._species = fem.Function(space), components(space)
        topology = space.mesh.topology
        self._cells = topology.index_map(topology.dim).size_local
        self._sizes = np.zeros((len(self._species), 3, self._cells))

    def watch(self, step: Step, t: float, weight: float) -> None:
        values, dimension = step(t, self._u).x.array, self._u.function_space.mesh.topology.dim
        for sizes, species in zip(self._sizes, self._species, strict=True):
            element = species.element.basix_element
            nodal = values[species.dofmap.list[: self._cells]]
            modes = abs(nodal @ element.coefficient_matrix)
            lower, middle = (comb(element.degree - k + dimension, dimension) for k in (2, 1))
            parts = abs(nodal), weight * modes[:, lower:middle], weight * modes[:, middle:]
            np.maximum(sizes, [part.max(axis=1, initial=0) for part in parts], out=sizes)

    def largest(self) -> np.ndarray:
        """Each species' largest magnitude."""
        comm = self._u.function_space.mesh.comm
        return total(comm, self._sizes[:, 0].max(axis=1, initial=0), MPI.MAX)

    def by_parent(self, parents: np.ndarray) -> np.ndarray:
        """On all ranks, for the cells from which the mesh's were cut, relative to `largest`."""
        mesh = self._u.function_space.mesh
        result = np.zeros((parents.max() + 1, *self._sizes.shape[:2]))
        own = np.asarray(mesh.topology.original_cell_index)[: self._cells]
        np.maximum.at(result, parents[own], self._sizes.transpose(2, 0, 1))
        result = total(mesh.comm, result, MPI.MAX).transpose(1, 2, 0)
        return result / np.maximum(self.largest(), 1e-300)[:, None, None]


def bisections(
    mesh: Simplices,
    roughness: np.ndarray,
    degree: int,
    probes: Sequence[Sequence[float]],
    sources: Sequence[Sequence[float]],
    growth: float,
) -> np.ndarray:
    """How often to split each cell, so that their number grows by this factor, the worst first."""
    shares, gains = _shares(mesh, roughness, degree, probes, sources)
    reach = abs(mesh.points[mesh.cells]).max(axis=(1, 2))
    divisible = mesh.sizes > SMALLEST * np.maximum(reach, 1e-4 * reach.max())
    most = divisible * mesh.dimension * MOST_HALVINGS[mesh.dimension]
    excess = np.log2(np.maximum(shares / max(shares.max(), 1e-300), 1e-30))

    def splits(level: float) -> np.ndarray:
        return np.clip(np.ceil(mesh.dimension * (excess - level) / gains), 0, most).astype(int)

    low, high = -120.0, 0.0
    for _ in range(30):
        middle = (low + high) / 2
        enough = np.mean(2.0 ** splits(middle)) >= growth
        low, high = (middle, high) if enough else (low, middle)
    return splits(low)


def _shares(
    mesh: Simplices,
    roughness: np.ndarray,
    degree: int,
    probes: Sequence[Sequence[float]],
    sources: Sequence[Sequence[float]],
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's share of the observables' errors, and the powers of two that halving it gains.

    A share is u's local error times that of the observable's Green's function. That function is
    taken to be rough where u is, as at corners and walls, but at probes in place of point sources.
    """
    dimension, sizes = mesh.dimension, mesh.sizes
    middles = mesh.place(np.full((1, dimension + 1), 1 / (dimension + 1)))[:, 0]
    small = sizes / np.ptp(mesh.points, axis=0).max()
    size, below, top = roughness.transpose(1, 0, 2)
    decay = np.clip(top / np.maximum(below, 1e-300), 1e-3, 1)
    error = top * np.sqrt(decay)  # between the last mode and a bold guess of the next
    alike = error * small ** max(dimension - 2, 0)
    for source in sources:
        distance = np.linalg.norm(middles - source, axis=1)
        alike = alike * (distance / (distance + 4 * sizes)) ** (degree + 1)
    green = alike + small ** (degree + 1 + max(dimension - 2, 0))
    for probe in probes:
        distance = np.linalg.norm(middles - probe, axis=1)
        seen = np.maximum(size[:, [distance.argmin()]], FAINTEST)
        green = green + (sizes / (sizes + 3 * distance)) ** (degree + 1) / np.maximum(size, seen)
    shares = error * green
    worst = decay[shares.argmax(axis=0), np.arange(len(sizes))]
    return shares.max(axis=0), np.clip(-2 * np.log2(worst), SLOWEST_GAIN, 2 * degree)
