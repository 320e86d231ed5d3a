"""The sand column, fitted as a user of release 0.1 would: SciPy round a fresh solve of the case.

It runs in the case's folder, with release 0.1 on the path. The argument is the processor time
after which it gives up. It leaves rival.json.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from dgtime.case import load_case
from dgtime.spatial.points import PointValues

DATA = [np.loadtxt(f"at{depth}.csv", delimiter=",", skiprows=1) for depth in (11, 17, 23)]
TIMES = np.unique(np.concatenate([table[:, 0] for table in DATA]))
LIMIT = float(sys.argv[1])
reached = {"finished": False, "runs": 0}


def residuals(parameters):
    if time.process_time() > LIMIT:
        raise TimeoutError
    v, dispersion = parameters.tolist()
    changes = [f"parameters.v={v}", f"parameters.D={dispersion}", f"time.end={TIMES[-1]}"]
    case = load_case("old.toml", [*changes, f"output.times={TIMES.tolist()}"])
    probe = PointValues(case.problem.space, np.array(list(case.probes.values())))
    rows = []
    for step in case.start():
        rows += [probe(step(t)) for t in TIMES[len(rows) :] if t <= step.end]
    reached["runs"] += 1
    values = np.array(rows)
    return np.concatenate(
        [values[TIMES.searchsorted(table[:, 0]), k] - table[:, 1] for k, table in enumerate(DATA)]
    )


if __name__ == "__main__":
    Path("old.toml").write_text(Path("case.toml").read_text().partition("[fit]")[0])
    try:
        # The differences are long enough for the steps' noise, and it stops at four digits.
        found = least_squares(
            residuals, [2, 0.5], bounds=([0.1, 0.03], [20, 10]), diff_step=1e-4, xtol=1e-4
        )
        reached |= {"finished": True, "values": found.x.tolist()}
    except TimeoutError:
        pass
    Path("rival.json").write_text(json.dumps(reached))
