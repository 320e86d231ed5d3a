"""From a case file to a problem: reading, the schema and the weak form."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dgtime.case.load import Case, load_case

__all__ = ["Case", "load_case"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the bundled examples can be listed without DOLFINx.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mpi4py import MPI  # noqa: F401

    from dgtime.case import load

    return getattr(load, name)
