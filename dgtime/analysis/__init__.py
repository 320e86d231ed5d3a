"""Tools to verify a result: exact solutions, norms, projections and convergence studies."""

from dgtime.analysis.modal import Mode

__all__ = ["Mode"]
