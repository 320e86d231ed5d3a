"""`dgtime.fit`."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dgtime.case.document import read_document
from dgtime.case.overrides import apply_overrides
from dgtime.errors import InputError, found_in
from dgtime.fitting.files import NAMES, write_results
from dgtime.fitting.results import Fit
from dgtime.fitting.study import Options, Study
from dgtime.fitting.table import Columns
from dgtime.limits import finite_number
from dgtime.model.model import Model
from dgtime.output.folder import claim_folder
from dgtime.parallel import on_root


def fit(
    model: Model | str | os.PathLike[str],
    vary: Mapping[str, Sequence[float]] | None = None,
    data: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    starts: int = 1,
    profile: bool = False,
    classical: Mapping[str, float] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit a model, or a case file, to measurements. All ranks must make the same call.

    vary, data: in place of `fit.vary` and `fit.data`. An entry of `data` may give arrays as
        `"columns": {"t": t, "y": y}` in place of a file.
    starts: how many starts to search from. The first is the model's own parameters.
    profile: whether to take the intervals from the profile likelihood.
    classical: values to hold in a second fit, which is then tested against the first.
    out: a folder for the files that `dgtime fit` writes. By default none are written.
    """
    if isinstance(model, Model):
        case = model._case
        path, document, comm = case.path, case.document, case.domain.mesh.comm
    elif isinstance(model, str | os.PathLike):
        path, comm = Path(model), MPI.COMM_WORLD
        document = read_case(path, (), comm)
    else:
        raise InputError("model must be a dgtime.Model, or the path of a case file.")
    if not isinstance(classical, Mapping | None):
        raise InputError('classical must be a dict, such as {"gamma": 1}.')
    held = {name: finite_number(f"classical[{name!r}]", v) for name, v in (classical or {}).items()}
    given = {"fit.vary": vary, "fit.data": None if data is None else _entries(data)}
    document = apply_overrides(document, {k: v for k, v in given.items() if v is not None})
    with collected_warnings() as notes, ExitStack() as stack:
        own = model if isinstance(model, Model) and comm.size == 1 else None
        study = Study(path, document, Options(starts, profile, held), comm, own)
        study.check_start()
        if out is not None:
            stack.enter_context(claim_folder(Path(out), NAMES, comm))
        result = study.run()
        if result.message is not None:
            warnings.warn(result.message, stacklevel=2)
        result = replace(result, warnings=comm.bcast(notes))
        if out is not None:
            on_root(comm, lambda: write_results(Path(out), study, result, {}))
    return result


def read_case(path: Path, overrides: Sequence[str], comm: MPI.Comm) -> dict[str, Any]:
    with found_in(path):
        return apply_overrides(on_root(comm, lambda: read_document(path)), overrides)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gains each distinct warning, whatever the filters. They are passed on as well."""
    notes: list[str] = []
    filters, show = list(warnings.filters), warnings.showwarning

    def collect(
        message: Any,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: Any = None,
        line: Any = None,
    ) -> None:
        if issubclass(category, UserWarning):
            if str(message) in notes:
                return
            notes.append(str(message))
        with warnings.catch_warnings():
            warnings.filters, warnings.showwarning = list(filters), show
            warnings.warn_explicit(message, category, filename, lineno)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collect
        yield notes


def _entries(data: Any) -> Any:
    """The entries as the case file would hold them."""
    entries = []
    for index, entry in enumerate(data if isinstance(data, list | tuple) else [data]):
        if not isinstance(entry, Mapping) or not entry.keys() & {"file", "columns"}:
            raise InputError(
                f'data[{index}] must be a dict with "file" or "columns", such as '
                '{"columns": {"t": t, "y": y}, "compare": {"y": "gain*recovery"}}.'
            )
        entry = dict(entry)
        if "columns" in entry:
            entry["columns"] = Columns(f"data[{index}]", entry["columns"])
        for key in ("compare", "sigma"):
            if isinstance(entry.get(key), Mapping):
                entry[key] = {str(column): value for column, value in entry[key].items()}
        entries.append(entry)
    return entries
