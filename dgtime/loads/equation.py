"""A problem's equation, sorted by how each part of it is computed.

Whatever is linear in u, and holds t at most as a factor g(t), becomes a matrix that is assembled
once. That goes for a source such as k·u as it does for a term. Whatever else holds u is assembled
at points in time, as `Reaction` does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import ufl

from dgtime.loads.linear_parts import linear_part
from dgtime.loads.positivity import SignRule
from dgtime.loads.separation import Piece, SeparatedForm, Separator, holds
from dgtime.problem import Problem, fixed_terms, symbolic_data
from dgtime.spatial.operators import Part, plain_parts
from dgtime.spatial.species import form_blocks
from dgtime.terms import RiemannLiouville, Term
from dgtime.well_posed import check_well_posed


@dataclass
class Equation:
    """Σ parts = load. In the load's reactive pieces, each of `rates` stands for its term's T u."""

    parts: list[Part] = field(default_factory=list)
    load: SeparatedForm = field(default_factory=SeparatedForm)
    rates: list[tuple[Term, ufl.Coefficient]] = field(default_factory=list)
    sign_rules: list[SignRule] = field(default_factory=list)


def sorted_equation(problem: Problem, separator: Separator) -> Equation:
    sorter, data = _Sorter(problem, separator), symbolic_data(problem)
    for index, (term, form) in enumerate(zip(problem.terms, data.forms, strict=True)):
        if not term.varies:
            sorter.equation.parts += plain_parts(f"terms[{index}]", term, problem.space)
        elif not term.vanishes and form.arguments():
            sorter.add_varying(getattr(term.form, "key", f"terms[{index}]"), term, form)
    if problem.space.num_sub_spaces:
        _check_each_species(problem)
    sorter.add_load(separator.form(data.load, data.unknown))
    return sorter.equation


def _check_each_species(problem: Problem) -> None:
    if all(isinstance(term.order, float) and 0 <= term.order <= 1 for term in problem.terms):
        return
    own: dict[int, list[Term]] = {}
    for term in fixed_terms(problem):
        for (tested, tried), form in form_blocks(term.form, problem.space):
            if tested == tried:
                own.setdefault(tested, []).append(replace(term, form=form))
    for terms in own.values():
        check_well_posed(terms)


class _Sorter:
    def __init__(self, problem: Problem, separator: Separator) -> None:
        self._space, self._separator = problem.space, separator
        self._unknown = symbolic_data(problem).unknown
        self.equation = Equation()

    def add_varying(self, name: str, term: Term, form: ufl.Form) -> None:
        equation, pieces = self.equation, self._pieces(form)
        separates = not any(
            holds(integral.integrand(), symbol)
            for _, piece in pieces
            for integral in piece.integrals()
            for symbol in (self._separator.time, self._unknown)
        )
        only_factor = pieces[0][0] if separates and len(pieces) == 1 else None
        equation.sign_rules.append(SignRule(name, term, form, only_factor))
        if separates:
            equation.parts += [
                Part(name, term, block, scalar, factor)
                for factor, piece in pieces
                for block, scalar in form_blocks(piece, self._space)
            ]
            return
        if term.is_identity:
            rate, size = self._unknown, -term.coefficient
        else:
            rate, size = ufl.Coefficient(self._space), -1.0
            equation.rates.append((term, rate))
        for factor, piece in pieces:
            trial = piece.arguments()[1]
            equation.load.reactive.append((size * factor, ufl.replace(piece, {trial: rate})))

    def add_load(self, given: SeparatedForm) -> None:
        load = self.equation.load
        load.fixed, load.moving = list(given.fixed), given.moving
        for factor, form in given.reactive:
            linear, constant, others = [], [], []
            for integral in form.integrals():
                integrand = integral.integrand()
                slope = linear_part(integrand, self._unknown)
                if slope is None or holds(integrand, self._separator.time):
                    others.append(integral)
                    continue
                linear.append(integral.reconstruct(slope))
                at_zero = ufl.replace(integrand, {self._unknown: ufl.zero(self._unknown.ufl_shape)})
                if not isinstance(at_zero, ufl.classes.Zero):
                    constant.append(integral.reconstruct(at_zero))
            if linear:
                self.equation.parts += self._linear_source(factor, ufl.Form(linear))
            if constant:
                load.fixed.append((factor, ufl.Form(constant)))
            if others:
                load.reactive.append((factor, ufl.Form(others)))

    def _linear_source(self, factor: Any, form: ufl.Form) -> Iterator[Part]:
        """Numbers are kept out of the forms, so that other rates need no other matrices."""
        for block, scalar in form_blocks(form, self._space):
            for number, rest in self._pieces(scalar):
                whole = factor * number
                if holds(whole, self._separator.time):
                    yield Part("source", RiemannLiouville(0, rest, -1.0), block, rest, whole, True)
                elif size := self._separator.functions.constant(whole):
                    yield Part("source", RiemannLiouville(0, rest, -size), block, rest, None, True)

    def _pieces(self, form: ufl.Form) -> list[Piece]:
        """The form as Σ g(t)·form, with one form for each g."""
        integrals: dict[Any, list[ufl.Integral]] = {}
        for integral in form.integrals():
            for factor, rest in self._separator.expression(integral.integrand()):
                integrals.setdefault(factor, []).append(integral.reconstruct(rest))
        return [(factor, ufl.Form(group)) for factor, group in integrals.items()]
