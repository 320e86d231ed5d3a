"""The bytes of a checkpoint, as docs/checkpoints.md describes them.

A header is followed by blocks of columns. Each rank writes its own blocks into the one file, and a
reader fetches only those that it needs.
"""

import errno
import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from dgtime.errors import InputError
from dgtime.parallel import on_root, together

MAGIC = b"DGTIMECP"
VERSION = 1
PREFIX = struct.Struct("<8sIQ")  # magic, version, length of the header
CHECKSUM = struct.Struct("<I")
DOUBLE = np.dtype("<f8")


@dataclass(frozen=True)
class Layout:
    """A header, and where its blocks lie. It has "rows", and "blocks" that each have "columns"."""

    header: dict[str, Any]
    checksum: int
    offsets: list[int]  # of each block, then of the end

    @classmethod
    def of(cls, head: bytes) -> "Layout":
        header = json.loads(head[PREFIX.size :])
        column = header["rows"] * DOUBLE.itemsize
        sizes = (block["columns"] * column + CHECKSUM.size for block in header["blocks"])
        offsets = list(accumulate(sizes, initial=len(head) + CHECKSUM.size))
        return cls(header, zlib.crc32(head), offsets)

    def block_checksum(self, index: int, data: bytes) -> bytes:
        """Seeded, so that a sound block in another place or another checkpoint does not pass."""
        return CHECKSUM.pack(zlib.crc32(data, (self.checksum + index) % 2**32))


def write_file(
    path: Path, header: dict[str, Any], blocks: Iterable[tuple[int, np.ndarray]], comm: MPI.Comm
) -> None:
    """Replace the file in one step, by rank 0's header and each rank's numbered blocks."""
    partial = path.with_name(path.name + ".partial")
    try:
        head = on_root(comm, lambda: _begin(path, partial, header))
        layout = Layout.of(head)
        with together(comm), _shared(partial, head) as file:
            for index, block in blocks:
                data = block.astype(DOUBLE, copy=False).tobytes()
                file.seek(layout.offsets[index])
                file.write(data + layout.block_checksum(index, data))
            file.flush()
            os.fsync(file.fileno())
        on_root(comm, lambda: _commit(partial, path))
    except OSError as error:
        on_root(comm, lambda: _discard(partial))
        raise OSError(error.errno, error.strerror, str(path)) from None


def read_layout(path: Path) -> Layout:
    """The checked header of a whole file. Not collective."""
    with _reading(path) as file:
        size = os.fstat(file.fileno()).st_size
        prefix = file.read(PREFIX.size)
        if not MAGIC.startswith(prefix[: len(MAGIC)]):
            raise _damaged(path, "it does not begin like a checkpoint of dgtime")
        if len(prefix) < PREFIX.size:
            raise _damaged(path, f"it is cut short, at {size} bytes")
        _, version, length = PREFIX.unpack(prefix)
        if PREFIX.size + length + CHECKSUM.size > size:
            raise _damaged(path, "it is cut short within its header")
        head = prefix + file.read(length)
        if file.read(CHECKSUM.size) != CHECKSUM.pack(zlib.crc32(head)):
            raise _damaged(path, "its header does not match its checksum")
    if version > VERSION:
        raise InputError(
            f"the checkpoint {path} has format {version}, but this release reads formats up to"
            f" {VERSION}. Install a newer dgtime."
        )
    layout = Layout.of(head)
    if size != layout.offsets[-1]:
        raise _damaged(path, f"it has {size:,} bytes, and should have {layout.offsets[-1]:,}")
    return layout


def read_block(path: Path, layout: Layout, index: int) -> np.ndarray:
    """A checked block, as (rows, columns). Not collective."""
    start, end = layout.offsets[index : index + 2]
    with _reading(path) as file:
        file.seek(start)
        data = file.read(end - start - CHECKSUM.size)
        if file.read(CHECKSUM.size) != layout.block_checksum(index, data):
            raise _damaged(path, f"block {index} does not match its checksum")
    return np.frombuffer(data, DOUBLE).reshape(layout.header["rows"], -1)


def _begin(path: Path, partial: Path, header: dict[str, Any]) -> bytes:
    for target in (path, partial):
        if not _replaceable(target):
            raise InputError(f"{target} exists and is not a checkpoint. Choose another path.")
    text = json.dumps(header).encode()
    head = PREFIX.pack(MAGIC, VERSION, len(text)) + text
    partial.unlink(missing_ok=True)
    with partial.open("xb") as file:
        file.write(head + CHECKSUM.pack(zlib.crc32(head)))
    return head


@contextmanager
def _shared(partial: Path, head: bytes) -> Iterator[BinaryIO]:
    """The file that rank 0 has just begun, open for writing beside other machines.

    Without O_DSYNC, NFS widens a write to whole pages, and so overwrites a neighbour's bytes. It
    may also remember the name as that of the last checkpoint, until the folder is opened again.
    """
    with suppress(OSError):
        os.close(os.open(partial.parent, os.O_RDONLY))
    with open(os.open(partial, os.O_RDWR | os.O_DSYNC), "r+b") as file:
        if file.read(len(head)) != head:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        yield file


def _replaceable(path: Path) -> bool:
    """Nothing is there, or a checkpoint, or the first bytes of one."""
    if not path.is_file():
        return not os.path.lexists(path)
    with path.open("rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))


def _commit(partial: Path, path: Path) -> None:
    partial.replace(path)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _discard(partial: Path) -> None:
    with suppress(OSError):
        if _replaceable(partial):
            partial.unlink()


@contextmanager
def _reading(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"the checkpoint {path} cannot be read: {error.strerror}.") from None


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"the checkpoint {path} is damaged: {cause}. Restore a copy, or start from t = 0."
    )
