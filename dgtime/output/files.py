"""Writing that survives a kill or a full disk. Nothing here is collective."""

import os
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from dgtime.errors import InputError

PARTIAL = ".partial"

Mark = dict[str, int]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A failed write does not say which file it was."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_file(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that it is never seen half written."""
    partial = path.with_name(path.name + PARTIAL)
    with naming(path):
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until the file is on the disk, where it outlasts the machine's failure."""
    with naming(path), path.open("r+b") as file:
        os.fsync(file.fileno())


class Ledger:
    """A file that grows by whole entries before a fixed ending, and can go back to a mark."""

    def __init__(self, path: Path, beginning: str, ending: str = "") -> None:
        self.path = path
        self.beginning = beginning.encode()
        self._ending = ending.encode()
        self._size = self._checksum = 0

    def create(self) -> None:
        self.path.parent.mkdir(exist_ok=True)
        self.rewind({"bytes": 0, "crc32": 0})
        self.append(self.beginning.decode())

    def append(self, entry: str) -> None:
        data = entry.encode()
        try:
            self._end_with(data)
        except OSError:
            self.rewind(self.mark())  # half a number would read as another number
            raise
        self._size += len(data)
        self._checksum = zlib.crc32(data, self._checksum)

    def mark(self) -> Mark:
        return {"bytes": self._size, "crc32": self._checksum}

    def check(self, mark: Mark) -> None:
        """Refuse a file that no longer begins with what it held at the mark."""
        kept = self.path.read_bytes()[: mark["bytes"]] if self.path.is_file() else b""
        if zlib.crc32(kept) != mark["crc32"]:
            raise InputError(
                f"{self.path} has been changed or removed since the checkpoint."
                " Restore it, or run without --resume."
            )

    def rewind(self, mark: Mark) -> None:
        self._size, self._checksum = mark["bytes"], mark["crc32"]
        self._end_with(b"")
        os.ftruncate(self._descriptor, self._size + len(self._ending))

    @cached_property
    def _descriptor(self) -> int:
        """Kept open, because opening costs more than a small step on a cluster's file system."""
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)
        weakref.finalize(self, os.close, descriptor)
        return descriptor

    def _end_with(self, data: bytes) -> None:
        data, written = data + self._ending, 0
        with naming(self.path):
            while written < len(data):
                written += os.pwrite(self._descriptor, data[written:], self._size + written)
