"""Whether the run in a folder is this case's, and how far it came."""

import re
from pathlib import Path
from typing import Any, Literal

from dgtime.case import Case
from dgtime.checkpoints.checkpoint import differences
from dgtime.checkpoints.file import read_layout
from dgtime.cli.refining import REFINEMENT
from dgtime.errors import InputError
from dgtime.output.recorder import CHECKPOINT, SUMMARY
from dgtime.output.summary import read_summary

# A mesh is known by its contents, so it may be moved.
FREE_KEYS = {
    "mesh": ("file", "facets", "max_unknowns"),
    "output": ("checkpoint_seconds", "errors", "pictures"),
}
COLUMNS = ("probes", "integrals", "released")


def identity(case: Case) -> dict[str, Any]:
    """What the summary and the checkpoint keep of the case."""
    return {"case": case.resolved, "mesh_digest": case.mesh_digest}


def earlier_run(folder: Path, case: Case) -> Literal["none", "saved", "finished"]:
    """Raises InputError if the folder's run is of another case. Not collective."""
    summary = read_summary(folder / SUMMARY)
    if summary and summary["status"] == "finished":
        _require_same(summary, case, folder)
        return "finished"
    if (folder / CHECKPOINT).exists():
        saved = read_layout(folder / CHECKPOINT).header["extra"] or {}
        if "case" not in saved:
            raise InputError(
                f"the checkpoint {folder / CHECKPOINT} was not written by `dgtime run`."
                " Resume it from Python."
            )
        _require_same(saved, case, folder)
        return "saved"
    if summary:
        _require_same(summary, case, folder)
        if (folder / REFINEMENT).exists():
            return "saved"
    return "none"


def _require_same(saved: dict[str, Any], case: Case, folder: Path) -> None:
    change = next(differences(_binding(saved["case"]), _binding(case.resolved)), None)
    if change is None and saved["mesh_digest"] != case.mesh_digest:
        change = f"the contents of mesh.file, {case.resolved['mesh'].get('file')}, differ"
    if change and (table := re.match(r"(tables\..+?)\.checksum was", change)):
        change = f"the numbers in the file of {table[1]} differ"
    if change:
        raise InputError(
            f"{case.path}: the case has changed since the run in {folder} began: {change}."
            " Undo the change, or run without --resume."
        )


def _binding(resolved: dict[str, Any]) -> dict[str, Any]:
    tables = resolved | {
        table: {key: value for key, value in resolved[table].items() if key not in free}
        for table, free in FREE_KEYS.items()
    }
    order = [name for kind in COLUMNS for name in resolved["output"][kind]]
    return tables | {"the order of the columns": ", ".join(order)}
