import pickle

from mpi4py import MPI

import dolfinx
import mpmath
import numpy as np
import pytest
import ufl

from dgtime import InputError, Table
from dgtime.expressions.expression import Expression
from dgtime.expressions.meanings import Parameter
from dgtime.spatial.jit import compile_expression

MESH = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
X = ufl.SpatialCoordinate(MESH)[0]
POINTS = np.linspace(0.013, 0.981, 23)
TABLES = {"hill": Table([0.2, 0.5, 0.5, 0.9], [1, 4, 2, 0]), "stairs": Table([0.2, 0.5], [1, 4], 1)}


def read(text, allowed=("x", "t"), varying=False, **parameters):
    numbers = {name: Parameter(value) for name, value in parameters.items()}
    return Expression.read("key", text, numbers, allowed, TABLES, varying)


def compiled(formulas):
    code = compile_expression(ufl.as_vector(formulas), POINTS[:, None], MESH)
    return code.eval(MESH, np.array([0], dtype=np.int32)).reshape(len(POINTS), -1).T


def hill(x):
    return 1 + 10 * max(x - 0.2, 0) if x < 0.5 else max(2 - 5 * (x - 0.5), 0)


MEANT = {
    "floor(-5*x)": lambda x: mpmath.floor(-5 * x),
    "x % 0.3": lambda x: x % 0.3,
    "mod(-x, 0.3) + 3*mod(x, -0.4)": lambda x: -x % 0.3 + 3 * (x % -0.4),
    "2*x % 0.3*3/2*5*7": lambda x: 2 * x % 0.3 * 3 / 2 * 5 * 7,
    "erfc(20*x)": lambda x: mpmath.erfc(20 * x),
    "gamma(t)*x": lambda x: mpmath.gamma(2.5) * x,
    "hill(x)": hill,
    "hill(hill(x)/4)*stairs(x)": lambda x: hill(hill(x) / 4) * (1 if x < 0.5 else 4),
    "hill(0.3)*x + stairs(t)": lambda x: 2 * x + 4,
}


def test_each_function_has_its_value_and_its_slope_in_compiled_code():
    expressions, t = [read(text) for text in MEANT], dolfinx.fem.Constant(MESH, 2.5)
    formulas = [expression.to_ufl({"x": X, "t": t}, MESH) for expression in expressions]
    values, slopes = np.split(compiled(formulas + [formula.dx(0) for formula in formulas]), 2)

    def meant(points):
        return np.array([[float(function(x)) for x in points] for function in MEANT.values()])

    arrays = [expression.evaluate({"x": POINTS, "t": 2.5}) for expression in expressions]
    np.testing.assert_allclose(values, meant(POINTS), rtol=1e-12)
    np.testing.assert_allclose(arrays, meant(POINTS), rtol=1e-12)
    np.testing.assert_allclose(slopes, (meant(POINTS + 1e-8) - meant(POINTS)) / 1e-8, rtol=1e-4)


def test_tables_of_any_length_share_one_compiled_form():
    rng = np.random.default_rng(0)
    tables = [Table(x, np.sin(9 * x)) for x in (np.sort(rng.random(n)) for n in (1, 2, 100_000))]
    assert len({(table(X) * ufl.dx).signature() for table in tables}) == 1
    for table in tables:
        expected = np.interp(POINTS, table.points, table.values)
        np.testing.assert_allclose(compiled([table(X)])[0], expected, rtol=1e-12)
        np.testing.assert_allclose(pickle.loads(pickle.dumps(table))(POINTS), expected, rtol=1e-12)


def test_falling_points_give_the_same_table():
    at = [-np.inf, 1.5, 2.5, np.inf, np.nan]
    np.testing.assert_array_equal(Table([3, 2, 1], [9, 4, 1])(at), [1, 2.5, 6.5, 9, np.nan])


@pytest.mark.parametrize(
    ("points", "values", "cause"),
    [
        ([0, 2, 1, 3], [0] * 4, r"points\[2\] is 1, which is out of order after 2"),
        ([0, 1], [0, np.nan], r"values\[1\] is nan"),
        ([0, 1], [0], "values has 1 numbers, but there are 2"),
        ([], [], "points has the shape"),
        (["a"], [0], "points must be a list of numbers"),
    ],
)
def test_a_wrong_table_is_refused(points, values, cause):
    with pytest.raises(InputError, match=cause):
        Table(points, values)


def test_no_function_takes_a_name_from_a_parameter_or_a_table():
    names = {"floor": 1, "mod": 2, "erfc": 3, "s": 4, "hill": 5}
    assert read("floor + mod + erfc + s + hill + floor(mod(7.5, 4))", **names).constant == 18
    assert Expression.read("key", "mod(0.3)", {}, (), {"mod": TABLES["stairs"]}).constant == 1


def test_a_symbol_takes_complex_values_and_its_s_hides_a_parameter():
    s = np.array([-1 + 1j, 3j])
    computed = read("(s + k)^0.5*log(s)", ["s"], s=7, k=2).evaluate({"s": s})
    np.testing.assert_allclose(computed, np.sqrt(s + 2) * np.log(s), rtol=1e-15)


def test_varying_parameters_leave_a_form_as_it_is_whatever_their_values():
    text = "a*x^b + where(c > 0, x/c, a) + where(x < a, b, c)*sin(a*x + b*x) + (c or x > a)"
    signatures = set()
    # So many that the Constants' numbers gain a digit.
    for a, b, c in np.random.default_rng(0).choice([0, 1, 2, 0.5], (200, 3)):
        formula = read(text, varying=True, a=a, b=b, c=c)
        signatures.add((formula.to_ufl({"x": X}, MESH) * ufl.dx).signature())
        assert formula.degree({"x": 1}) == np.inf
        plain = read(text, a=a, b=b, c=c).evaluate({"x": POINTS})
        np.testing.assert_allclose(formula.evaluate({"x": POINTS}), plain, rtol=1e-15)
    assert len(signatures) == 1
    np.testing.assert_allclose(compiled([formula.to_ufl({"x": X}, MESH)])[0], plain, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "places", "jumps"),
    [
        ("where(x^2 < 0.25, 1, 0)", [0.5], True),
        ("max(x, 0.3) + abs(x - 0.6)", [0.3, 0.6], False),
        ("x % 0.4", [0.4, 0.8], True),
        ("stairs(x)", [0.5], True),
        ("sin(x)*(k > 1)", [], False),
    ],
)
def test_switches_tell_where_a_formula_changes_its_piece(text, places, jumps):
    x, switches = np.linspace(1e-4, 1, 1000), read(text, k=2).switches()
    found = [at for switch in switches for at in x[1:][np.diff(switch.side({"x": x})) != 0]]
    assert found == pytest.approx(places, abs=2e-3)
    assert any(switch.jumps for switch in switches) == jumps
