"""A measured series as a function, of arrays and of UFL alike."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dgtime.errors import InputError
from dgtime.expressions.limits import MAX_TABLE_ROWS
from dgtime.expressions.nodes import Address, LookUp, Tabulated

# Compiled forms read these by address and may outlive their Table, so none is ever freed.
_IN_USE: dict[str, np.ndarray] = {}


class Table:
    """The function through these points: linear between them, and constant beyond them.

    With `steps`, each value holds from its own point up to the next. A point that is given
    twice is a jump. Call it with a number, an array, or a UFL expression such as t, x[0] or u.
    """

    def __init__(self, points: ArrayLike, values: ArrayLike, steps: bool = False) -> None:
        self.points, self.values = _checked(points, values)
        self.steps = bool(steps)
        # Piece i lies between points i − 1 and i, so the first and the last are unbounded.
        self._starts = np.concatenate([self.values[:1], self.values])
        self._slopes = np.zeros(len(self._starts))
        if not steps:
            widths = np.diff(self.points)
            np.divide(np.diff(self.values), widths, out=self._slopes[1:-1], where=widths > 0)

    def __call__(self, argument: Any) -> Any:
        if not isinstance(argument, ufl.core.expr.Expr):
            piece = self.points.searchsorted(argument, side="right")
            inside = np.clip(argument, self.points[0], self.points[-1])
            return self.on_piece(piece, inside - self.points[np.maximum(piece - 1, 0)])
        meshes = ufl.domain.extract_domains(argument) or [
            constant.ufl_domain()
            for constant in ufl.algorithms.analysis.extract_constants(argument)
        ]
        if not meshes:
            return ufl.as_ufl(float(self(float(argument))))
        return Tabulated(LookUp(Address(meshes[0], self), argument))

    def __repr__(self) -> str:
        return f"<Table of {len(self.points)} rows, with the checksum {self.digest}>"

    def on_piece(self, piece: Any, distance: Any) -> Any:
        """The value on a piece, at that distance past its first point."""
        return self._starts[piece] + self._slopes[piece] * distance

    @cached_property
    def jumps(self) -> np.ndarray:
        """The points at which the value jumps."""
        sudden = self.steps | (np.diff(self.points) == 0)
        return np.unique(self.points[1:][sudden & (np.diff(self.values) != 0)])

    @cached_property
    def breaks(self) -> np.ndarray:
        """The points at which the value jumps or bends. Rows on one straight line give none."""
        before, after = self._slopes[:-1], self._slopes[1:]
        bends = abs(after - before) > 1e-13 * np.maximum(abs(before), abs(after))
        return np.union1d(self.points[bends], self.jumps)

    @cached_property
    def packed(self) -> np.ndarray:
        """The number of rows, the points, and each piece's first value and slope."""
        return np.concatenate([[len(self.points)], self.points, self._starts, self._slopes])

    @cached_property
    def digest(self) -> str:
        rows = np.concatenate([self.points, self.values, [self.steps]]) + 0.0
        return hashlib.sha256(rows.astype("<f8").tobytes()).hexdigest()[:16]

    @property
    def address(self) -> int:
        return int(_IN_USE.setdefault(self.digest, self.packed).ctypes.data)


def _checked(points: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Read-only copies, with the points rising."""
    columns = []
    for name, given in (("points", points), ("values", values)):
        try:
            column = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError.about(name, "must be a list of numbers.") from None
        if column.ndim != 1 or not 1 <= len(column) <= MAX_TABLE_ROWS:
            raise InputError.about(
                name,
                f"has the shape {column.shape}, but must list 1 to {MAX_TABLE_ROWS:,} numbers.",
            )
        if not np.isfinite(column).all():
            index = np.isfinite(column).argmin()
            raise InputError.about(
                f"{name}[{index}]", f"is {column[index]}, but must be finite. Leave that row out."
            )
        columns.append(column)
    points, values = columns
    if len(points) != len(values):
        raise InputError.about(
            "values", f"has {len(values)} numbers, but there are {len(points)} points."
        )
    if (row := first_disorder(points)) is not None:
        raise InputError.about(f"points[{row}]", f"is {points[row]:.15g}, {disorder(points, row)}")
    if points[0] > points[-1]:
        points, values = points[::-1].copy(), values[::-1].copy()
    points.flags.writeable = values.flags.writeable = False
    return points, values


def first_disorder(points: np.ndarray) -> int | None:
    """The first row that turns back. Points may rise or fall, as depths and heights do."""
    rises = np.sign(np.diff(points))
    wrong = np.flatnonzero(rises == (1 if rises.sum() < 0 else -1))
    return int(wrong[0]) + 1 if len(wrong) else None


def disorder(points: np.ndarray, row: int) -> str:
    return (
        f"which is out of order after {points[row - 1]:.15g}."
        " Sort the rows, and keep one series in a table."
    )
