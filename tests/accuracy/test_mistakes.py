"""Likely mistakes get a warning that names the key, and sound cases get none."""

import warnings

import numpy as np
import pytest

from accuracy.support import CASES, path_of
from cli.support import read_summary, read_table, run
from dgtime.accuracy.mistakes import boundary_lines, warn_of_mistakes
from dgtime.case import load_case
from dgtime.case.examples import example_files, list_examples

# The key that each input's warning names, and settings that mend the input.
MISTAKES = {
    "delta_by_equality": ("equation.source", ["equation.source=where(x == 0, 1, sin(x)/x)"]),
    "probe_on_source": ("output.probes.p", ["output.probes.p=[0.6, 0.5]"]),
    "outflow_at_inlet": ("boundary.xmax.outflow", ["equation.advection[0].velocity=[1]"]),
    "pulse_fixed_grid": ("equation.source", ["time.steps=100"]),
    "released_caputo": ("output.released.out", ["equation.storage[0].order=1"]),
    "sphere_centre": ("boundary.rest", ["boundary.rest.flux=0"]),
    "forgot_walls": ("boundary.rest", ["boundary.rest.value=0"]),
}


def mistakes_in(path, settings=()):
    case = load_case(str(path), settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_mistakes(case)
    return [str(each.message) for each in caught]


@pytest.mark.parallel([1, 2])
def test_each_mistake_is_named_until_it_is_mended():
    for name, (key, mended) in MISTAKES.items():
        assert [message.split()[0] for message in mistakes_in(path_of(name))] == [key]
        assert mistakes_in(path_of(name), mended) == []


@pytest.mark.slow
def test_the_examples_and_reference_cases_hold_no_mistake():
    paths = [example_files(name)[0] for name in list_examples()]
    paths += sorted(CASES.glob("[ms]*.toml"))
    assert {path.name: found for path in paths if (found := mistakes_in(path))} == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", list_examples())
def test_an_example_runs_without_a_warning(name, tmp_path):
    assert run(example_files(name)[0], tmp_path, "output.pictures=false") == 0
    assert read_summary(tmp_path)["warnings"] == []


@pytest.mark.parallel([1, 2])
def test_a_line_says_what_holds_where_with_the_default():
    assert boundary_lines(load_case(path_of("forgot_walls"))) == [
        "Boundary: flux = 1 on xmin; flux = 0 on xmax; value = 0 on ymin, ymax (the default)"
    ]


def test_a_probe_on_a_point_source_has_no_finite_error(tmp_path, capsys):
    settings = "output.probes.q=[0.7, 0.5]", "mesh.cells=8"
    assert run(path_of("probe_on_source"), tmp_path, *settings) == 0
    _, on_it, beside = read_table(tmp_path / "errors.csv")[1][0]
    assert np.isinf(on_it) and 0 < beside < 0.01
    printed = capsys.readouterr()
    assert 'Largest error: unknown, in "p"' in printed.out
    assert all(warning in printed.err for warning in read_summary(tmp_path)["warnings"])


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("output.errors=false", "output.errors is false"), ("time.steps=4", "the steps are fixed")],
)
def test_a_run_that_is_not_checked_says_so(setting, cause, tmp_path, capsys):
    assert run(path_of("units"), tmp_path, setting, "output.pictures=false") == 0
    assert f"since {cause}. To check them, add --set output.errors=true." in capsys.readouterr().out
    assert not (tmp_path / "errors.csv").exists()
