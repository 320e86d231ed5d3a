"""What a caller passes to a model, checked and turned into a case."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dgtime.case.load import Case
from dgtime.errors import InputError
from dgtime.limits import MIN_STEP
from dgtime.model.results import Results
from dgtime.temporal.grid import Adaptive
from dgtime.temporal.legendre import Array

MAX_TIMES = 10_000_000


def revised(
    own: Case, latest: Case, parameters: Any, times: Array | None, tolerance: float | None
) -> Case:
    """The model's `own` case with these changes, on the `latest` one's mesh if that will do."""
    if not isinstance(parameters, Mapping | None):
        raise InputError('parameters must be a dict, such as {"gamma": 0.7}.')
    time, output = dict(own.document["time"]), dict(own.document.get("output", {}))
    if tolerance is not None and isinstance(own.schedule, Adaptive):
        time["tolerance"] = as_written(tolerance)
    if times is not None:
        output.pop("times", None)
        if times.max() > 0 and "nodes" not in time:
            time["end"] = float(times.max())
    case = replace(latest, document=own.document | {"time": time, "output": output})
    case = case.with_parameters(as_written(parameters or {}))
    if times is None:
        return case
    if times.max() > case.schedule.end:
        raise InputError(
            f"times go up to {times.max():g}, but time.nodes ends at {case.schedule.end:g}."
            " Add nodes, or use time.tolerance."
        )
    return replace(case, times=tuple(np.unique(times).tolist()))


def with_steps(case: Case, earlier: Results) -> Case:
    own, steps = case.schedule, earlier._steps
    if isinstance(own, Adaptive) and isinstance(steps, Adaptive):
        return replace(case, schedule=replace(steps, end=own.end))
    return case


def checked_times(times: Any) -> Array:
    try:
        listed = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("times must be a list of numbers, such as [0.1, 1, 10].") from None
    if listed.ndim > 1 or not 0 < len(listed) <= MAX_TIMES:
        raise InputError(
            f"times has the shape {listed.shape}, but must list from 1 to {MAX_TIMES:,} numbers."
        )
    for index in np.flatnonzero(~np.isfinite(listed) | ((listed < MIN_STEP) & (listed != 0)))[:1]:
        raise InputError(f"times[{index}] is {listed[index]:g}, but must be 0, or positive.")
    return listed


def as_written(value: Any) -> Any:
    """NumPy's numbers and arrays, tuples and paths, as a case file would hold them."""
    if isinstance(value, Mapping):
        return {name: as_written(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_written(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
