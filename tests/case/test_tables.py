import ffcx.naming
import numpy as np
import pytest
from scipy import integrate

import dgtime
from case.support import load, observe, refusal, write
from dgtime.case import load_case

pytestmark = pytest.mark.filterwarnings("error")

TANK = """\
[parameters]
high = 3

[mesh]
lower = 0
upper = 1
cells = 4
degree = 2

[equation]
diffusion = { order = 0 }

[boundary.rest]
flux = 0

[time]
end = 4
tolerance = 1e-9

[output]
probes = { level = 0.5 }
"""
FEED = "Pump 2\nclock;time;feed\n1;0;1\n2;1,5;3\n3;3;0\n"


def level(folder, *overrides):
    return observe(load(folder, *overrides, text=TANK))["level"][0]


@pytest.mark.parallel([1, 2])
def test_every_way_to_give_a_table_gives_its_integral(tmp_path):
    write(tmp_path / "feed.csv", FEED)
    write(tmp_path / "plain.csv", "0,1\n1.5,3\n3,0\n")
    for table, integral in {
        '"plain.csv"': 5.25,
        '{ file = "feed.csv", columns = ["time", 3] }': 5.25,
        '{ file = "feed.csv", columns = [2, 3], rows = [3, 4] }': 10.5,
        '{ file = "plain.csv", steps = true }': 6,
        '[[0, 1], ["high/2", "high"], [3, 0]]': 5.25,
        "{ points = [[1, 0], [1, 2], [2, 2], [2, 0]] }": 2,
    }.items():
        computed = level(tmp_path, f"tables.feed={table}", "equation.source=feed(t)")
        assert computed == pytest.approx(integral, rel=1e-9), table


def test_parameters_and_tables_may_use_each_other(tmp_path):
    case = load(
        tmp_path,
        *("parameters.high=inner(1)", "tables.outer=[[0, 'high']]", "time.end=outer(0)"),
        "tables.inner=[[0, 0], [2, 14]]",
        text=TANK,
    )
    assert case.schedule.end == 7


def test_a_table_of_u_gives_the_solution_of_its_ordinary_equation(tmp_path):
    points = np.linspace(0, 2, 9)
    rates = 1.5 - points**2 / 2
    table = np.c_[points, rates].tolist()
    computed = level(
        tmp_path, f"tables.rate={table}", "equation.source=rate(u)", "time.tolerance=1e-7"
    )
    elapsed, _ = integrate.quad(
        lambda u: 1 / np.interp(u, points, rates), 0, computed, points=points[points < computed]
    )
    assert abs(elapsed - 4) * np.interp(computed, points, rates) < 2e-7


@pytest.mark.parallel([1, 2])
def test_tables_of_x_and_of_t_stand_in_initial_values_and_coefficients(tmp_path):
    computed = level(
        tmp_path,
        *("tables.profile=[[0.25, 0], [0.5, 4], [1, 2]]", "equation.initial=profile(x)"),
        "tables.loss={ points = [[0, 0.1], [1, 0.5], [3, 0]], steps = true }",
        "equation.decay={ order = 0, coefficient = 'loss(t)' }",
    )
    assert computed == pytest.approx(2 * np.exp(-1.1), abs=4e-9)


def test_a_changed_number_changes_the_case_and_a_changed_spelling_does_not(tmp_path):
    def resolved(content):
        write(tmp_path / "feed.csv", content)
        return load(tmp_path, "tables.feed=feed.csv", text=TANK).resolved

    assert resolved("0,1\n2,3\n") == resolved("t;q\r\n0;1,0\r\n2;3,0\r\n") != resolved("0,1\n2,4\n")
    assert "tables" not in load(tmp_path, text=TANK).resolved


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("tables.f=absent.csv", "tables.f: absent.csv"),
        ("tables.f=unsorted.csv", "unsorted.csv, line 4: the argument is 1, which is out of order"),
        ("tables.f={ file = 'feed.csv', columns = [1, 'fed'] }", 'Did you mean "feed"'),
        ("tables.f={ file = 'feed.csv', columns = 2 }", "must be a list of two"),
        ("tables.f={ file = 'feed.csv', step = true }", 'Did you mean "steps"'),
        ("tables.f={ file = 'feed.csv', checksum = '0' }", "Restore the file"),
        ("tables.f={ file = 'feed.csv', points = [[0, 1]] }", "Keep the file or the points"),
        (
            "tables.f=[[0, 1], [2, 1], [3, 1], [1, 1]]",
            "tables.f[3] is [1, 1], which is out of order",
        ),
        ("tables.f=[[0, 1, 2], [5, 6, 7]]", "tables.f[0] is [0, 1, 2], but must be a list of two"),
        ("tables.f=[[0, 'f(1)']]", "depends on itself"),
        ("tables.f=3", "must be a file"),
        ("tables.t=[[0, 1]]", "t already has a meaning"),
        ("equation.source=2*feed", "feed is a table. Give it an argument"),
        ("equation.source=fead(t)", 'Did you mean "feed"'),
        ("equation.source=feed(t, x)", "feed takes 1 argument"),
    ],
)
def test_a_wrong_table_is_refused_with_its_place_and_cause(tmp_path, override, cause):
    write(tmp_path / "feed.csv", FEED)
    write(tmp_path / "unsorted.csv", "t,q\n0,1\n2,1\n1,1\n3,1\n")
    assert cause in refusal(tmp_path, "tables.feed=feed.csv", override, text=TANK)


@pytest.mark.slow
def test_no_value_of_a_parameter_needs_another_compile(tmp_path, monkeypatch):
    signatures, compute = set(), ffcx.naming.compute_signature

    def record(objects, *others):
        signatures.add(compute(objects, ""))
        return compute(objects, *others)

    monkeypatch.setattr(ffcx.naming, "compute_signature", record)
    overrides = {
        "parameters": {"a": 0.3, "b": 0.7, "c": 1.3},
        "tables.f": [[0, "a"], ["1 + b", "c"]],
        "equation.diffusion": {"order": "a/4", "coefficient": "f(x) + 1 + a*x^b"},
        "equation.initial": "a + b*cos(c*x)",
        "equation.source": "a*where(t < b and x < c/4, x^c, 0) - b*u^2 + c*sin(x - a*t)",
        "equation.projection": "l2",
        "boundary.xmin.flux": "c",
        "boundary.xmax.value": "where(c > 1, a, b)*x",
        "time.tolerance": 1e-3,
    }
    path = write(tmp_path / "case.toml", TANK)
    model = dgtime.Model(path, overrides)
    model.run()
    first = set(signatures)
    for values in [(0, 0, 0), (1, 1, 1), (2, 2, 2), (0.5, 0, 1), (0, 1, 0.25)]:
        results = model.run(dict(zip("abc", values, strict=True)))
        assert signatures == first, values
    plain = load_case(path, overrides | {"parameters": results.parameters})
    assert results["level"][-1] == pytest.approx(observe(plain)["level"][0], rel=2e-3)
