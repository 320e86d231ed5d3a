"""Ordinary differential equations, as problems whose solution is constant in space."""

from dgtime import Caputo, Problem, RiemannLiouville
from spaces import distance, forms, interval


def uniform(source=None, initial=0.0, order=0.5, rate=1.0, reaction=None):
    """y' + rate · D^order y = source, as a problem whose solution is constant in space."""
    space = interval()
    mass, stiffness = forms(space)
    terms = [Caputo(1, mass), RiemannLiouville(order, mass, rate), RiemannLiouville(0, stiffness)]
    return Problem(space, terms, initial, source, reaction=reaction, dirichlet=[])


def error(solution, t, exact):
    return distance(solution(t), lambda x: exact + 0 * x[0])
