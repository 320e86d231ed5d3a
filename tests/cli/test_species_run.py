"""`dgtime run` with species."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cli.support import DGTIME, read_rows, read_summary, read_table, run, run_arguments

CASE = Path(__file__).parents[1] / "cases" / "species_chain.toml"
DOOMED_RUN = Path(__file__).with_name("doomed_run.py")
SETTINGS = (
    "species.daughter.source=2e-9*parent",
    "output.released.out=xmax",
    "output.pictures=false",
    "output.errors=false",
)


@pytest.mark.parametrize(("before", "after"), [(2, 1), pytest.param(1, 3, marks=pytest.mark.slow)])
def test_a_killed_run_with_a_trace_resumes_on_other_ranks(tmp_path, mpirun, before, after):
    out, unbroken = tmp_path / "out", tmp_path / "unbroken"
    assert run(CASE, unbroken, *SETTINGS) == 0
    arguments = run_arguments(CASE, out, *SETTINGS)
    doomed = mpirun(before, sys.executable, DOOMED_RUN, "between_steps", 17, *arguments)
    assert subprocess.run(doomed, capture_output=True).returncode != 0
    assert read_summary(out)["status"] == "running"
    resumed = mpirun(after, *DGTIME, *arguments, "--resume")
    assert "Resuming" in subprocess.run(resumed, check=True, capture_output=True, text=True).stdout
    scales = np.array([1, *[1, 1e-9] * 3])
    rows = read_rows(out) / scales
    np.testing.assert_allclose(rows, read_rows(unbroken) / scales, rtol=0, atol=1e-8)
    np.testing.assert_allclose(rows[:, :5], read_table(CASE.with_suffix(".csv"))[1], atol=2e-8)
