"""Fields as UFL on a domain, and the quadrature that integrates them."""

from collections.abc import Iterator, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dgtime import compat
from dgtime.case.field import REST, ROUND_OFF, Field, evaluate, least_values, sign_rule
from dgtime.case.symmetry import Symmetry
from dgtime.errors import InputError
from dgtime.expressions.nodes import Number
from dgtime.meshes.domain import Domain, all_cells
from dgtime.parallel import together
from dgtime.spatial.species import all_species
from dgtime.spatial.store import remembered
from dgtime.wording import listing, show, show_point, subkey, suggestion

# By dimension: how far beyond the mass matrix's rule data that are no polynomial are integrated.
EXTRA_DEGREE = {1: 12, 2: 6, 3: 4}
CELLS_SAMPLED_AT_ONCE = 20_000


class Forms:
    """The function space of a case, and its data as UFL on that space's mesh."""

    def __init__(
        self, domain: Domain, degree: int, species: Sequence[str] = (), symmetry: str | None = None
    ) -> None:
        self.domain, self.mesh, self.degree = domain, domain.mesh, degree
        self.species, self.names = tuple(species), tuple(species) or ("u",)
        self.symmetry = Symmetry(domain, symmetry)
        shape = ((len(species),),) if len(species) > 1 else ()
        self.space = fem.functionspace(self.mesh, ("Lagrange", degree, *shape))
        self.scalar_space = all_species(self.space)[0].space
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.geometry = self.mesh.ufl_domain().ufl_coordinate_element()
        self._labels: dict[tuple[str, ...], fem.Function] = {}

    def by_name(self, whole: Any) -> dict[str, Any]:
        """Each unknown's component of a function on the space."""
        return dict(zip(self.names, whole if whole.ufl_shape else [whole], strict=True))

    def field(self, field: Field, /, **symbols: Any) -> Any:
        """UFL of the field; `symbols` gives t and the unknowns where it may use them."""
        x = ufl.SpatialCoordinate(self.mesh)
        symbols |= {axis: x[index] for index, axis in enumerate(self.domain.axes)}
        pieces = [self._piece(piece, symbols) for piece in field.pieces.values()]
        if not field.by_region:
            return pieces[0]
        label = self._label(field)
        shape = max(piece.ufl_shape for piece in pieces)
        terms = []
        for index, piece in enumerate(pieces):
            if piece.ufl_shape != shape:
                piece = piece * ufl.Identity(shape[0])
            # Unlike a product, a choice keeps another region's NaN out.
            terms.append(ufl.conditional(ufl.eq(label, index), piece, ufl.zero(*shape)))
        return sum(terms[1:], terms[0])

    def quadrature(self, arguments: int, *factors: Field) -> dict[str, int]:
        """Metadata for ∫ factors × that many basis functions: exact for modest polynomials.

        UFL's own estimate ignores a jump, and adds up without bound through nested functions.
        """
        dimension, order = self.mesh.topology.dim, self.geometry.degree
        degrees = dict.fromkeys(self.domain.axes, order) | dict.fromkeys(self.names, self.degree)
        degree = arguments * self.degree + sum(factor.degree(degrees) for factor in factors)
        rich = 2 * self.degree + EXTRA_DEGREE[dimension]
        simplex = len(basix.geometry(self.geometry.cell_type)) == dimension + 1
        jacobian = dimension * (order - 1) if simplex else dimension * order - 1
        chosen = degree if degree <= rich + 2 * self.degree else rich
        return {"quadrature_degree": int(chosen) + jacobian + order * self.symmetry.degree}

    def dx(self, arguments: int, *factors: Field) -> Any:
        metadata = self.quadrature(arguments, *factors)
        return self.symmetry.whole_body(ufl.Measure("dx", domain=self.mesh, metadata=metadata))

    def varies(self, *fields: Field) -> bool:
        """Whether any of them depends on t or on an unknown."""
        return any(field.variables & {"t", *self.names} for field in fields)

    def check(self, field: Field) -> None:
        """Refuses a field of space that is not finite, or negative where it must not be."""
        ingredients = [field.key, field.signed, *(str(e.tree) for e in field.expressions)]
        remembered("checked", self.space, ingredients, lambda: self._check(field))

    def _check(self, field: Field) -> None:
        owners = self.owners(field)
        with together(self.mesh.comm):
            for index, (name, piece) in enumerate(field.pieces.items()):
                if any(expression.constant is None for expression in piece.flat):
                    key = subkey(field.key, name) if field.by_region else field.key
                    for points in self._samples(np.flatnonzero(owners == index)):
                        self.check_at(key, piece, points, field.signed)

    def check_at(self, key: str, piece: np.ndarray, points: np.ndarray, signed: bool) -> None:
        values = evaluate(piece, dict(zip(self.domain.axes, points.T, strict=False)), len(points))
        subject = f"{key} is {show(piece.item().text)}, which" if not piece.shape else key
        finite = np.isfinite(values).reshape(len(points), -1).all(axis=1)
        if not finite.all():
            raise InputError(
                f"{subject} is NaN or infinite at {show_point(points[finite.argmin()])} and t = 0,"
                " but must be finite. Guard it with where(...)."
            )
        if not signed and (least := least_values(values)).min() < -ROUND_OFF * abs(values).max():
            place = show_point(points[least.argmin()])
            found = f"at {place}" if piece.shape else f"is {least.min():.3g} at {place}, but"
            raise InputError(f"{subject} {found} {sign_rule(piece, least.min())}")

    def owners(self, field: Field) -> np.ndarray:
        """For each cell, the position of the piece that holds there."""
        regions, names = self.domain.regions, list(field.pieces)
        owners = np.full(len(all_cells(self.mesh)), -1)
        for index, name in enumerate(names):
            if name == REST:
                continue
            if name not in regions:
                raise InputError(
                    f"{field.key}: no region is named {show(name)}.{suggestion(name, regions)}"
                    f" This mesh has: {listing(regions)}.{self.domain.advice}"
                )
            shared = max(self.mesh.comm.allgather(owners[regions[name]].max(initial=-1)))
            if shared >= 0:
                raise InputError(
                    f"{field.key} has values for {show(names[shared])} and {show(name)}, which"
                    " overlap. Name one of them, and give the other cells' value as rest."
                )
            owners[regions[name]] = index
        if REST in names:
            owners[owners < 0] = names.index(REST)
        elif self.domain.anywhere((owners < 0).any()):
            left = [
                n for n, c in regions.items() if not self.domain.anywhere((owners[c] >= 0).any())
            ]
            raise InputError(
                f"{field.key} has no value in {listing(left) or 'some cells'}."
                " Give one there, or add rest = 0."
            )
        return owners

    def _piece(self, piece: np.ndarray, symbols: dict[str, Any]) -> Any:
        """Plain numbers become Constants, so that other numbers need no new compile."""
        if all(expression.constant is not None for expression in piece.flat):
            return Number(self.mesh, evaluate(piece, {}, 1)[0])
        entries = np.empty(piece.shape, dtype=object)
        for index, expression in np.ndenumerate(piece):
            entries[index] = expression.to_ufl(symbols, self.mesh)
        return ufl.as_tensor(entries.tolist()) if piece.shape else entries.item()

    def _label(self, field: Field) -> fem.Function:
        names = tuple(field.pieces)
        if names not in self._labels:
            label = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
            label.x.array[label.function_space.dofmap.list[:, 0]] = self.owners(field)
            self._labels[names] = label
        return self._labels[names]

    def _samples(self, cells: np.ndarray) -> Iterator[np.ndarray]:
        """Points inside the cells, some of them next to the corners."""
        cell_type = self.geometry.cell_type
        corners = basix.geometry(cell_type)
        inside = basix.make_quadrature(cell_type, 4)[0]
        reference = np.vstack([inside, corners + 1e-3 * (corners.mean(axis=0) - corners)])
        weights = self.geometry.basix_element.tabulate(0, reference)[0, :, :, 0]
        nodes = compat.geometry_dofmap(self.mesh)
        dimension = self.mesh.geometry.dim
        for start in range(0, len(cells), CELLS_SAMPLED_AT_ONCE):
            block = nodes[cells[start : start + CELLS_SAMPLED_AT_ONCE]]
            yield (weights @ self.mesh.geometry.x[block, :dimension]).reshape(-1, dimension)
