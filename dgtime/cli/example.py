"""`dgtime example`: list the bundled cases, or write one out. It needs neither DOLFINx nor MPI."""

import argparse
import os
import shlex
from contextlib import suppress
from pathlib import Path

from dgtime.case.examples import example_files, list_examples
from dgtime.cli.console import is_root, say
from dgtime.errors import InputError


def execute(arguments: argparse.Namespace) -> None:
    if arguments.name is None:
        _list()
    elif is_root():
        _write(arguments.name.removesuffix(".toml"), arguments.out)


def _list() -> None:
    examples = list_examples()
    width = max(map(len, examples))
    for name, description in examples.items():
        say(f"{name:<{width}}  {description}")
    say("\nWrite one out with: dgtime example NAME")


def _write(name: str, folder: Path) -> None:
    files = {folder / file.name: file.read_bytes() for file in example_files(name)}
    for path, content in files.items():
        if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == content):
            raise InputError(
                f"{path} exists and differs from the example's."
                " Move it, or choose another folder with --out."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        if not path.exists():
            _write_whole(path, content)
    say(f"Wrote {', '.join(map(str, files))}")
    case, content = next(iter(files.items()))
    advice = "Fit it with: dgtime fit" if b"\n[fit]" in content else "Solve it with: dgtime run"
    say(f"{advice} {shlex.quote(str(case))}")


def _write_whole(path: Path, content: bytes) -> None:
    """Half a file would pass for the user's own edit, and be in the way of the next try."""
    try:
        path.write_bytes(content)
    except OSError as error:
        with suppress(OSError):
            path.unlink()
        error.filename = str(path)
        raise
