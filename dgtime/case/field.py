"""Data over the domain: a scalar, a vector or a matrix of expressions, perhaps by region."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtime.case.entry import Entry
from dgtime.expressions.expression import Expression

REST = "rest"
ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Field:
    """For each region, an array of Expressions. The piece `rest` holds wherever no other does."""

    key: str
    pieces: dict[str, np.ndarray]
    by_region: bool
    signed: bool

    @property
    def expressions(self) -> list[Expression]:
        return [expression for piece in self.pieces.values() for expression in piece.flat]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(expression.variables for expression in self.expressions))

    @property
    def constant(self) -> float | None:
        """The value, if it is one number everywhere."""
        if self.by_region or self.pieces[REST].shape:
            return None
        return self.expressions[0].constant

    @property
    def vanishes(self) -> bool:
        """Whether it is 0 everywhere, and no other value of a parameter would change that."""
        return self.constant == 0 and type(self.expressions[0].tree) is float

    def degree(self, degrees: Mapping[str, int]) -> float:
        return max(expression.degree(degrees) for expression in self.expressions)


def read_field(
    entry: Entry,
    variables: Collection[str],
    shape: str = "scalar",
    dimension: int | None = None,
    signed: bool = True,
) -> Field:
    """Reads a "scalar", a "vector" or a "matrix"; a scalar may stand for the last."""
    by_region = isinstance(entry.value, dict)
    parts = entry.entries() if by_region else {REST: entry}
    if not parts:
        raise entry.refuse("needs a value for each region, as in { core = 1, rest = 0 }.")
    pieces = {}
    for name, part in parts.items():
        pieces[name] = piece = np.array(_piece(part, variables, shape, dimension), dtype=object)
        if not signed and all(expression.constant is not None for expression in piece.flat):
            least = least_values(evaluate(piece, {}, 1))[0]
            if least < 0:
                raise part.refuse(sign_rule(piece, least))
    return Field(entry.key, pieces, by_region, signed)


def evaluate(piece: np.ndarray, values: Mapping[str, Any], count: int) -> np.ndarray:
    """The piece at `count` points, with the points along the first axis."""
    columns = [np.broadcast_to(expression.evaluate(values), count) for expression in piece.flat]
    return np.stack(columns, axis=-1).reshape(count, *piece.shape)


def least_values(values: np.ndarray) -> np.ndarray:
    """Scalars as they are; of matrices, the least eigenvalue of the symmetric part."""
    if values.ndim == 1:
        return values
    eigenvalues = np.linalg.eigvalsh(values / 2 + values.transpose(0, 2, 1) / 2)
    least = eigenvalues[:, 0]
    return np.where(abs(least) <= ROUND_OFF * abs(eigenvalues[:, -1]), 0, least)


def sign_rule(piece: np.ndarray, least: float) -> str:
    if piece.shape:
        return f"must be positive semidefinite, and has the eigenvalue {least:.3g}."
    return "must not be negative."


def _piece(entry: Entry, variables: Collection[str], shape: str, dimension: int | None) -> Any:
    if shape == "vector":
        return [item.expression(variables) for item in entry.components(dimension)]
    if shape == "matrix" and isinstance(entry.value, list):
        size = dimension or len(entry.value)
        lengths = [len(row) if isinstance(row, list) else None for row in entry.value]
        if not lengths or lengths != [size] * size:
            example = np.eye(min(size, 3) or 2, dtype=int).tolist()
            raise entry.refuse(f"must be one value, or a matrix by rows, as in {example}.")
        return [[item.expression(variables) for item in row.items()] for row in entry.items()]
    return entry.expression(variables)
