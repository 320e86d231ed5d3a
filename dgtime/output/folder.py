"""A folder for results, in which nothing is overwritten.

A hidden file there lists the names that each command writes. Files by those names are dgtime's,
and are moved aside for the next run. Any other file is the user's, and is never touched.
"""

import errno
import fcntl
import itertools
import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

from dgtime.errors import InputError
from dgtime.parallel import on_root

MANIFEST = ".dgtime"
SECONDS_TO_AWAIT_LOCK = 2.0  # the ranks of a killed job take a moment to go


@contextmanager
def claim_folder(
    folder: Path, names: Sequence[str], comm: MPI.Comm, keep: bool = False
) -> Iterator[Path | None]:
    """Hold the folder for writing these names, and yield where earlier results were moved.

    Names are relative to the folder, and # in a file's name stands for any number. With `keep`,
    the files stay where they are, for a run that continues them.
    """
    with ExitStack() as held:

        def claim() -> Path | None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                manifest = held.enter_context((folder / MANIFEST).open("a+b", buffering=0))
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
                cause = "it is a file" if error.errno == errno.EEXIST else error.strerror
                raise InputError(
                    f"{folder} cannot hold the results: {cause}. Choose another folder with --out."
                ) from None
            _lock(manifest, folder)
            return None if keep else _make_room(folder, list(names), manifest)

        yield on_root(comm, claim)


def add_names(folder: Path, names: Sequence[str]) -> None:
    """For a held folder whose run continues, and will write more files than it did at first."""
    with (folder / MANIFEST).open("a+b", buffering=0) as manifest:
        groups = _read_groups(manifest)
        for group in groups:
            if set(group) & set(names) and (new := [name for name in names if name not in group]):
                _refuse_foreign(folder, new, set())
                group += new
                _write_groups(folder, groups, manifest)


def files_named(folder: Path, names: Sequence[str]) -> list[Path]:
    """The files that exist by these names, in the order of the names."""
    found = []
    for name in map(Path, names):
        pattern = re.compile(r"\d+".join(map(re.escape, name.name.split("#"))))
        parent = folder / name.parent
        if parent.is_dir():
            found += [parent / entry for entry in os.listdir(parent) if pattern.fullmatch(entry)]
    return list(dict.fromkeys(found))


def _lock(manifest: BinaryIO, folder: Path) -> None:
    """The lock goes with the process, so a killed run leaves none behind."""
    deadline = time.monotonic() + SECONDS_TO_AWAIT_LOCK
    while True:
        try:
            return fcntl.flock(manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise InputError(
                    f"{folder} is in use by another run of dgtime."
                    " Wait for it, or choose another folder with --out."
                ) from None
            time.sleep(0.05)
        except OSError:
            return None  # some cluster file systems have no locks


def _make_room(folder: Path, names: list[str], manifest: BinaryIO) -> Path | None:
    groups = _read_groups(manifest)
    # An earlier run's files stay together, also those that this run will not write.
    replaced = [group for group in groups if set(group) & set(names)]
    earlier = files_named(folder, [name for group in replaced for name in group])
    _refuse_foreign(folder, names, set(earlier))
    aside = _move_aside(folder, earlier) if earlier else None
    _write_groups(folder, [*(group for group in groups if group not in replaced), names], manifest)
    return aside


def _write_groups(folder: Path, groups: list[list[str]], manifest: BinaryIO) -> None:
    manifest.truncate(0)
    try:
        manifest.write(json.dumps(groups).encode())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder / MANIFEST)) from None


def _read_groups(manifest: BinaryIO) -> list[list[str]]:
    """If the list is damaged, no file counts as dgtime's."""
    manifest.seek(0)
    try:
        groups = json.loads(manifest.read())
        return [[name for name in group if _stays_inside(Path(name))] for group in groups]
    except (ValueError, TypeError):
        return []


def _stays_inside(name: Path) -> bool:
    return not name.is_absolute() and ".." not in name.parts


def _refuse_foreign(folder: Path, names: list[str], own: set[Path]) -> None:
    parents = {(folder / name).parent for name in names}
    foreign = [path for path in files_named(folder, names) if path not in own]
    foreign += [path for path in parents if os.path.lexists(path) and not path.is_dir()]
    if foreign:
        raise InputError(
            f"{foreign[0]} is in the way, and dgtime has no record of writing it."
            " Move it, or choose another folder with --out."
        )


def _move_aside(folder: Path, files: list[Path]) -> Path:
    candidates = (folder / f"earlier-{number}" for number in itertools.count(1))
    aside = next(path for path in candidates if not os.path.lexists(path))
    for path in files:
        target = aside / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
    for parent in {path.parent for path in files} - {folder}:
        with suppress(OSError):  # it holds files of the user's
            parent.rmdir()
    return aside
