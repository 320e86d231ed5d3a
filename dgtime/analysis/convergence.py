"""Observed orders, and the table of a convergence study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dgtime.errors import InputError


@dataclass(frozen=True)
class Convergence:
    """Errors at several resolutions. `str()` gives a table of them with their observed orders.

    A resolution grows as the discretisation gets finer: the number of steps J, or 1/h.
    `errors` maps the name of a norm to one error for each resolution.
    """

    resolutions: Sequence[float]
    errors: Mapping[str, Sequence[float]]
    label: str = "J"

    def __post_init__(self) -> None:
        if not np.all(np.diff([0, *self.resolutions]) > 0):
            raise InputError(
                f"resolutions is {list(self.resolutions)}, but must be positive and rising, "
                "as the number of steps or 1/h is."
            )
        for name, errors in self.errors.items():
            if len(errors) != len(self.resolutions):
                raise InputError(
                    f"errors[{name!r}] has {len(errors)} entries, but there are "
                    f"{len(self.resolutions)} resolutions. Give one error for each."
                )

    @property
    def orders(self) -> dict[str, list[float]]:
        """For each norm, the slope −Δ log(error)/Δ log(resolution) from the level before.

        It is NaN at the first level, and beside an error that is 0.
        """
        run = np.diff(np.log(self.resolutions), prepend=np.nan)
        orders = {}
        for name, errors in self.errors.items():
            logarithms = np.log([error if error > 0 else np.nan for error in errors])
            orders[name] = (-np.diff(logarithms, prepend=np.nan) / run).tolist()
        return orders

    def __str__(self) -> str:
        columns = [[self.label, *map(format_resolution, self.resolutions)]]
        for name, orders in self.orders.items():
            columns.append([name, *(f"{error:.3e}" for error in self.errors[name])])
            columns.append(["order", *map(format_order, orders)])
        return align(list(zip(*columns, strict=True)))


def format_resolution(resolution: float) -> str:
    """Counts in full, and large powers of ten, such as 1/tolerance, by their exponent."""
    exponent = math.log10(resolution)
    return f"1e{exponent:.0f}" if exponent > 3 and exponent.is_integer() else f"{resolution:.8g}"


def format_order(order: float) -> str:
    return "-" if np.isnan(order) else f"{order:z.2f}"


def align(rows: Sequence[Sequence[str]]) -> str:
    """The rows as lines of text, with each column flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "".join(cell.rjust(width + 2) for cell, width in zip(row, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
