"""The scheme in the coordinates of a subspace that earlier runs have found."""

from dgtime.stepping.scheme import Scheme


def cheapest(scheme: Scheme) -> Scheme:
    return scheme
