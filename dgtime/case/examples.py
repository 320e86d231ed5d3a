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
    """The example's case file, then its mesh and the mesh's Gmsh script if it has them."""
    known = list_examples()
    if name not in known:
        raise InputError(
            f"no example is named {show(name)}.{suggestion(name, known)}"
            f" The examples are: {listing(known)}."
        )
    case = FOLDER / f"{name}.toml"
    mesh = tomllib.loads(case.read_text("utf-8"))["mesh"]
    if "file" not in mesh:
        return [case]
    return [case, FOLDER / mesh["file"], FOLDER / mesh["file"].replace(".msh", ".geo")]
