"""The product of a small matrix with long rows, which is most of a step's work."""

import numpy as np

from dgtime.temporal.legendre import Array


def combine(weights: Array, rows: Array) -> Array:
    """weights @ rows. For two results, BLAS takes three times as long as for each alone."""
    if len(weights) > 2:
        return weights @ rows
    result = np.empty((len(weights), rows.shape[1]))
    for mix, out in zip(weights, result, strict=True):
        np.matmul(mix, rows, out=out)
    return result
