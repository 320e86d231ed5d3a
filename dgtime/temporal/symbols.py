"""A time operator given by its Laplace symbol, and what can be read from the symbol's values."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgtime.errors import InputError
from dgtime.temporal.legendre import Array
from dgtime.temporal.overflow import Scaled

Complex = NDArray[Any]

# Where a symbol is surveyed: wide enough for any unit of time, and off the round numbers,
# at which a formula may be 0/0.
SURVEY = 1.0371 * 10 ** np.arange(-30.0, 40.0, 0.5)
NUDGE = 1e-4  # a fourth difference over steps this short shows only rounding
TRUSTED = 1e-8  # values with a larger relative rounding error do not count in the survey
STEEPEST = 8  # a symbol that is steeper than this power of s is taken to be exponential
# Circles in log s, one apart, that cover |arg s| < 62°. Farther out, the fit finds a singularity.
RADIUS, CIRCLE_POINTS = 1.2, 128


@dataclass(frozen=True, eq=False)
class Symbol:
    """A time operator by its Laplace symbol S(s), to be given in place of a term's order.

    `function` maps an array of complex s with Re s ≥ 0 to S(s). `Caputo(Symbol(S), form)` is
    S(s) (û − u0/s), and `RiemannLiouville(Symbol(S), form)` is S(s) û. Messages use the `name`.
    """

    function: Callable[[Complex], Any]
    name: str = field(default="symbol", kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise refusal(self, "must be a function of s, such as lambda s: (s + 1) ** 0.5.")

    def __call__(self, s: Any) -> Complex:
        """S(s), also where a part of the formula overflows. It is NaN where there is no value."""
        s = np.asarray(s, dtype=complex)
        with np.errstate(all="ignore"):
            try:
                values = np.array(np.broadcast_to(self.function(s.copy()), s.shape), dtype=complex)
            except (TypeError, ValueError, ArithmeticError) as error:
                raise refusal(
                    self,
                    f"failed when called with an array of complex s ({error}). "
                    "Write it with NumPy's functions, such as np.sqrt and np.tanh.",
                ) from error
            # An overflow leaves inf or NaN, or 0 if it is in a denominator.
            if (lost := ~np.isfinite(values) | (values == 0)).any():
                with suppress(TypeError, ValueError, AttributeError):
                    values[lost] = np.asarray(self.function(Scaled(s[lost])))  # type: ignore[arg-type]
        return values


def refusal(symbol: Symbol, reason: str) -> InputError:
    return InputError.about(symbol.name, reason)


def rounding(symbol: Symbol, s: Complex) -> Array:
    """The size of the rounding error in each S(s), which grows where the formula cancels."""
    values = symbol(np.outer(s, 1 + NUDGE * np.arange(-2, 3)).ravel()).reshape(-1, 5)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(values @ [1, -4, 6, -4, 1]) / 8


def envelope(moduli: Array, sizes: Array) -> Array:
    """The least bound on these sizes that changes no faster than |s| or 1/|s|, as decays do."""
    moduli = moduli / moduli[0]
    from_below = np.maximum.accumulate(sizes * moduli) / moduli
    from_above = np.maximum.accumulate((sizes / moduli)[::-1])[::-1] * moduli
    bound = np.maximum(from_below, from_above)
    return bound if bound.all() else np.ones(len(sizes))


def check_analytic(symbol: Symbol, lowest: float, highest: float) -> None:
    """Refuse a singularity in the right half-plane. However weak, it grows to spoil the solution.

    On a circle, an analytic function has no Fourier modes below 0. The middle ones show its noise.
    """
    centres = np.arange(np.log(lowest), np.log(highest))
    angles = 2 * np.pi * (np.arange(CIRCLE_POINTS) + 0.5) / CIRCLE_POINTS
    s = np.outer(np.exp(centres), np.exp(RADIUS * np.exp(1j * angles)))
    values = symbol(s.ravel()).reshape(s.shape)
    values[~np.isfinite(values).all(axis=1)] = 0  # the fit refuses these, if it needs them
    modes = np.abs(np.fft.fft(values)) / CIRCLE_POINTS
    noise = modes[:, CIRCLE_POINTS // 2 - 8 : CIRCLE_POINTS // 2 + 8].max(axis=1)
    sizes = envelope(np.exp(centres), np.abs(values).max(axis=1))
    singular = modes[:, -2:].max(axis=1) > 1e3 * (noise + 1e-16 * sizes)
    # Where a formula has lost all its digits it is a staircase, which is not analytic either.
    noisy = rounding(symbol, np.exp(centres) + 0j) > 1e-6 * sizes
    singular[1:] &= ~np.logical_or.accumulate(noisy[:-1] & noisy[1:])
    if singular.any():
        place = np.exp(centres[singular][:3].mean())
        raise refusal(
            symbol,
            f"has a singularity in the right half-plane near |s| = {place:.0e}, or is not analytic "
            "there. Its memory would grow with the lag. Check the signs in it.",
        )


@dataclass(frozen=True)
class Survey:
    """A symbol as seen along the real and imaginary axes."""

    growth: float  # p, if S is like ±s^p for large s
    sign: float  # of that ±
    phases: tuple[float, float]  # the range of arg S(iω), in units of π/2


def survey(symbol: Symbol) -> Survey:
    s, values = _trusted(symbol, SURVEY + 0j)
    if len(s) < 2:
        if not np.nan_to_num(symbol(SURVEY), nan=1).any():
            return Survey(-np.inf, 0.0, (0.0, 0.0))
        raise refusal(symbol, "has no finite value for s > 0. Look for a division by zero.")
    if (complex_valued := abs(values.imag) > TRUSTED * abs(values)).any():
        raise refusal(
            symbol,
            f"is not real at s = {s[complex_valued][-1].real:.2g}, so it has a singularity in the "
            "right half-plane. Look for a root or logarithm of a negative number.",
        )
    growth = np.diff(np.log(abs(values[-2:])))[0] / np.log(s[-1].real / s[-2].real)
    phases = np.unwrap(np.angle(_trusted(symbol, 1j * SURVEY)[1])) * 2 / np.pi
    if (values.real < 0).any() or not phases.size:
        phases = np.array([-2.0, 2.0])
    span = round(float(phases.min()), 6), round(float(phases.max()), 6)
    growth = growth if abs(growth) < STEEPEST else growth * np.inf
    return Survey(round(float(growth), 6), float(np.sign(values[-1].real)), span)


def _trusted(symbol: Symbol, s: Complex) -> tuple[Complex, Complex]:
    """The points at which S has its digits, with the values there."""
    values = symbol(s)
    sound = np.isfinite(values) & (rounding(symbol, s) < TRUSTED * abs(values))
    # Rounding can vanish by chance, but hardly at two points in a row.
    sound &= np.r_[True, sound[:-1]] & np.r_[sound[1:], True]
    return s[sound], values[sound]
