"""What `dgtime run` says about the errors of its results."""

import math
import warnings
from typing import Any

from dgtime.accuracy.estimate import ON_A_SOURCE, Estimate
from dgtime.accuracy.subject import unknowns_of
from dgtime.case import Case
from dgtime.temporal.grid import Grid
from dgtime.wording import listing, show

CHECKED_UP_TO = 25_000  # unknowns of one species, unless output.errors says otherwise
LARGE = 0.01  # of a column's largest value
HOW = "To check them, add --set output.errors=true."


def why_unchecked(case: Case) -> str | None:
    """The sentence that says so, or None if the run's errors are estimated."""
    output = case.resolved["output"]
    if "errors" in output:
        cause = None if output["errors"] else "output.errors is false"
    elif "tolerance" in case.resolved["mesh"]:
        cause = None
    elif isinstance(case.schedule, Grid):
        cause = "the steps are fixed"
    elif unknowns_of(case) > CHECKED_UP_TO * len(case.resolved.get("species", "u")):
        cause = f"there are over {CHECKED_UP_TO:,} unknowns"
    else:
        cause = None
    return cause and f"The errors were not checked, since {cause}. {HOW}"


def closing_lines(case: Case, estimate: Estimate | None) -> str:
    if estimate is None:
        return why_unchecked(case) or ""
    if not estimate.names:
        return "There are no errors to check, since [output] has no probes, integrals or released."
    column = int(estimate.relative.argmax())
    name, error = show(estimate.names[column]), estimate.relative[column]
    when = estimate.times[estimate.errors[:, column].argmax()]
    if math.isinf(error):
        return f"Largest error: unknown, in {name} at t = {when:.6g}."
    line = (
        f"Largest error: {error:.1e} of the largest value of {name}, at t = {when:.6g},"
        f" mostly from the {_leader(estimate, column)}."
    )
    if "file" in case.resolved["mesh"] and case.domain.mesh.topology.dim > 1:
        line += "\nThat leaves out the error of the mesh file's outline."
    return line


def warn_of_errors(case: Case, estimate: Estimate) -> None:
    for cause in dict.fromkeys(estimate.doubts.values()):
        names = listing(show(name) for name, own in estimate.doubts.items() if own == cause)
        if cause != ON_A_SOURCE:  # that one is among the likely mistakes
            _warn(f"The error of {names} is unknown, since {cause}. {_remedy(case, 'mesh')}")
    large = [j for j in (-estimate.relative).argsort() if LARGE < estimate.relative[j] < math.inf]
    for leader in dict.fromkeys(_leader(estimate, j) for j in large):
        shares = listing(
            f"{show(estimate.names[j])} ({_percent(estimate.relative[j])})"
            for j in large
            if _leader(estimate, j) == leader
        )
        _warn(
            f"The error is above 1% of the largest value in {shares}, mostly from the {leader}."
            f" {_remedy(case, leader)}"
        )


def summary(estimate: Estimate) -> dict[str, Any]:
    return {
        name: {
            "error": estimate.errors[:, j].max(initial=0),
            "relative_error": estimate.relative[j],
            "mostly_from": _leader(estimate, j),
        }
        for j, name in enumerate(estimate.names)
    }


def _leader(estimate: Estimate, column: int) -> str:
    return "steps" if estimate.steps_lead[column] else "mesh"


def _remedy(case: Case, leader: str) -> str:
    if leader == "mesh" and "tolerance" in case.resolved["mesh"]:
        return "Start from a finer mesh, or raise mesh.max_unknowns."
    if leader == "mesh":
        return "Add --set mesh.tolerance=1e-3 to refine the mesh as needed, or give a finer one."
    if isinstance(case.schedule, Grid):
        return "Take more steps, or give time.tolerance in place of the fixed steps."
    return "Lower time.tolerance, which is relative to the largest norm of u."


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:,.0%}"


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
