"""The race's exact solution in time, on the same mesh, computed without dgtime's stepper."""

import hashlib
import os
from pathlib import Path

import numpy as np

from benchmarks.report import RESULTS
from benchmarks.rivals.caputo import caputo_bdf
from benchmarks.rivals.contour import hyperbola, invert, talbot
from benchmarks.rivals.convolution import convolution_quadrature
from benchmarks.rivals.factors import Banded, Cholesky, SuperLU

CONTOUR_AGREEMENT = 5e-12
EXTRAPOLATION_AGREEMENT = 5e-10
REACTION_AGREEMENT = 2e-8
FOLDER = Path(os.environ.get("BENCHMARK_REFERENCES", RESULTS / "references"))


def reference(system, times):
    """u at the times, and the distance to a second calculation. Both are kept on disk."""
    digest = hashlib.sha256(
        repr((getattr(system, "storage", None) or system.orders, times)).encode()
    )
    loads = [system.load(t) for t in times] if system.has_source else []
    for array in (system.stiffness.data, system.initial, *loads):
        digest.update(array.tobytes())
    path = FOLDER / f"{digest.hexdigest()[:16]}.npz"
    if not path.exists():
        values, uncertainty = _method(system)(system, times)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part.npz")
        np.savez(unfinished, values=values, uncertainty=uncertainty)
        unfinished.replace(path)
    with np.load(path) as saved:
        return saved["values"], float(saved["uncertainty"])


def _method(system):
    if system.reacts:
        return by_two_extrapolations
    if system.banded:
        return by_bdf6
    return by_extrapolation if system.has_source else by_contours


def by_bdf6(system, times):
    """Drift puts poles outside the usual contours, so the column takes many steps of BDF6."""
    factors = Banded(system)
    coarse, fine = (
        np.array([caputo_bdf(system, factors, 6, [t], steps)[0] for t in times])
        for steps in (900, 1200)
    )
    return fine, _agreement(system, fine, coarse, EXTRAPOLATION_AGREEMENT)


def by_two_extrapolations(system, times):
    factors = Cholesky(system, "petsc", "nd")
    values, changes = zip(*(_extrapolate_twice(system, factors, t) for t in times), strict=True)
    return np.array(values), max(changes)


def _extrapolate_twice(system, factors, end):
    """BDF3 less its errors in τ^(1+2γ) and τ³, with the steps doubled until that settles."""
    ((_, order),), runs = system.storage, []
    for steps in 2 ** np.arange(4, 13):
        runs.append(caputo_bdf(system, factors, 3, [end], steps)[0])
        table = np.array(runs[-4:])
        for power in (1 + 2 * order, 3):
            table = table[1:] + (table[1:] - table[:-1]) / (2**power - 1)
        if len(table) == 2 and (change := system.error(*table)) <= REACTION_AGREEMENT:
            return table[1], change
    raise RuntimeError(f"BDF3 still changes by {change:.1e} at t = {end}: there is no reference.")


def _agreement(system, values, others, limit):
    distance = max(map(system.error, values, others))
    if not distance <= limit:
        raise RuntimeError(f"Two calculations differ by {distance:.1e}: there is no reference.")
    return distance


def by_contours(system, times):
    """A cotangent contour for each time, checked against one hyperbola for all."""
    factors = SuperLU(system, "nd")
    values = np.vstack([invert(system, factors, talbot(t, 10), [t]) for t in times])
    # Tuned for a shorter range than three decades, this many nodes would amplify round-off.
    others = invert(system, factors, hyperbola((*times, max(times) / 1000), 48), times)
    return values, _agreement(system, values, others, CONTOUR_AGREEMENT)


def by_extrapolation(system, times):
    factors = Cholesky(system, "petsc", "nd")
    values, changes = zip(*(extrapolate(system, factors, t) for t in times), strict=True)
    return np.array(values), max(changes)


def extrapolate(system, factors, end):
    """Richardson's extrapolation of BDF4, with the steps doubled until it settles."""
    coarse = convolution_quadrature(system, factors, 4, end, 32)
    previous = coarse
    for steps in 2 ** np.arange(6, 13):
        fine = convolution_quadrature(system, factors, 4, end, steps)
        value = fine + (fine - coarse) / 15
        change = system.error(value, previous)
        if change <= EXTRAPOLATION_AGREEMENT:
            return value, change
        coarse, previous = fine, value
    raise RuntimeError(f"BDF4 still changes by {change:.1e} at t = {end}: there is no reference.")
