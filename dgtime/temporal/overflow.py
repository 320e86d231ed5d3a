"""Complex arrays with an exponent of any size, so that sinh(z)/cosh(z) has a value for large z."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

LARGE = 40.0  # beyond it, e^(−z) is lost beside e^z


class Scaled(NDArrayOperatorsMixin):
    """digits · e^exponent. NumPy's functions work on it; one without a rule sees plain values."""

    def __init__(self, digits: Any, exponent: Any = 0.0) -> None:
        self.digits, self.exponent = digits, exponent

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.digits * np.exp(self.exponent), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and ufunc in RULES:
            return RULES[ufunc](*(x if isinstance(x, Scaled) else Scaled(x) for x in inputs))
        plain = (np.asarray(x) if isinstance(x, Scaled) else x for x in inputs)
        return Scaled(getattr(ufunc, method)(*plain))


def _sum(a: Scaled, b: Scaled) -> Scaled:
    top = np.maximum(a.exponent, b.exponent)
    return Scaled(a.digits * np.exp(a.exponent - top) + b.digits * np.exp(b.exponent - top), top)


def _power(base: Scaled, power: Scaled) -> Scaled:
    p = np.asarray(power)
    return Scaled(base.digits**p * np.exp(1j * base.exponent * p.imag), base.exponent * p.real)


def _exp(argument: Scaled) -> Scaled:
    z = np.asarray(argument)
    return Scaled(np.exp(1j * z.imag), z.real)


def _beyond(function: np.ufunc, argument: Scaled, far: Scaled, is_far: Any) -> Scaled:
    digits = np.where(is_far, far.digits, function(np.asarray(argument)))
    return Scaled(digits, np.where(is_far, far.exponent, 0.0))


def _hyperbolic(function: np.ufunc, parity: int) -> Callable[[Scaled], Scaled]:
    def rule(z: Scaled) -> Scaled:
        far = (_exp(z) + parity * _exp(-z)) / 2
        return _beyond(function, z, far, abs(np.asarray(z).real) > LARGE)

    return rule


RULES: dict[np.ufunc, Callable[..., Scaled]] = {
    np.add: _sum,
    np.subtract: lambda a, b: _sum(a, -b),
    np.negative: lambda a: Scaled(-a.digits, a.exponent),
    np.multiply: lambda a, b: Scaled(a.digits * b.digits, a.exponent + b.exponent),
    np.divide: lambda a, b: Scaled(a.digits / b.digits, a.exponent - b.exponent),
    np.power: _power,
    np.square: lambda a: a * a,
    np.sqrt: lambda a: Scaled(np.sqrt(a.digits), a.exponent / 2),
    np.log: lambda a: Scaled(np.log(a.digits) + a.exponent),
    np.exp: _exp,
    np.expm1: lambda z: _beyond(np.expm1, z, _exp(z), np.asarray(z).real > LARGE),
    np.sinh: _hyperbolic(np.sinh, -1),
    np.cosh: _hyperbolic(np.cosh, 1),
}
