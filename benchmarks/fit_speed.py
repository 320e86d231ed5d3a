"""What a whole fit costs: against one run, and against an optimiser round release 0.1."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.report import Row
from benchmarks.scaling import release
from dgtime import Model

HERE = Path(__file__).parent
PATIENCE = 15  # the rival is stopped once it has taken this many times the fit


def seconds(*command, folder, code=HERE.parent):
    """The processor time of a Python process, with the compilers that it starts."""

    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    subprocess.run(
        [sys.executable, *map(str, command)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(code)},
        check=True,
        capture_output=True,
    )
    return used() - before


def simulate(path, columns, share):
    """Write the times and the columns, with seeded noise of this share of each one's height."""
    table = np.column_stack(list(columns.values()))
    heights = abs(table[:, 1:]).max(axis=0)
    table[:, 1:] += np.random.default_rng(0).normal(0, share * heights, table[:, 1:].shape)
    np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")


def timed_fit(folder, truth, *flags):
    """The least time of two fits, the second's summary, and whether that found the truth."""
    command = ("-m", "dgtime", "fit", "case.toml", "--out", "fit", *flags)
    least = min(seconds(*command, folder=folder) for _ in range(2))
    summary = json.loads((folder / "fit" / "fit.json").read_text())
    found = summary["parameters"]
    right = all(
        abs(found[n]["value"] - v) < 4 * found[n]["standard_error"] for n, v in truth.items()
    )
    return least, summary, right


def against_a_run(options):
    """A whole fit against a whole run, on a large mesh."""
    with tempfile.TemporaryDirectory() as folder:
        yield _against_a_run(options, Path(folder))


def against_release_0_1(options):
    """A fit of a sand column against SciPy round release 0.1, which it takes from Git."""
    with release() as old, tempfile.TemporaryDirectory() as folder:
        if old:
            yield from _against_release_0_1(options, Path(folder), old)


def _against_a_run(options, folder):
    truth, times = {"gamma": 0.3, "kappa": 0.02, "gain": 850}, np.geomspace(1e-3, 1, 100)
    cells = options.size(128, 12)
    text = (HERE / "many_runs.toml").read_text().replace("128", str(cells))
    text = text.replace("kappa = 1", "kappa = 0.1\ngain = 1000") + (
        f"times = {times.tolist()}\n[fit]\n"
        "vary = { gamma = [0, 0.9], kappa = [1e-4, 100], gain = [0, 1e4] }\n"
        "data = [{ file = 'data.csv', compare = { counts = 'gain*centre' } }]\n"
    )
    (folder / "case.toml").write_text(text)
    model = Model(folder / "case.toml")
    counts = truth["gain"] * model.run(truth)["centre"]
    simulate(folder / "data.csv", {"t": times, "counts": counts}, 0.005)
    run = min(seconds("-m", "dgtime", "run", "case.toml", folder=folder) for _ in range(2))
    fit, summary, right = timed_fit(folder, truth)
    return Row(
        f"a fit of an order, a coefficient and a gain, over one run, {model.unknowns:,} unknowns",
        fit / run,
        f"whole commands: {fit:.3g} s with {summary['runs']} runs, against {run:.3g} s",
        at_most=5,
        valid=right,
    )


def _against_release_0_1(options, folder, old):
    truth, depths = {"v": 2.5, "D": 0.13}, (11, 17, 23)
    cells = options.size(96, 24)
    text = (HERE / "sand_column.toml").read_text().replace("[96]", f"[{cells}]")
    (folder / "case.toml").write_text(text)
    model = Model(folder / "case.toml")
    for depth in depths:
        times = np.linspace(0.6, 1.3, 35) * depth / truth["v"]  # while the front passes
        column = {"t": times, f"at{depth}": model.run(truth, times)[f"at{depth}"]}
        simulate(folder / f"at{depth}.csv", column, 0.03)
    bare = ("--set=output.pictures=false", "--set=output.errors=false")
    fits = {
        "dgtime fit": timed_fit(folder, truth),
        "a fit that like it draws nothing and estimates no error": timed_fit(folder, truth, *bare),
    }

    limit = options.size(PATIENCE, 0.1) * fits["dgtime fit"][0]
    rival = seconds(HERE / "fit_with_0_1.py", limit, folder=folder, code=old)
    reached = json.loads((folder / "rival.json").read_text())
    for name, (fit, summary, right) in fits.items():
        yield Row(
            f"SciPy's least_squares round release 0.1, over {name}, on the sand column",
            rival / fit,
            f"whole commands: {rival:.3g} s for {'all' if reached['finished'] else 'the first'} "
            f"{reached['runs']} runs, against {fit:.3g} s for all {summary['runs']}",
            at_least=10,
            valid=right,
            lower_bound=not reached["finished"],
            data=[reached],
        )
