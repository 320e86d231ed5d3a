"""The scalar parts of a mixed or blocked Lagrange space."""

from dolfinx import fem


def components(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Scalar views whose `dofmap.list` indexes the arrays of `space`. A scalar space is its own."""
    parts = [space.sub(index) for index in range(space.num_sub_spaces)]
    return [leaf for part in parts for leaf in components(part)] or [space]
