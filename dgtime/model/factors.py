"""Moving a number out of a term's form, so that its matrix serves for all values of it."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dgtime.expressions.nodes import Number
from dgtime.loads.linearity import is_linear
from dgtime.problem import Problem

DIGITS = 14  # kept of a ratio of two numbers, so that rounding does not make it a new one


def with_factors_outside(problem: Problem) -> Problem:
    """The same problem. The coefficient D·(1 + x) becomes D times the form of 1 + x.

    So do the speed of a uniform drift, and the common factor of a coefficient's regions.
    """
    forms = {id(term.form): term.form for term in problem.terms}
    split = {key: _split(form, problem.space.mesh) for key, form in forms.items()}
    terms = []
    for term in problem.terms:
        factor, form = split[id(term.form)]
        terms.append(replace(term, form=form, coefficient=term.coefficient * factor))
    return replace(problem, terms=terms)


def _split(form: Any, mesh: Mesh) -> tuple[float, Any]:
    if not isinstance(form, ufl.Form):  # it varies in t or u
        return 1.0, form
    constants = form.constants()
    alone = [[constant] for constant in constants if is_linear(form, [constant])]
    groups = alone or ([constants] if constants and is_linear(form, constants) else [])
    factor, units = 1.0, {}
    for group in groups:
        size = max(float(np.abs(constant.value).max()) for constant in group) or 1.0
        factor *= size
        for constant in group:
            ratios = [float(f"{ratio:.{DIGITS}e}") for ratio in np.ravel(constant.value / size)]
            units[constant] = Number(mesh, np.reshape(ratios, constant.ufl_shape))
    return factor, ufl.replace(form, units) if units else form
