"""The three experiments of Li, Luo and Xie, whose exact solution is u = t^r sin πx."""

import csv
from collections import ChainMap
from dataclasses import dataclass
from fractions import Fraction
from importlib import resources
from math import gamma, pi
from typing import Any, NamedTuple

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_interval

import dgtime
from dgtime.analysis.norms import Distance
from dgtime.errors import InputError
from dgtime.parallel import together
from dgtime.spatial.projection import ritz_projection

ALPHA, BETA = 0.2, 0.8
CELLS, SPACE_DEGREE = 32, 3
TABLES = range(1, 8)


@dataclass(frozen=True)
class TableEntry:
    """One number of a table. `sigma` and the published values are text, as printed there.

    `against_exact` is the norm of u − U, and `against_ritz` that of R_h u − U.
    """

    experiment: int
    table: int
    r: float
    m: int
    sigma: str
    J: int
    norm: str
    published: str
    published_order: str
    against_ritz: float
    against_exact: float


class _Setting(NamedTuple):
    r: float
    m: int
    sigma: str
    J: int


def paper_table(number: int, comm: MPI.Comm = MPI.COMM_WORLD) -> list[TableEntry]:
    """Recomputes one of the paper's seven tables, with P3 on 32 cells and the default solver.

    That mesh is too small to split, so the ranks share out the runs instead.
    """
    if number not in TABLES:
        raise InputError(f"number is {number!r}, but the paper's tables are numbered 1 to 7.")
    rows = [row for row in _published_rows() if int(row["table"]) == number]
    settings = [
        _Setting(float(row["r"]), int(row["m"]), row["sigma"], int(row["J"])) for row in rows
    ]
    longest_first = sorted(dict.fromkeys(settings), key=lambda setting: -setting.J)
    with together(comm):
        experiment = _Experiment()
        own = {each: experiment.errors(each) for each in longest_first[comm.rank :: comm.size]}
    runs = ChainMap(*comm.allgather(own))
    return [
        TableEntry(
            int(row["experiment"]),
            number,
            *setting,
            row["norm"],
            row["published"],
            row["published_order"],
            *runs[setting][row["norm"]],
        )
        for row, setting in zip(rows, settings, strict=True)
    ]


def _published_rows() -> list[dict[str, str]]:
    text = resources.files(__package__).joinpath("paper_tables.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


class _Experiment:
    """The problem for any r. Its numbers are constants, so that each form compiles only once."""

    def __init__(self) -> None:
        mesh = create_unit_interval(MPI.COMM_SELF, CELLS)
        space = fem.functionspace(mesh, ("Lagrange", SPACE_DEGREE))
        shape = ufl.sin(pi * ufl.SpatialCoordinate(mesh)[0])
        projected = ritz_projection(space, shape)
        self._r = r = fem.Constant(mesh, 1.0)
        self._factors = {order: fem.Constant(mesh, 1.0) for order in (ALPHA, BETA)}

        def source(t: Any) -> Any:
            memory = sum(factor * t ** (r - order) for order, factor in self._factors.items())
            return (r * t ** (r - 1) + pi**2 * memory) * shape

        self._problem = dgtime.subdiffusion(space, ALPHA, BETA, source=source)
        self._to_ritz = Distance(space, lambda t: t**r * projected)
        self._to_exact = Distance(space, lambda t: t**r * shape)

    def errors(self, setting: _Setting) -> dict[str, tuple[float, float]]:
        """E1 and E2, each of R_h u − U and of u − U."""
        self._r.value = setting.r
        for order, factor in self._factors.items():
            factor.value = gamma(setting.r + 1) / gamma(setting.r + 1 - order)
        grid = dgtime.Grid.graded(1, setting.J, float(Fraction(setting.sigma)), setting.m)
        ritz, exact = [], []
        for step in dgtime.steps(self._problem, grid):
            ritz.append(self._to_ritz.l2(step, step.end))
            exact.append(self._to_exact.l2(step, step.end))
        return {"E1": (max(ritz), max(exact)), "E2": (ritz[-1], exact[-1])}
