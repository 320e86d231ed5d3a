"""What a symbol costs beside a pure power, and whether its history stays bounded."""

from benchmarks.scaling import TOLERANCE, fastest, memory_ratio, run_once, time_ratio

TEMPERED = {"tempering": 2.0}


def part(options):
    """Tempered terms against pure powers, and ten times the steps."""
    steps = options.size(1000, 50)
    fixed = {"cells": options.size(64, 8), "steps": steps, "times": (1.0,)}
    adaptive = {"cells": options.size(158, 8), "tolerance": TOLERANCE}
    for name, request in (("1,000 uniform steps", fixed), ("to 1e-6", adaptive)):
        power, tempered = fastest(request, request | TEMPERED)
        label = f"tempered against pure powers, {name}"
        yield time_ratio(f"{label}: time", tempered, power, at_most=1.5)
        yield memory_ratio(f"{label}: memory", tempered, power, at_most=1.5)
    short, long = (run_once(**fixed | {"steps": n}, **TEMPERED) for n in (steps // 2, 5 * steps))
    yield memory_ratio("tempered, 5,000 steps against 500: memory", long, short, at_most=1.25)
