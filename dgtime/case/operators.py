"""The time operator of a term: its keys in a case file, and the term that it makes of a form."""

from typing import Any

import ufl

from dgtime.case.entry import Entry, Table
from dgtime.errors import InputError
from dgtime.expressions.expression import VARIABLES, Expression
from dgtime.temporal.symbols import Symbol
from dgtime.temporal.varying_order import VaryingOrder
from dgtime.terms import Caputo, RiemannLiouville, Term, out_of_range
from dgtime.wording import listing

OPERATOR_KEYS = ("order", "symbol")


def read_operator(term: Entry, kind: str) -> Table:
    """The checked keys of a term of this kind, such as "storage"."""
    if "symbol" in term:
        term.alone("symbol", ["order"], 'Keep one: order = a is symbol = "s^a".')
        entry = term.get("symbol", None)
        symbol = entry.expression(["s"])
        if switches := symbol.switches():
            raise entry.refuse(
                f"{switches[0].symbol} of s is not analytic, as a Laplace symbol must be."
            )
        return {"symbol": symbol}
    entry = term.need("order", "order = 0.5")
    order = _order(entry)
    if order.constant is None:
        return {"order": order}
    if complaint := out_of_range(order.constant, caputo=kind == "storage"):
        raise entry.refuse(complaint)
    return {"order": order.constant}


def make_term(kind: str, term: Table, form: Any, coefficient: float = 1.0) -> Term:
    operator = Caputo if kind == "storage" else RiemannLiouville
    if "symbol" in term:
        symbol: Expression = term["symbol"]
        order: Any = Symbol(lambda s: symbol.evaluate({"s": s}), name=symbol.key)
    elif isinstance(order := term["order"], Expression):
        order = _varying(order)
    return operator(order, form, coefficient)


def _order(entry: Entry) -> Expression:
    try:
        return entry.expression(["t"])
    except InputError as error:
        try:
            others = entry.expression(VARIABLES).variables - {"t"}
        except InputError:
            raise error from None
    raise entry.refuse(
        f"must be a constant or a formula in t, and cannot depend on {listing(sorted(others))}. "
        "For an order that differs by region, give one term for each, with the coefficient 0 "
        "elsewhere."
    )


def _varying(order: Expression) -> VaryingOrder:
    def value(t: Any) -> Any:
        symbolic = isinstance(t, ufl.core.expr.Expr)
        return order.to_ufl({"t": t}) if symbolic else order.evaluate({"t": t})

    return VaryingOrder(value, order.key)
