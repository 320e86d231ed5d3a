"""Exact solutions of Σ c_i ∂t^a_i y + λ Σ κ_i D^γ_i y = f, by Laplace inversion."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, gamma, gammaln

from dgtime.analysis import bromwich
from dgtime.errors import InputError, SolveError
from dgtime.temporal.symbols import Complex, Symbol
from dgtime.terms import checked_order

Array = NDArray[np.float64]
Order = float | Symbol

_DUHAMEL_TOLERANCE = 1e-13
_DUHAMEL_SPACINGS = [2.0**-level for level in range(3, 11)]


class Mode:
    """The amplitude y(t) of an eigenfunction of −Δ: Σ c_i ∂t^a_i y + λ Σ κ_i D^γ_i y = f.

    `orders` and `coefficients` are the γ_i and κ_i. `storage` lists the pairs (a_i, c_i), and is y'
    by default. Any order may be a `Symbol`. With y(0) = y0 and y'(0) = v0 the solution is
    `y0 * relaxation(t) + v0 * rate_response(t) + response(t, f)`. The eigenvalue λ may be an array,
    which every method broadcasts against t.
    """

    def __init__(
        self,
        eigenvalue: ArrayLike,
        orders: Sequence[Order],
        coefficients: ArrayLike = 1.0,
        *,
        storage: Sequence[tuple[Order, float]] = ((1, 1),),
    ) -> None:
        self._eigenvalue = _not_negative("eigenvalue", eigenvalue)
        listed = [_fixed("orders", order, False) for order in np.ravel(np.array(orders, object))]
        kappas = _not_negative("coefficients", coefficients)
        if kappas.ndim and kappas.shape != (len(listed),):
            raise InputError(
                f"coefficients has {kappas.size} entries, but there are {len(listed)} "
                "orders. Give one for each order, or one number for all."
            )
        self._flux = list(zip(listed, np.broadcast_to(kappas, len(listed)), strict=True))
        if np.shape(np.array(storage, object))[1:] != (2,):
            raise InputError("storage must list pairs (order, coefficient), as in [(1.5, 1)].")
        self._storage = [
            (_fixed("storage", order, True), float(_not_negative("storage", coefficient)))
            for order, coefficient in storage
        ]
        # Only then are all the singularities known to lie on the negative axis.
        self._subdiffusive = self._storage == [(1, 1)] and all(
            isinstance(order, float) and order >= 0 for order in listed
        )

    def relaxation(self, t: ArrayLike) -> Array:
        """w(t), the solution with w(0) = 1 and f = 0. For y' it inverts 1/(z + λ Σ κ_i z^γ_i).

        The paper's double series for w cancels once λ t^(1 − γ) is large; the transform does not.
        """
        t = _not_negative("t", t)
        if self._subdiffusive:
            return self._on_parabola(t, self._eigenvalue)[()]
        inverse = self._on_line(t, self._eigenvalue, lambda s: _summed(self._storage, s) / s)
        return np.where(t == 0, 1.0, inverse)[()]

    def rate_response(self, t: ArrayLike) -> Array:
        """The solution with y(0) = 0, y'(0) = 1 and f = 0. It is 0 if no order is above 1."""
        waves = [(a, c) for a, c in self._storage if isinstance(a, float) and a > 1]
        t = _not_negative("t", t)
        return self._on_line(t, self._eigenvalue, lambda s: _summed(waves, s) / s**2)[()]

    def power_response(self, t: ArrayLike, power: float = 0.0, start: float = 0.0) -> Array:
        """The solution with y(0) = 0 and f = (t − start)^power after `start`, 0 before it.

        It comes from the source's own transform, with no quadrature in t, for any power above −1.
        """
        if not -1 < power < np.inf:
            raise InputError(f"power is {power:g}, but must be above −1 for f to be integrable.")
        elapsed = np.maximum(_not_negative("t", t) - _not_negative("start", start), 0.0)
        if not self._subdiffusive:
            inverse = self._on_line(elapsed, self._eigenvalue, lambda s: s ** -(power + 1), power)
            return gamma(power + 1) * inverse[()]
        inverse = self._on_parabola(elapsed, self._eigenvalue, power + 1, gammaln(power + 1))
        return elapsed ** (power + 1) * inverse

    def response(
        self, t: ArrayLike, source: Callable[[Array], ArrayLike], jumps: Iterable[float] = ()
    ) -> Array:
        """Duhamel's integral of f with the response to an impulse: the solution with y(0) = 0.

        `source` maps an array of times to f. It may be singular at 0, where it is never evaluated.
        List in `jumps` the times at which it has a jump or a kink.
        """
        cuts = np.unique(_not_negative("jumps", list(jumps)))
        pairs = np.broadcast(_not_negative("t", t), self._eigenvalue)
        values = [self._duhamel(time, eigenvalue, source, cuts) for time, eigenvalue in pairs]
        return np.reshape(values, pairs.shape)[()]

    def _on_line(
        self, t: Array, eigenvalue: ArrayLike, load: Callable[[Complex], Any], power: float = 0.0
    ) -> Array:
        """The inverse of load(s)/(Σ c_i s^a_i + λ Σ κ_i s^γ_i), and 0 at t = 0.

        A load like t^power has its saddle point farther right, and the line follows it.
        """
        t, eigenvalues = np.broadcast_arrays(t, eigenvalue)
        result = np.zeros(t.shape)
        for time in np.unique(t[t > 0]):
            denominator = partial(self._denominator, eigenvalues[t == time])
            points, weights = bromwich.line(bromwich.band_of(denominator, time), max(power, 0))
            s = points / time
            result[t == time] = ((1 / denominator(s)) @ (weights * load(s))).real / time
        return result

    def _denominator(self, eigenvalues: Array, s: Complex) -> Complex:
        return _summed(self._storage, s) + np.outer(eigenvalues, _summed(self._flux, s))

    def _on_parabola(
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
            for order, kappa in self._flux
        ]
        total = np.zeros(np.broadcast(t, eigenvalue).shape)
        for node, weight in zip(nodes, weights, strict=True):
            total += (weight / (node + sum(rate * node**order for order, rate in rates))).real
        return 2 * vertex * spacing / np.pi * total

    def _impulse_response(self, t: Array, eigenvalue: float) -> Array:
        if self._subdiffusive:
            return self._on_parabola(t, eigenvalue)
        return self._on_line(t, eigenvalue, np.ones_like)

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
            value = float(terms @ self._impulse_response(lags, eigenvalue))
            if not self._subdiffusive:  # the impulse itself comes through a bounded symbol
                last = self._on_line(lags[-1], eigenvalue, lambda s: 1 / s)
                value += float(last * terms[-1] / weights[-1])
            # With order 0, the response is exponentially small where its rounding error is not.
            bounds = 1 / abs(lags * self._denominator(np.array([eigenvalue]), 1 / lags)[0])
            size = np.abs(terms) @ bounds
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


def _fixed(name: str, order: Any, caputo: bool) -> Any:
    if callable(order) and not isinstance(order, Symbol):
        raise InputError(
            f"{name} holds a function, but an order that depends on t has no Laplace transform. "
            "Give a function of s as dgtime.Symbol(function)."
        )
    return checked_order(name, order, caputo)


def _summed(terms: Sequence[tuple[Order, float]], s: Complex) -> Complex:
    parts = (c * (order(s) if isinstance(order, Symbol) else s**order) for order, c in terms)
    return sum(parts, np.zeros(len(s)))


def _not_negative(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=float)
    wrong = array[~(np.isfinite(array) & (array >= 0))]
    if wrong.size:
        raise InputError(f"{name} holds {wrong[0]:g}, but must be finite and at least 0.")
    return array
