"""The race's exact solution in time, on the same mesh, computed without dgtime's stepper."""

import hashlib

import numpy as np

from benchmarks.report import RESULTS
from benchmarks.rivals.contour import hyperbola, invert, talbot
from benchmarks.rivals.convolution import convolution_quadrature
from benchmarks.rivals.factors import Cholesky, SuperLU

CONTOUR_AGREEMENT = 5e-12
EXTRAPOLATION_AGREEMENT = 5e-10


def reference(system, times):
    """u at the times, and the distance to a second calculation. Both are kept on disk."""
    digest = hashlib.sha256(repr((system.orders, times)).encode())
    loads = [system.load(t) for t in times] if system.has_source else []
    for array in (system.stiffness.data, system.initial, *loads):
        digest.update(array.tobytes())
    path = RESULTS / "references" / f"{digest.hexdigest()[:16]}.npz"
    if not path.exists():
        method = by_extrapolation if system.has_source else by_contours
        values, uncertainty = method(system, times)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part.npz")
        np.savez(unfinished, values=values, uncertainty=uncertainty)
        unfinished.replace(path)
    with np.load(path) as saved:
        return saved["values"], float(saved["uncertainty"])


def by_contours(system, times):
    """A cotangent contour for each time, checked against one hyperbola for all."""
    factors = SuperLU(system, "nd")
    values = np.vstack([invert(system, factors, talbot(t, 10), [t]) for t in times])
    # Tuned for a shorter range than three decades, this many nodes would amplify round-off.
    others = invert(system, factors, hyperbola((*times, max(times) / 1000), 48), times)
    uncertainty = max(map(system.error, values, others))
    if not uncertainty <= CONTOUR_AGREEMENT:
        raise RuntimeError(f"Two contours differ by {uncertainty:.1e}: there is no reference.")
    return values, uncertainty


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
