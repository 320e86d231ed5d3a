"""The sections of a Gmsh file and the numbers in them, from text or binary alike."""

import re
from dataclasses import dataclass

import numpy as np

from dgtime.meshes.elements import DAMAGED, MeshFileError


@dataclass(frozen=True)
class File:
    data: bytes
    version: float
    byte_order: str = ""  # empty for text
    size_bytes: str = "8"

    def section(self, name: str) -> bytes | None:
        start = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), self.data)
        if not start:
            return None
        end = f"$END{name}" if self.version < 2 else f"$End{name}"
        return self.data[start.end() : self.data.index(end.encode(), start.end())]

    def required(self, name: str) -> bytes:
        if (body := self.section(name)) is None:
            raise MeshFileError(f"it has no ${name}: {DAMAGED}")
        return body


class Numbers:
    """The numbers of a section in turn. A kind is "int", "size" or "float"."""

    def __init__(self, file: File, body: bytes) -> None:
        self.binary = bool(file.byte_order)
        kinds = {"int": "i4", "size": f"i{file.size_bytes}", "float": "f8"}
        self.types = {kind: np.dtype(file.byte_order + code) for kind, code in kinds.items()}
        self.unread = np.frombuffer(body, np.uint8) if self.binary else np.fromstring(body, sep=" ")

    def peek(self, kind: str, most: int) -> np.ndarray:
        width = self.types[kind].itemsize if self.binary else 1
        raw = self.unread[: min(most, len(self.unread) // width) * width]
        values = raw.view(self.types[kind]) if self.binary else raw
        with np.errstate(invalid="ignore"):
            return values.astype(float if kind == "float" else np.int64)

    def take(self, kind: str, count: int) -> np.ndarray:
        values = self.peek(kind, count)
        if len(values) != count:
            raise MeshFileError(DAMAGED)
        self.unread = self.unread[count * (self.types[kind].itemsize if self.binary else 1) :]
        return values

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def nodes(self, count: int, floats: int = 3) -> tuple[np.ndarray, np.ndarray]:
        """The labels and the points of records that are an int and that many floats."""
        if not self.binary:
            table = self.take("float", count * (1 + floats)).reshape(count, 1 + floats)
            return table[:, 0].astype(np.int64), table[:, 1:4]
        record = np.dtype([("label", self.types["int"]), ("point", self.types["float"], floats)])
        raw, self.unread = np.split(self.unread, [count * record.itemsize])
        nodes = raw.view(record).reshape(count)
        return nodes["label"].astype(np.int64), nodes["point"][:, :3].astype(float)

    def finish(self) -> None:
        if len(self.unread.tobytes().strip() if self.binary else self.unread):
            raise MeshFileError(DAMAGED)
