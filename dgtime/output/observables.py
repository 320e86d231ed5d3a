"""The numbers that a run reports at each output time, and their table."""

import csv
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dgtime.errors import SolveError
from dgtime.output.files import Ledger
from dgtime.spatial.jit import compile_form, integrate
from dgtime.spatial.points import PointValues

# Where a spreadsheet may see a new cell begin, and what it would take for a formula there.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])|^(?=[\t\r\n])")


class Observables:
    """Probes, integrals and released amounts of the Function `u`, whose values change."""

    def __init__(
        self,
        u: fem.Function,
        probes: Mapping[str, Sequence[float]],
        integrals: Mapping[str, Callable[[Any, Any], ufl.Form]],
        outlets: Sequence[str],
    ) -> None:
        self.probes, self.integrals, self.outlets = list(probes), list(integrals), list(outlets)
        self.names = [*probes, *integrals, *outlets]
        self._u = u
        space = u.function_space
        self._time = fem.Constant(space.mesh, 0.0)
        self._points = PointValues(space, np.array(list(probes.values()))) if probes else None
        self._forms = [compile_form(integral(self._time, u)) for integral in integrals.values()]

    def measure(self, t: float, released: Mapping[str, float]) -> list[float]:
        """The values in the order of `names`, the same on all ranks."""
        self._time.value = t
        comm = self._u.function_space.mesh.comm
        values = [
            *([] if self._points is None else self._points(self._u)),
            *(integrate(form, comm) for form in self._forms),
            *(released[name] for name in self.outlets),
        ]
        for name, value in zip(self.names, values, strict=True):
            if not math.isfinite(value):
                cause = "NaN" if math.isnan(value) else "infinite"
                raise SolveError(
                    f'the observable "{name}" is {cause} at t = {t:.6g}. Look in its expression for'
                    " a root or a logarithm of a negative number, or a division by zero."
                )
        return [float(value) for value in values]


class Table(Ledger):
    """observables.csv: a header, then a row for each time, with every digit of each double."""

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        cells = (_quoted(FORMULA.sub(r"\1'", name)) for name in ["t", *names])
        super().__init__(path, ",".join(cells) + "\n")
        self._columns = len(names) + 1

    def add_row(self, t: float, values: Sequence[float]) -> None:
        self.append(",".join(map(repr, [float(t), *values])) + "\n")

    def read(self) -> np.ndarray:
        """All rows so far, with the time first."""
        if self.mark()["bytes"] == len(self.beginning):
            return np.empty((0, self._columns))
        with self.path.open("rb") as file:
            file.seek(len(self.beginning))
            return np.loadtxt(file, delimiter=",", ndmin=2)


def _quoted(cell: str) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([cell])
    return line.getvalue().removesuffix("\r\n")
