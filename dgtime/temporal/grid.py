"""Where the intervals come from: a fixed grid, or a tolerance."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dgtime import limits
from dgtime.errors import InputError
from dgtime.limits import finite_number, whole_number
from dgtime.temporal.legendre import Array

ROUNDING = 1e-14  # a time this little past the end, as a sum of steps may be, means the end


@dataclass(frozen=True)
class Interval:
    """The times origin + offset + (0, length), and the polynomial degree on them.

    `origin` is 0 or a jump in the data. Counting from it keeps the digits of the short steps that
    follow a jump, so `length` is exact while `end` − `start` may not be.
    """

    origin: float
    offset: float
    length: float
    degree: int
    end: float

    @classmethod
    def between(cls, start: float, end: float, degree: int) -> "Interval":
        return cls(0.0, start, end - start, degree, end)

    @property
    def start(self) -> float:
        return self.origin + self.offset

    def __str__(self) -> str:
        return f"between t = {self.start:.10g} and {self.end:.10g}"


class Grid:
    """Fixed nodes 0 = t_0 < … < t_J, with one degree for all intervals or one for each."""

    def __init__(self, nodes: ArrayLike, degree: int | Sequence[int] = 1) -> None:
        self._nodes = _checked_nodes(nodes)
        self._degrees = _checked_degrees(degree, len(self))

    @classmethod
    def uniform(cls, end: float, steps: int, degree: int | Sequence[int] = 1) -> "Grid":
        """Equal steps from 0 to `end`."""
        return cls.graded(end, steps, 1, degree)

    @classmethod
    def graded(
        cls, end: float, steps: int, grading: float, degree: int | Sequence[int] = 1
    ) -> "Grid":
        """The paper's grid t_j = (j/J)^σ T, with J = steps, σ = grading and T = end."""
        end = _checked_end(end)
        steps = whole_number("steps", steps, 1, limits.MAX_STEPS)
        grading = finite_number("grading", grading)
        if grading < 1:
            raise InputError.about(
                "grading", f"is {grading:g}, but must be at least 1 (1 is uniform)."
            )
        if min(end, 1) * (1 / steps) ** grading < limits.MIN_STEP:
            raise InputError.about(
                "grading",
                f"is {grading:g}, so steep that the first of {steps} steps underflows "
                f"(it is below {limits.MIN_STEP:g}). Use a smaller grading or fewer steps.",
            )
        return cls((np.arange(steps + 1) / steps) ** grading * end, degree)

    @property
    def nodes(self) -> Array:
        return self._nodes

    @property
    def degrees(self) -> np.ndarray:
        return self._degrees

    @property
    def end(self) -> float:
        return float(self._nodes[-1])

    def __len__(self) -> int:
        return len(self._nodes) - 1

    def __repr__(self) -> str:
        return f"<Grid of {len(self)} steps to t = {self.end:g}>"

    def intervals(self, first: int = 0) -> Iterator[Interval]:
        for j in range(first, len(self)):
            start, end = self._nodes[j : j + 2].tolist()
            yield Interval.between(start, end, int(self._degrees[j]))


@dataclass(frozen=True)
class Adaptive:
    """Let the solver choose the steps and degrees up to `end`.

    At each time in `save_at` or `sample_at`, and at `end`, the L2 error from time stepping is then
    at most `tolerance` times the largest L2 norm of u. With neither list that holds at all times
    but the `end`/10,000 after 0 and after each jump. `jumps` adds to the times, found in the data,
    at which those jump or have a kink.
    """

    end: float
    tolerance: float = 1e-6
    jumps: Sequence[float] = ()

    def __post_init__(self) -> None:
        tolerance = finite_number("tolerance", self.tolerance)
        if not limits.MIN_TOLERANCE <= tolerance < 1:
            raise InputError.about(
                "tolerance",
                f"is {tolerance:g}, but must be below 1 and at least "
                f"{limits.MIN_TOLERANCE:g}: round-off keeps a smaller one from being met.",
            )
        object.__setattr__(self, "tolerance", tolerance)
        object.__setattr__(self, "end", _checked_end(self.end))
        object.__setattr__(self, "jumps", checked_times("jumps", self.jumps, self.end))


def sigma_star(r: float, degree: int, beta: float) -> float:
    """σ* = (2m + 2 − β)/(2r + 1 − β): the grading that gives u = t^r the order m + 1 − β/2."""
    return (2 * degree + 2 - beta) / _singularity(r, beta)


def sigma_double_star(r: float, degree: int, beta: float) -> float:
    """σ** = (2m + 2)/(2r + 1 − β): the grading at which the paper observes the order m + 1."""
    return (2 * degree + 2) / _singularity(r, beta)


def checked_times(name: str, times: Iterable[float] | float, end: float) -> tuple[float, ...]:
    """The times sorted and without repeats. One that is past `end` by round-off becomes `end`."""
    listed = times if isinstance(times, Iterable) else [times]
    numbers = [finite_number(f"{name}[{index}]", time) for index, time in enumerate(listed)]
    for index, time in enumerate(numbers):
        if not (time == 0 or limits.MIN_STEP <= time <= end * (1 + ROUNDING)):
            raise InputError.about(
                f"{name}[{index}]", f"is {time:g}, but must be from 0 to the end, {end:g}."
            )
    return tuple(sorted({min(time, end) for time in numbers}))


def _singularity(r: float, beta: float) -> float:
    if not 0 <= beta < 1:
        raise InputError.about("beta", f"is {beta}, but must be at least 0 and below 1.")
    if not r > (beta - 1) / 2:
        raise InputError.about("r", f"is {r}, but must be above (beta − 1)/2 = {(beta - 1) / 2:g}.")
    return 2 * r + 1 - beta


def _checked_end(end: float) -> float:
    end = finite_number("end", end)
    if not 1 / limits.MAX_TIME <= end <= limits.MAX_TIME:
        raise InputError.about(
            "end",
            f"is {end:g}, but must be positive: "
            f"from {1 / limits.MAX_TIME:g} to {limits.MAX_TIME:g}.",
        )
    return end


def _checked_nodes(given: ArrayLike) -> Array:
    try:
        nodes = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError.about("nodes", "must be a list of numbers, such as [0, 0.1, 1].") from None
    if nodes.ndim != 1 or not 2 <= len(nodes) <= limits.MAX_STEPS + 1:
        raise InputError.about("nodes", f"must list from 2 to {limits.MAX_STEPS + 1:,} times.")
    if nodes[0] != 0:
        raise InputError.about("nodes[0]", f"is {nodes[0]:g}, but the nodes must start at 0.")
    for j in np.flatnonzero(~(nodes <= limits.MAX_TIME))[:1]:
        raise InputError.about(
            f"nodes[{j}]", f"is {nodes[j]:g}, but must be at most {limits.MAX_TIME:g}."
        )
    for j in np.flatnonzero(np.diff(nodes) < limits.MIN_STEP)[:1] + 1:
        least = f", by at least {limits.MIN_STEP:g}" if nodes[j] > nodes[j - 1] else ""
        raise InputError.about(
            f"nodes[{j}]",
            f"is {nodes[j]:g} after {nodes[j - 1]:g}, "
            f"but the nodes must be strictly increasing{least}.",
        )
    nodes.flags.writeable = False
    return nodes


def _checked_degrees(degree: int | Sequence[int], steps: int) -> np.ndarray:
    if not isinstance(degree, Sequence | np.ndarray):
        return np.broadcast_to(whole_number("degree", degree, 0, limits.MAX_TIME_DEGREE), steps)
    if len(degree) != steps:
        raise InputError.about(
            "degree",
            f"lists {len(degree)} values for {steps} intervals. "
            "Give one number, or one for each interval.",
        )
    degrees = np.array(
        [whole_number(f"degree[{j}]", m, 0, limits.MAX_TIME_DEGREE) for j, m in enumerate(degree)]
    )
    degrees.flags.writeable = False
    return degrees
