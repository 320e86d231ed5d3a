"""The time operator of a term: its keys in a case file, and the term that it makes of a form."""

from typing import Any

from dgtime.case.entry import Entry, Table
from dgtime.terms import Caputo, RiemannLiouville, Term

OPERATOR_KEYS = ("order",)


def read_operator(term: Entry, kind: str) -> Table:
    """The checked keys of a term of this kind, such as "storage"."""
    entry = term.need("order", "order = 0.5")
    order = entry.number()
    if kind == "storage" and not 0 < order <= 1:
        raise entry.refuse("must be above 0 and at most 1.")
    if kind != "storage" and not 0 <= order < 1:
        raise entry.refuse("must be at least 0 and below 1.")
    return {"order": order}


def make_term(kind: str, term: Table, form: Any, coefficient: float = 1.0) -> Term:
    operator = Caputo if kind == "storage" else RiemannLiouville
    return operator(term["order"], form, coefficient)
