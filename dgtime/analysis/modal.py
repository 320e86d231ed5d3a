"""Exact solutions of the modal equation y' + λ Σ κ_i D^γ_i y = f, by Laplace inversion."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, gammaln

from dgtime.errors import InputError, SolveError

Array = NDArray[np.float64]

_DUHAMEL_TOLERANCE = 1e-13
_DUHAMEL_SPACINGS = [2.0**-level for level in range(3, 11)]


class Mode:
    """The amplitude y(t) of an eigenfunction of −Δ: y' + λ Σ κ_i D^γ_i y = f.

    With y(0) = y0 the solution is `y0 * relaxation(t) + response(t, f)`. The eigenvalue λ may be
    an array, which every method broadcasts against t. The coefficients κ_i default to 1.
    """

    def __init__(
        self, eigenvalue: ArrayLike, orders: Sequence[float], coefficients: ArrayLike = 1.0
    ) -> None:
        self._eigenvalue = _not_negative("eigenvalue", eigenvalue)
        self._orders = _not_negative("orders", orders).ravel()
        if np.any(self._orders >= 1):
            raise InputError(f"orders holds {self._orders.max():g}, but each must be below 1.")
        kappas = _not_negative("coefficients", coefficients)
        if kappas.ndim and kappas.shape != self._orders.shape:
            raise InputError(
                f"coefficients has {kappas.size} entries, but there are {self._orders.size} "
                "orders. Give one for each order, or one number for all."
            )
        self._coefficients = np.broadcast_to(kappas, self._orders.shape)

    def relaxation(self, t: ArrayLike) -> Array:
        """w(t), the solution with w(0) = 1 and f = 0: the inverse of 1/(z + λ Σ κ_i z^γ_i).

        The paper's double series for w cancels once λ t^(1 − γ) is large; the transform does not.
        """
        return self._invert(_not_negative("t", t), self._eigenvalue)[()]

    def power_response(self, t: ArrayLike, power: float = 0.0, start: float = 0.0) -> Array:
        """The solution with y(0) = 0 and f = (t − start)^power after `start`, 0 before it.

        It comes from the source's own transform, with no quadrature in t, for any power above −1.
        """
        if not -1 < power < np.inf:
            raise InputError(f"power is {power:g}, but must be above −1 for f to be integrable.")
        elapsed = np.maximum(_not_negative("t", t) - _not_negative("start", start), 0.0)
        inverse = self._invert(elapsed, self._eigenvalue, power + 1, gammaln(power + 1))
        return elapsed ** (power + 1) * inverse

    def response(
        self, t: ArrayLike, source: Callable[[Array], ArrayLike], jumps: Iterable[float] = ()
    ) -> Array:
        """Duhamel's integral ∫_0^t w(t − s) f(s) ds: the solution with y(0) = 0.

        `source` maps an array of times to f. It may be singular at 0, where it is never evaluated.
        List in `jumps` the times at which it has a jump or a kink.
        """
        cuts = np.unique(_not_negative("jumps", list(jumps)))
        pairs = np.broadcast(_not_negative("t", t), self._eigenvalue)
        values = [self._duhamel(time, eigenvalue, source, cuts) for time, eigenvalue in pairs]
        return np.reshape(values, pairs.shape)[()]

    def _invert(
        self, t: Array, eigenvalue: ArrayLike, exponent: float = 0.0, log_factor: float = 0.0
    ) -> Array:
        """e^log_factor/(2πi) ∫ e^s s^(−exponent) / (s + λ Σ κ_i t^(1 − γ_i) s^γ_i) ds.

        In s = z t one contour serves all t and λ, because every singularity lies on the negative
        axis. It is the parabola s = μ (1 + iv)² through the saddle point, so little cancels.
        """
        vertex = exponent + 1.5
        spacing = min(0.125, 0.25 / np.sqrt(vertex))
        root = 1 + 1j * np.arange(spacing / 2, np.sqrt(42 / vertex), spacing)
        nodes = vertex * root**2
        weights = np.exp(nodes - exponent * np.log(nodes) + log_factor) * root
        rates = [
            (order, kappa * np.asarray(eigenvalue) * t ** (1 - order))
            for order, kappa in zip(self._orders, self._coefficients, strict=True)
        ]
        total = np.zeros(np.broadcast(t, eigenvalue).shape)
        for node, weight in zip(nodes, weights, strict=True):
            total += (weight / (node + sum(rate * node**order for order, rate in rates))).real
        return 2 * vertex * spacing / np.pi * total

    def _duhamel(
        self, t: float, eigenvalue: float, source: Callable[[Array], ArrayLike], jumps: Array
    ) -> float:
        """Tanh-sinh quadrature between the jumps, refined until two spacings agree."""
        if t == 0:
            return 0.0
        cuts = [0.0, *jumps[(jumps > 0) & (jumps < t)], t]
        previous = np.nan
        for spacing in _DUHAMEL_SPACINGS:
            pieces = [_tanh_sinh(start, end, t, spacing) for start, end in pairwise(cuts)]
            times, lags, weights = np.concatenate(pieces, axis=1)
            terms = weights * np.asarray(source(times), dtype=float)
            if not np.all(np.isfinite(terms)):
                raise SolveError(f"source is not finite at t = {times[~np.isfinite(terms)][0]:g}.")
            value = float(terms @ self._invert(lags, eigenvalue))
            # With order 0, w is exponentially small where its rounding error is not.
            stiffness = eigenvalue * lags[:, None] ** (1 - self._orders) @ self._coefficients
            size = np.abs(terms) @ (1 / (1 + stiffness))
            if abs(value - previous) <= _DUHAMEL_TOLERANCE * size:
                return value
            previous = value
        raise SolveError(
            f"Duhamel's integral does not converge at t = {t:g}. List the source's jumps and kinks "
            "in jumps, check that it is integrable, or use power_response for a singular power."
        )


def _tanh_sinh(start: float, end: float, t: float, spacing: float) -> Array:
    """Rows of nodes s, lags t − s and weights for an integral over (start, end).

    The lags are computed from the nearer end, since t − s has no digits left where w varies most.
    """
    x = np.arange(-6.0, 4.5, spacing)
    left, right = expit(np.pi * np.sinh(x)), expit(-np.pi * np.sinh(x))
    length = end - start
    inside = max(np.nextafter(start, end), np.finfo(float).tiny), np.nextafter(end, start)
    times = np.clip(start + length * left, *inside)
    weights = length * spacing * np.pi * np.cosh(x) * left * right
    return np.array([times, (t - end) + length * right, weights])


def _not_negative(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=float)
    wrong = array[~(np.isfinite(array) & (array >= 0))]
    if wrong.size:
        raise InputError(f"{name} holds {wrong[0]:g}, but must be finite and at least 0.")
    return array
