"""The bundled cases. Listing them needs neither DOLFINx nor MPI."""

import tomllib
from importlib import resources
from importlib.resources.abc import Traversable

from dgtime.errors import InputError
from dgtime.wording import listing, show, suggestion

FOLDER = resources.files("dgtime") / "examples"


def list_examples() -> dict[str, str]:
    """Each example's name, and the comment on its first line."""
    cases = sorted((f for f in FOLDER.iterdir() if f.name.endswith(".toml")), key=lambda f: f.name)
    return {
        case.name.removesuffix(".toml"): case.read_text("utf-8").splitlines()[0].lstrip("# ")
        for case in cases
    }


def example_files(name: str) -> list[Traversable]:
    """The example's case file, then any data, mesh and Gmsh script."""
    known = list_examples()
    if name not in known:
        raise InputError(
            f"no example is named {show(name)}.{suggestion(name, known)}"
            f" The examples are: {listing(known)}."
        )
    case = FOLDER / f"{name}.toml"
    document = tomllib.loads(case.read_text("utf-8"))
    names = [data["file"] for data in document.get("fit", {}).get("data", [])]
    if mesh := document["mesh"].get("file"):
        names += [mesh, mesh.replace(".msh", ".geo")]
    return [case, *(FOLDER / name for name in names)]
