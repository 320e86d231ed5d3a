"""summary.json: what was solved, with what, and at what cost."""

import json
import math
import platform
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy
from petsc4py import PETSc

import dgtime
from dgtime.output.files import write_file


def versions() -> dict[str, str]:
    library = MPI.Get_library_version().splitlines()[0].split(",")[0]
    return {
        "dgtime": dgtime.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(library.replace("\0", "").split()),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    text = json.dumps(_strict(summary), indent=2, allow_nan=False)
    write_file(path, f"{text}\n".encode())


def read_summary(path: Path) -> dict[str, Any] | None:
    """None if there is no summary of a run."""
    try:
        summary = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    keys = {"status", "case", "mesh_digest"}
    return summary if isinstance(summary, dict) and keys <= summary.keys() else None


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {name: _strict(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
