"""Save a run between two steps, and continue it on any number of ranks."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import dgtime
from dgtime.checkpoints.file import Layout, read_block, read_layout, write_file
from dgtime.checkpoints.places import collect, describe_block, places_of
from dgtime.checkpoints.state import Resumable, Signature, State
from dgtime.errors import InputError
from dgtime.parallel import on_root, together

BLOCK_VALUES = 2**21  # 16 MiB: all that is copied at once
SIGNATURE_TOLERANCE = 1e-9  # sums over the mesh differ by round-off between partitions
UNSET = object()

Extra = dict[str, Any]


def write_checkpoint(
    run: Resumable, path: str | os.PathLike[str], extra: Mapping[str, Any] | None = None
) -> None:
    """Write the run's whole state. If that fails, an earlier checkpoint at the path stays good.

    The values of `extra` are what JSON can hold, or Functions in the problem's space.
    """
    space = run.problem.space
    comm = space.mesh.comm
    state, places = run.state(), places_of(space)
    with together(comm):
        plain, functions = _split(extra or {}, space)
    owned = places.shape[1]
    parts = [places, *state.vectors.values()]
    parts += [function.x.array[None, :owned] for function in functions.values()]
    rows = sum(len(part) for part in parts)
    width = max(1, BLOCK_VALUES // rows)
    spans = [slice(start, start + width) for start in range(0, owned, width)]
    described = comm.allgather([describe_block(places[:, span]) for span in spans])
    header = {
        "dgtime": dgtime.__version__,
        "time": run.time,
        "signature": asdict(run.signature()),
        "values": state.values,
        "vectors": {name: len(vector) for name, vector in state.vectors.items()},
        "functions": list(functions),
        "extra": None if extra is None else plain,
        "rows": rows,
        "blocks": [block for blocks in described for block in blocks],
    }
    first = sum(map(len, described[: comm.rank]))
    blocks = (np.vstack([part[:, span] for part in parts]) for span in spans)
    write_file(Path(path), header, enumerate(blocks, first), comm)


def read_checkpoint(run: Resumable, path: str | os.PathLike[str]) -> Extra | None:
    """Put the run into the saved state, if it is the same run, and return what was saved beside."""
    path, space = Path(path), run.problem.space
    layout = on_root(space.mesh.comm, lambda: read_layout(path))
    header = layout.header
    rows = _own_rows(path, layout, space)
    signature = run.signature()
    with together(space.mesh.comm):
        if change := next(_changes(Signature(**header["signature"]), signature), None):
            raise _another_run(path, change)
    *vectors, rest = np.split(rows, np.cumsum(list(header["vectors"].values()), dtype=int))
    run.restore(State(header["values"], dict(zip(header["vectors"], vectors, strict=True))))
    if header["extra"] is None:
        return None
    functions = zip(header["functions"], rest, strict=True)
    return header["extra"] | {name: _function(space, values) for name, values in functions}


def differences(before: Any, now: Any, key: str = "") -> Iterator[str]:
    """A phrase for each place where two JSON values differ: "a.b[1] was 2, and is now 3"."""
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before | now:
            inner = f"{key}.{name}" if key else name
            yield from differences(before.get(name, UNSET), now.get(name, UNSET), inner)
    elif isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        for index, pair in enumerate(zip(before, now, strict=True)):
            yield from differences(*pair, f"{key}[{index}]")
    elif before != now:
        yield f"{key} was {_show(before)}, and is now {_show(now)}"


def _show(value: Any) -> str:
    text = "not set" if value is UNSET else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else text[:77] + "..."


def _split(
    extra: Mapping[str, Any], space: fem.FunctionSpace
) -> tuple[Extra, dict[str, fem.Function]]:
    plain, functions = {}, {}
    for name, value in extra.items():
        if isinstance(value, fem.Function) and value.function_space == space:
            functions[name] = value
            continue
        try:
            json.dumps({name: value})
        except (TypeError, ValueError):
            raise InputError(
                f"extra[{name!r}] cannot be saved. Give numbers, text, lists and dicts of them,"
                " or a Function in the problem's space."
            ) from None
        plain[name] = value
    return plain, functions


def _own_rows(path: Path, layout: Layout, space: fem.FunctionSpace) -> np.ndarray:
    saved = sum(block["columns"] for block in layout.header["blocks"])
    if saved != (unknowns := space.dofmap.index_map.size_global * space.dofmap.index_map_bs):
        raise _another_run(
            path, f"the mesh and its degree gave {saved:,} unknowns, and now give {unknowns:,}"
        )
    places = places_of(space)
    with together(space.mesh.comm):
        rows = collect(places, layout.header, lambda index: read_block(path, layout, index))
        if rows is None:
            raise _another_run(path, "the mesh's points or cells have changed")
    return rows


def _changes(before: Signature, now: Signature) -> Iterator[str]:
    yield from differences(before.values, json.loads(json.dumps(now.values)))
    for name in before.numbers | now.numbers:
        if not _close(*(np.array(side.numbers.get(name, [])) for side in (before, now))):
            yield f"there is a change in the {name}"


def _close(before: np.ndarray, now: np.ndarray) -> bool:
    if before.shape != now.shape:
        return False
    scale = abs(before[np.isfinite(before)]).max(initial=0)
    return np.allclose(before, now, rtol=0, atol=SIGNATURE_TOLERANCE * scale, equal_nan=True)


def _function(space: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
    function = fem.Function(space)
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def _another_run(path: Path, change: str) -> InputError:
    return InputError(
        f"the checkpoint {path} is of another problem: {change}."
        " Undo the change, or start from t = 0."
    )
