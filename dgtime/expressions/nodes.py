"""What UFL lacks: floor, erfc, gamma and the look-up in a table, as nodes that FFCx compiles.

Each is a subclass that keeps its base's type code, so UFL's algorithms treat it as they do the
base. FFCx writes a call of the C function that the node's class names.
"""

import math
from typing import Any, ClassVar

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
import ufl.classes
from dolfinx import fem
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.C import file_template
from scipy import special

# The layout is that of `Table.packed`. Compiled forms are cached by these names: change both.
TABLES_IN_C = """
#include <stdint.h>
static inline double dgtime_look_up(double address, double x, int slope)
{
  const double* table = (const double*)(uintptr_t)address;
  const long rows = (long)table[0];
  const double *points = table + 1, *values = points + rows, *slopes = values + rows + 1;
  long low = 0, high = rows;
  while (low < high)
  {
    const long middle = (low + high) / 2;
    if (points[middle] <= x) low = middle + 1; else high = middle;
  }
  if (x != x) return x;
  if (slope) return slopes[low];
  return slopes[low] == 0 ? values[low] : values[low] + slopes[low] * (x - points[low - 1]);
}
#define dgtime_value_1(address, x) dgtime_look_up(address, x, 0)
#define dgtime_slope_1(address, x) dgtime_look_up(address, x, 1)
"""
file_template.implementation_pre += TABLES_IN_C.replace("{", "{{").replace("}", "}}")


class Number(fem.Constant):
    """A Constant that keeps a form's signature, however many Constants were made before it.

    UFL sorts operands by their repr, in which Constant 10 comes before Constant 9.
    """

    def __init__(self, mesh: Any, value: Any) -> None:
        super().__init__(mesh, np.asarray(value, dtype=np.float64))

    def __repr__(self) -> str:
        return f"Number({self.count():020})"


class _Compiled:
    """A node that is a call of `in_c`, and is told from its base class by that name."""

    in_c: ClassVar[str]
    ufl_operands: tuple[Any, ...]

    def __init_subclass__(cls) -> None:
        lnodes._ufl_call_lookup[cls] = lambda _, *values: lnodes.MathFunction(cls.in_c, values)

    def _ufl_expr_reconstruct_(self, *operands: Any) -> Any:
        return type(self)(*operands)

    def _ufl_signature_data_(self) -> str:
        return self.in_c

    def _ufl_compute_hash_(self) -> int:
        return hash((self.in_c, *map(hash, self.ufl_operands)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.ufl_operands))})"


class Function(_Compiled, ufl.classes.MathFunction):
    """A function of one scalar. UFL applies the chain rule to its `derivative`."""

    in_numpy: ClassVar[Any]
    in_mpmath: ClassVar[str] = "mpf"

    def __new__(cls, argument: Any) -> Any:
        if isinstance(argument, ufl.classes.RealValue | ufl.classes.Zero):
            return ufl.as_ufl(float(cls.in_numpy(float(argument))))
        return super().__new__(cls)

    def __init__(self, argument: Any) -> None:
        super().__init__(self.in_c, argument)


class Floor(Function):
    in_c, in_numpy, in_mpmath = "floor", np.floor, "floor"

    def derivative(self) -> Any:
        return ufl.zero()


class Erfc(Function):
    in_c, in_numpy, in_mpmath = "erfc", special.erfc, "erfc"

    def derivative(self) -> Any:
        return -2 / math.sqrt(math.pi) * ufl.exp(-(self.ufl_operands[0] ** 2))


class Gamma(Function):
    in_c, in_numpy, in_mpmath = "tgamma", special.gamma, "gamma"

    def derivative(self) -> Any:
        """C has no digamma. The argument holds t alone, so no gradient or Jacobian needs it."""
        (argument,), step = self.ufl_operands, 1e-5
        return (Gamma(argument + step) - Gamma(argument - step)) / (2 * step)


class Address(Number):
    """Where compiled code finds a table. It is a Constant, so all tables share one compile."""

    def __init__(self, mesh: Any, table: Any) -> None:
        super().__init__(mesh, table.address)
        self.table = table


class LookUp(_Compiled, ufl.classes.Sum):
    """A table's value, from its Address and the argument. It stands only inside `Tabulated`.

    UFL has no function of two operands with a derivative of one's own. So this one passes for
    a sum, whose derivative is the argument's, and `Tabulated` multiplies that by the slope.
    """

    in_c = "dgtime_value_1"

    def __new__(cls, address: Address, argument: Any) -> Any:
        return ufl.classes.Operator.__new__(cls)

    def __init__(self, address: Address, argument: Any) -> None:
        ufl.classes.Operator.__init__(self, (address, argument))


class Tabulated(Function):
    in_c, in_numpy = "(double)", np.positive

    def derivative(self) -> Any:
        return _Slope(_SlopeLookUp(*self.ufl_operands[0].ufl_operands))


class _SlopeLookUp(LookUp):
    in_c = "dgtime_slope_1"


class _Slope(Function):
    in_c, in_numpy = "(const double)", np.positive

    def derivative(self) -> Any:
        return ufl.zero()
