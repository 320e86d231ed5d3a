"""Whether the orders of an equation's terms fit together.

A mode e^(st + ikx) solves S(s) + ik B(s) + k² K(s) = 0, where S, B and K sum the symbols on the
forms with no, one and two derivatives. The problem is ill-posed if Re s has no bound as k grows.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from dgtime.errors import InputError
from dgtime.temporal.symbols import Symbol, refusal
from dgtime.terms import Term

HIGH = np.array([1e9, 1e12])  # frequencies at which the leading orders rule
ANGLE_NOISE = 1e-13
SLACK = 1e-9  # orders such as 1.6 and -0.4 differ by 2 only up to rounding


def check_well_posed(terms: Sequence[Term]) -> None:
    """Refuse the terms of one scalar equation if its finest modes grow without bound."""
    terms = [term for term in terms if not term.vanishes]
    if all(not isinstance(t.order, Symbol) and 0 <= t.leading_order <= 1 for t in terms):
        return
    storage, advection, diffusion = (
        [t for t in terms if _derivatives(t.form) == n] for n in range(3)
    )
    if not storage:
        return
    for group, kind in ((storage, "storage"), (diffusion, "diffusion")):
        _check_sign(group, kind)
    a, b, k = (_leading_order(group) for group in (storage, advection, diffusion))
    if diffusion and k == -np.inf and isinstance(symbol := diffusion[0].order, Symbol):
        raise refusal(
            symbol,
            "falls faster than any power of s, as a delay exp(-s) does. With no other diffusion "
            "term, that makes the problem ill-posed.",
        )
    if diffusion and a - k > 2 + SLACK:
        raise _ill_posed(
            f"storage of order {a:g} and diffusion of order {k:g}", "differ by at most 2"
        )
    if diffusion and a - k > 2 - SLACK and _feeds_waves(storage, diffusion):
        raise _ill_posed(
            "an undamped wave and a term that feeds its shortest modes",
            "leave those modes damped, which a diffusion term of a higher order does",
        )
    if advection and not diffusion and a - b > 1 + SLACK:
        raise _ill_posed(
            f"storage of order {a:g}, advection of order {b:g} and no diffusion",
            "differ by at most 1, or there must be diffusion",
        )
    if advection and diffusion and b > (a + k) / 2 and b - k > 1 + SLACK:
        raise _ill_posed(
            f"advection of order {b:g} and diffusion of order {k:g}", "differ by at most 1"
        )


def _ill_posed(cause: str, rule: str) -> InputError:
    return InputError.about(
        "terms",
        f"has {cause}, which makes the problem ill-posed: the finer the mesh, the faster its "
        f"solution grows. The orders must {rule}.",
    )


def _check_sign(group: list[Term], kind: str) -> None:
    """The sum of the leading terms must be positive. Their sizes compare only on one form."""
    top = _leading_order(group)
    leading = [term for term in group if term.leading_order == top]
    negative = [term for term in leading if term.coefficient * term.survey.sign < 0]
    on_one_form = all(ufl.Form.equals(term.form, leading[0].form) for term in leading)
    if len(negative) == len(leading) or (on_one_form and _total(leading, HIGH)[-1].real <= 0):
        for term in negative:
            if isinstance(term.order, Symbol):
                raise refusal(
                    term.order,
                    f"makes the {kind} negative for large s, and so the problem ill-posed: it "
                    "would run backward in time. Check the signs.",
                )


def _feeds_waves(storage: list[Term], diffusion: list[Term]) -> bool:
    """A root near s = iω has Re s ≈ ω (arg(S/K) − π)/2."""
    excess = np.angle(-_total(storage, 1j * HIGH) / _total(diffusion, 1j * HIGH))
    rates = excess * HIGH
    return bool((excess > ANGLE_NOISE).all() and rates[1] > 1.1 * rates[0])


def _total(terms: list[Term], s: np.ndarray) -> np.ndarray:
    total = np.zeros(len(s), dtype=complex)
    for term in terms:
        values = term.order(s) if isinstance(term.order, Symbol) else s**term.leading_order
        total += term.coefficient * values
    return total


def _leading_order(terms: list[Term]) -> float:
    return max((term.leading_order for term in terms), default=-np.inf)


def _derivatives(form: ufl.Form) -> int:
    """How many of the test and the trial function the form differentiates."""
    differentiated = {
        argument.number()
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, ufl.classes.Derivative)
        for argument in ufl.algorithms.extract_arguments(node)
    }
    return len(differentiated)
