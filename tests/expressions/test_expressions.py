import math
import random
import re

from mpi4py import MPI

import dolfinx
import mpmath
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtime.errors import InputError
from dgtime.expressions.expression import Expression
from dgtime.expressions.limits import MAX_EXPRESSION_LENGTH, MAX_NESTING
from dgtime.spatial.jit import compile_expression

MESH = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
X = ufl.SpatialCoordinate(MESH)[0]
PARAMETERS = {"r": 0.5, "gamma": 0.25, "lambda": 3.0, "zero": 0.0}


def read(text):
    return Expression.read("equation.source", text, PARAMETERS, ["x", "t"])


def compiled(expressions, x):
    """The values that the generated C code gives at x."""
    vector = ufl.as_vector([expression.to_ufl({"x": X}) for expression in expressions])
    code = compile_expression(vector, np.array([[x]]), MESH)
    return code.eval(MESH, np.array([0], dtype=np.int32)).ravel()


AT_A_QUARTER = {
    "2*x^2 + 1": 1.125,
    "-x^2": -0.0625,
    "2^3^2": 512,
    "2**-x*4": 4 / 2**0.25,
    "-2^2": -4,
    "1/2*x": 0.125,
    "1 - 2 - 3 - 4 + 5 - x - 7": -10.25,
    "64/2/4/x*3/2/2": 24,
    "(x - 1)^3": -(0.75**3),
    "(x - 1)^(4/2)": 0.75**2,
    "(x - 1)^-2": 0.75**-2,
    "0**0 + (x - 0.25)^0": 2,
    "0^x": 0,
    "0 < x < 0.2": 0,
    "0.3 > x > 0.2 >= 0.2": 1,
    "3*(x < 1) + (x == 0.25) + (x != 0.25)": 4,
    "(x < 1) == (x < 2)": 1,
    "not x > 1 and x < 1": 1,
    "x < 1 or x > 2 and x > 3": 1,
    "where(x, 2, 3) + where(x - 0.25, 20, 30)": 32,
    "where(x > 1, sqrt(-x), 5)": 5,
    "where(zero > 0, 1/zero, 7)": 7,
    "zero*log(-x) + 1": 1,
    "min(3, x, 2) + max(x, -1)": 0.5,
    "gamma(1 + gamma)*lambda": 3 * math.gamma(1.25),
    "x\n  + 1\r\n\t+ r": 1.75,
    "1e-3 + .5 + 2. + 007": 9.501,
    "2×π − x": 2 * math.pi - 0.25,
    "100000*100000*x*3000000000": 7.5e18,
}


def test_expressions_mean_what_mathematics_says_in_compiled_code_and_in_arrays():
    expressions, expected = [read(text) for text in AT_A_QUARTER], list(AT_A_QUARTER.values())
    np.testing.assert_allclose(compiled(expressions, 0.25), expected, rtol=1e-15)
    np.testing.assert_allclose([e.evaluate({"x": 0.25}) for e in expressions], expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", "write 2*x"),
        ("2 pi", "write 2*pi"),
        ("2(x + 1)", "write 2*("),
        ("x(1 - x)", "write x*(...)"),
        ("sin x", "Write sin(x)"),
        ("0,5", "decimal comma"),
        ("exp(-0,5*x)", "decimal comma"),
        ("where(x < 0,5, 1, 0)", "decimal comma"),
        ("sinn(x)", 'Did you mean "sin"'),
        ("ln(x)", "logarithm is log"),
        ("lamda", 'Did you mean "lambda"'),
        ("e^x", "exp(...)"),
        ("y", "no coordinate y"),
        ("u", "only a source or an integral"),
        ("x[0]", "coordinates are x, y and z"),
        ("x = 1", "Compare with =="),
        ("x > 0 && x < 1", "Write `and`"),
        ("1 if x > 0 else 0", "where(condition, a, b)"),
        ("(x", "never closed"),
        ("x)", '")" cannot stand'),
        ("x +", "a value must follow"),
        (" ", "empty"),
        ("gamma(x)", "gamma takes a constant"),
        ("gamma(0)", "gamma(0) has no finite real value"),
        ("9**9**9", "9**387420489 has no finite real value"),
        ("x*exp(1000)", "exp(1000) has no finite"),
        ("1e999", "too large"),
        ("(-8)^(1/3)", "no finite real value"),
        ("x/zero", "divides by zero"),
        ("1/(0*x)", "divides by zero"),
        ("log(zero*x)", "log(0) has no finite"),
        ("(" * 5000 + "x" + ")" * 5000, f"more than {MAX_NESTING} deep"),
        ("-" * 5000 + "x", f"more than {MAX_NESTING} deep"),
        ("x^" * 5000 + "x", f"more than {MAX_NESTING} deep"),
        ("(0<" * 30 + "x" + "<1)" * 30, "the limit"),
        ("x+" * MAX_EXPRESSION_LENGTH + "x", f"the limit is {MAX_EXPRESSION_LENGTH:,}"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_expression_is_refused_with_its_key_and_cause(text, cause):
    with pytest.raises(InputError, match=r"^equation\.source is .*" + re.escape(cause)) as caught:
        read(text)
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize(
    "text",
    ["__import__('pathlib').Path('{}').touch()", "open('{}', 'w')", "x.__class__", "(lambda: 1)()"],
)
def test_python_is_refused_and_not_run(text, tmp_path):
    with pytest.raises(InputError):
        read(text.format(tmp_path / "touched"))
    assert not (tmp_path / "touched").exists()


@pytest.mark.slow
def test_a_long_series_and_the_deepest_nesting_compile():
    series = " + ".join(f"x/{k}" for k in range(1, 1200))
    nested, value = "x", 0.25
    for _ in range(MAX_NESTING):
        nested, value = f"cos({nested})", math.cos(value)
    expected = [math.fsum(0.25 / k for k in range(1, 1200)), value]
    np.testing.assert_allclose(compiled([read(series), read(nested)], 0.25), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "degree"),
    [
        ("sin(t)*x^3 + x/2", 3),
        ("where(t < 1, x*x, 0)", 2),
        ("where(x < 1, 1, 0)", math.inf),
        ("1/x", math.inf),
        ("x^0.5", math.inf),
    ],
)
def test_degree_is_that_of_the_polynomial_in_space(text, degree):
    assert read(text).degree({"x": 1}) == degree


SMOOTH = ["abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf"]


def random_text(rng, depth):
    """Text in Python's grammar, with few brackets, so that Python can say what it means."""
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(["x", "x", "r", "pi", "0.0", "1.0", "2.0", "3.0", "0.7", "1e-2"])

    def inner():
        return random_text(rng, depth - 1)

    def chain(symbols, most):
        return inner() + "".join(rng.choice(symbols) + inner() for _ in range(rng.randint(1, most)))

    def comparison():
        return chain([" < ", " <= ", " > ", " >= ", " == ", " != "], 2)

    return rng.choice(
        [
            lambda: chain([" + ", " - ", "*", "/", "**", "^"], 3),
            lambda: chain(rng.choice([[" + ", " - "], ["*", "/"]]), 9),
            lambda: f"({inner()})",
            lambda: f"-{inner()}",
            lambda: f"({comparison()} and not {comparison()} or {comparison()})",
            lambda: f"{rng.choice(SMOOTH)}({inner()})",
            lambda: f"{rng.choice(['min', 'max'])}({inner()}, {inner()})",
            lambda: f"where({comparison()}, {inner()}, {inner()})",
        ]
    )()


def in_python(text, x, library):
    names = {name: getattr(library, name, abs) for name in SMOOTH}
    names |= {"x": x, "r": 0.5, "pi": math.pi, "where": lambda c, a, b: a if c else b}
    return eval(text.replace("^", "**"), names)


@pytest.mark.slow
def test_random_expressions_agree_with_python_or_are_refused():
    rng, samples = random.Random(1), []
    for _ in range(1500):
        text = random_text(rng, 3)
        try:
            expected = float(in_python(text, 0.31, math))
            with mpmath.workdps(40):
                precise = in_python(text, mpmath.mpf(0.31), mpmath)
            expression = read(text)
        except InputError as error:
            # Python goes on with complex numbers, and stops early in a chain of comparisons.
            assert re.search("no finite real value|divides by zero", str(error))
            assert re.search(r"\*\*|\^|[<>=]", text)
        except (ArithmeticError, ValueError, TypeError):
            continue
        else:
            # Where round-off decides the value, two right answers may differ.
            if abs(precise - expected) <= 1e-13 * abs(expected) < 1e100:
                value = expression.evaluate({"x": 0.31})
                assert value == pytest.approx(expected, rel=1e-11, abs=1e-14), text
                samples.append((expression, expected))
    assert len(samples) > 1000
    expressions, expected = zip(*[s for s in samples if s[0].constant is None][:150], strict=True)
    np.testing.assert_allclose(compiled(expressions, 0.31), expected, rtol=1e-11, atol=1e-14)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    st.lists(st.sampled_from([*"x1t0.e+-*/^()<=,! ", "sin", "where", "not", "and", "9"])).map(
        "".join
    )
    | st.text(max_size=12)
)
def test_any_text_becomes_ufl_or_is_refused_cleanly(text):
    try:
        expression = read(text)
    except InputError as error:
        assert str(error).startswith("equation.source is ")
    else:
        assert expression.to_ufl({"x": X, "t": X}).ufl_shape == ()
