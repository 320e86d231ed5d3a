"""`dgtime fit`: its files, its refusals, and stopping and resuming."""

import csv
import json
import signal
import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import dgtime
from cli.support import COMM, contents, read_table, run
from dgtime.cli.main import main
from fitting.support import ROD, TIMES, TRUTH, closed_fit, decay, noisy, write, write_columns

FIT = """
[fit]
vary = { gamma = [0.1, 1], k = [1e-3, 100], gain = [0, 10] }
[[fit.data]]
file = "curve.csv"
compare = { 2 = "gain*middle" }
"""
MEASURED = noisy(decay(TIMES, **TRUTH))
EXPECTED, SUM_OF_SQUARES = closed_fit(lambda **values: decay(TIMES, **values), TRUTH, MEASURED)
ONLY_GAIN = "--set=fit.vary={gain=[0, 10]}"
DATA = "fit.data[0]"


@pytest.fixture
def folder(shared_path):
    write(shared_path / "case.toml", ROD + FIT)
    write_columns(shared_path / "curve.csv", {"time": TIMES, "signal": MEASURED})
    return shared_path


def fit(folder, *flags):
    return main(["fit", str(folder / "case.toml"), "--out", str(folder / "out"), *flags])


def summary(folder):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads((folder / "out" / "fit.json").read_text(), parse_constant=refuse)


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_converged(found):
    assert (found["status"], found["points"], found["warnings"]) == ("converged", 30, [])
    assert found["sum_of_squares"] == pytest.approx(SUM_OF_SQUARES, rel=1e-3)
    for name, (value, error) in EXPECTED.items():
        own = found["parameters"][name]
        assert own["value"] == pytest.approx(value, abs=0.05 * error)
        assert own["standard_error"] == pytest.approx(error, rel=0.01)
        low, high = own["interval"]
        assert value - 3 * error < low < value - 2 * error
        assert value + 2 * error < high < value + 3 * error
        assert (own["at_bound"], own["determined"]) == (False, True)


@pytest.mark.parallel([1, 2])
def test_fit_writes_its_numbers_its_curve_and_a_case_that_runs(folder, capsys):
    assert fit(folder, "--classical", "gamma=1") == 0
    found, printed = summary(folder), capsys.readouterr()
    assert_converged(found)
    assert found["classical"]["rejected"]
    assert (printed.out.count("95% interval"), printed.err) == (COMM.rank == 0, "")

    best = {name: own["value"] for name, own in found["parameters"].items()}
    t, fitted = np.array([[r["t"], r["fitted"]] for r in rows(folder / "out/curve.csv")], float).T
    assert fitted == pytest.approx(decay(t, **best), abs=1e-4)
    residuals = [float(row["residual"]) for row in rows(folder / "out/residuals.csv")]
    assert residuals == pytest.approx(MEASURED - decay(TIMES, **best), abs=1e-4)

    assert run(folder / "out/best.toml", folder / "again", "output.times=[0.3, 1]") == 0
    t, middle = read_table(folder / "again/observables.csv")[1].T
    assert best["gain"] * middle == pytest.approx(decay(t, **best), abs=1e-4)


def test_best_case_finds_its_files_from_its_own_folder(folder):
    write(folder / "feed.csv", "t,feed\n0,1\n1,1\n")
    changes = ["--set=tables.feed=feed.csv", "--set=parameters.dose=feed(0)"]
    assert fit(folder, ONLY_GAIN, *changes) == 0
    best = folder / "out/best.toml"
    assert tomllib.loads(best.read_text())["tables"] == {"feed": "../feed.csv"}
    assert main(["fit", str(best), "--out", str(folder / "again")]) == 0


def test_column_names_stay_text_in_tables_and_pictures(folder, monkeypatch):
    drawn, save = [], Figure.savefig

    def watched(figure, *arguments, **keywords):
        save(figure, *arguments, **keywords)
        drawn.extend(t.get_text() for t in figure.findobj(Text) if not t.get_parse_math())

    monkeypatch.setattr(Figure, "savefig", watched)
    names = [r"$\nonsense{$", "=cmd()", "_$x$"]
    write_columns(folder / "curve.csv", dict(zip(names, [TIMES, MEASURED, MEASURED], strict=True)))
    both = f"--set={DATA}.compare.3=gain*middle"
    assert fit(folder, ONLY_GAIN, both, "--set=output.pictures=true", "--profile") == 0
    assert set(names) <= set(drawn)
    for name in ("curve.csv", "residuals.csv"):
        assert {row["column"] for row in rows(folder / "out" / name)} == {"'=cmd()", "_$x$"}
    for name in ("fit.png", "profiles.png"):
        assert (folder / "out" / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("fit.vary.gama=[0, 1]", 'fit.vary.gama: the case has no parameter "gama". Did you mean'),
        ("parameters.gain=11", "the start, parameters.gain = 11, is outside these bounds"),
        ("fit.vary.k=[2, 1]", "fit.vary.k is [2, 1], but the lower bound must be below"),
        ("mesh.upper=['k']", "fit.vary.k: [mesh] depends on k"),
        (f"{DATA}.compare={{light='middle'}}", 'no column "light". Its columns are 1 "time", 2 "s'),
        (f"{DATA}.compare={{2='midle'}}", 'compare.2 is "midle", but "midle" is not defined'),
        (f"{DATA}.compare={{1='middle'}}", "is the column of times"),
        (f"{DATA}.file=early.csv", 'early.csv, line 3: the time -1 in "t" is negative'),
        (f"{DATA}.file=lost.csv", "fit.data[0]: "),
        (f"{DATA}.rows=[2, 3]", "fewer points (2) than fit.vary has parameters (3)"),
        (f"{DATA}.sigma=0", "fit.data[0].sigma is 0, but must be above 0"),
        (f"{DATA}.weight=1", "fit.data[0].weight is not a known key"),
        (f"{DATA}.set={{mesh.cels=2}}", "(With the changes in a set of fit.data.)"),
    ],
)
def test_wrong_fit_gets_exit_2_and_writes_nothing(folder, capsys, setting, words):
    write(folder / "early.csv", "t,y\n1,1\n-1,2\n2,3\n3,4\n")
    assert fit(folder, f"--set={setting}") == 2
    message = capsys.readouterr().err
    assert words in message
    assert message.count("\n") == 1
    assert not (folder / "out").exists()


@pytest.mark.parallel([2])
def test_wrong_file_is_named_once_on_several_ranks(folder, capsys):
    assert fit(folder, f"--set={DATA}.file=lost.csv") == 2
    assert capsys.readouterr().err.count("no such file") == (COMM.rank == 0)


def test_model_that_always_fails_gets_exit_1(folder, capsys):
    assert fit(folder, ONLY_GAIN, f"--set={DATA}.compare.2=log(middle - 5)") == 1
    assert summary(folder)["status"] == "failed"
    assert "has no value at t = 0.02" in capsys.readouterr().err


def test_earlier_results_are_kept(folder):
    assert fit(folder, ONLY_GAIN) == 0
    first = contents(folder / "out")
    assert fit(folder, ONLY_GAIN, "--resume") == 0
    assert contents(folder / "out") == first
    assert fit(folder, ONLY_GAIN, "--set=parameters.k=1") == 0
    assert contents(folder / "out/earlier-1") == {n: first[n] for n in first if n != ".dgtime"}


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_signal_keeps_the_best_point_and_resume_goes_on_from_it(folder, monkeypatch, capsys):
    asked, solve = [], dgtime.Model.run

    def watched(model, parameters, *arguments, **keywords):
        asked.append(parameters)
        if len(asked) == stop_at and COMM.rank == 0:
            signal.raise_signal(signal.SIGTERM)
        return solve(model, parameters, *arguments, **keywords)

    monkeypatch.setattr(dgtime.Model, "run", watched)
    stop_at = 8
    assert fit(folder) == 1
    stopped = summary(folder)
    best = {name: own["value"] for name, own in stopped["parameters"].items()}
    misfit, at_start = (decay(TIMES, *p) - MEASURED for p in (best.values(), (0.8, 1.5, 1.5)))
    assert stopped["status"] == "stopped"
    assert stopped["sum_of_squares"] == pytest.approx(misfit @ misfit, rel=0.01)
    assert misfit @ misfit < at_start @ at_start / 2
    assert ("--resume" in capsys.readouterr().err) == (COMM.rank == 0)

    assert fit(folder, "--resume", "--set=parameters.dose=2") == 2
    assert summary(folder) == stopped
    asked.clear()
    stop_at = None
    assert fit(folder, "--resume") == 0
    assert_converged(summary(folder))
    first = COMM.bcast(asked[:2])
    assert pytest.approx({"gamma": best["gamma"], "k": best["k"]}) in first
    assert not (folder / "out/earlier-1").exists()
