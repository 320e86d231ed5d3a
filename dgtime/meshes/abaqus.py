"""Meshes in Abaqus's input files.

meshio gives some element sets to the wrong cells, knows no element for heat or mass diffusion,
and drops surfaces and the placing of a part.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgtime.meshes.contents import Block, FileMesh, Group, Labels, Remarks, assemble, in_space
from dgtime.meshes.elements import DAMAGED, ELEMENTS, KNOWN_CELLS, Element, MeshFileError
from dgtime.meshes.sides import ABAQUS_SIDES, sides_of
from dgtime.text import UNDECODED, decode

# The names of the elements of each dimension. The group is the number of nodes, if the name has it.
TYPES = {
    3: r"(?:(?:A?C|DCC?|Q|EMC|COH)3D|SC)(\d+)",
    2: r"(?:CP[ES]G?|(?:A?C|CG|DCC?)AX|(?:AC|DCC?|COH)2D|(?:M|R|SFM)3D|D?S|STRI)(\d)",
    1: r"(?:T[23]D|(?:AC|DCC?)1D|B[23]|PIPE|R2D)()",
}
NO_CELLS = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN")
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
FLATTEN = 'Write it with "Do not use parts and assemblies in input files".'
DEEPEST_INCLUDE = 10


@dataclass(frozen=True)
class Card:
    """A line that begins with *, and the lines of data after it."""

    keyword: str
    options: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        rows = (re.findall(r'"[^"]*"|[^,\s]+', line) for line in self.data.splitlines())
        return [[word.strip('"') for word in row] for row in rows if row]

    def numbers(self) -> np.ndarray:
        return np.array(self.data.upper().replace(",", " ").replace("D", "E").split(), dtype=float)


def read_abaqus(path: Path) -> FileMesh:
    """Element sets are regions, and surfaces and node sets are boundaries."""
    files: list[Path] = []
    model = _Model()
    try:
        for card in _cards(_text(path, files, 0)):
            model.add(card)
        if not model.nodes:
            raise MeshFileError("it has no *NODE, so it is not a mesh from Abaqus.")
        return model.mesh(Remarks(files=tuple(files)))
    except MeshFileError:
        raise
    except (ValueError, LookupError):
        raise MeshFileError(DAMAGED) from None


def _text(path: Path, files: list[Path], depth: int) -> str:
    """Without comments, and with the files that it includes."""

    def included(match: re.Match[str]) -> str:
        file = path.parent / match[2].strip(' "').replace("\\", "/")
        if not file.is_file() or depth == DEEPEST_INCLUDE:
            raise MeshFileError(f"it includes {file}, which is missing or includes itself.")
        files.append(file)
        return f"{match[1]}{match[3]}\n{_text(file, files, depth + 1)}"

    text = decode(data := path.read_bytes())
    if UNDECODED.search(text):
        text = decode(data.decode("cp1252", errors="replace").encode())
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    return re.sub(
        r"(?im)^(\*(?:INCLUDE|NODE|ELEMENT)\b.*),\s*INPUT\s*=([^,\n]*)(.*)", included, text
    )


def _cards(text: str) -> Iterator[Card]:
    text = re.sub(r"(?im)^\*INCLUDE.*\n", "", text)
    for head, data in zip(*[iter(re.split(r"(?m)^[ \t]*\*(.*)", text)[1:])] * 2, strict=True):
        keyword, *options = head.split(",")
        pairs = (option.partition("=") for option in options)
        named = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        yield Card(" ".join(keyword.upper().split()), named, data)


class _Model:
    """Abaqus's names ignore case. A part and the assembly may each have a set of one name."""

    def __init__(self) -> None:
        self.nodes: list[np.ndarray] = []  # rows of a label and a point
        self.elements: list[tuple[Element, np.ndarray]] = []  # rows of a label and nodes
        self.sets: dict[tuple[str, str, str], list[np.ndarray]] = {}  # by kind, part and name
        self.shown: dict[tuple[str, str, str], str] = {}
        self.surfaces: list[tuple[str, np.ndarray, int]] = []
        self.part, self.in_assembly = "", False
        self.instance: Card | None = None

    def add(self, card: Card) -> None:
        keyword, options = card.keyword, card.options
        # The assembly's own nodes are points of reference, with labels of their own.
        own = self.in_assembly and not self.part and "INSTANCE" not in options
        if keyword in GENERATORS and card.rows():
            raise MeshFileError(f"it uses *{keyword}. Write it with every node and element listed.")
        if keyword in ("PART", "INSTANCE"):
            if self.instance or (keyword == "PART" and self.nodes):
                raise MeshFileError(f"it has several parts or instances. {FLATTEN}")
            self.part = options.get("PART", options["NAME"])
            self.instance = card if keyword == "INSTANCE" else None
        elif keyword in ("END PART", "END INSTANCE", "ASSEMBLY"):
            self.part, self.in_assembly = "", self.in_assembly or keyword == "ASSEMBLY"
        elif keyword == "NODE" and not own and (rows := card.rows()):
            table = card.numbers().reshape(len(rows), -1)
            self.nodes.append(np.column_stack([table[:, 0], in_space(table[:, 1:4])]))
            self._extend("NSET", options, table[:, 0])
        elif keyword == "ELEMENT" and not own and card.data.strip():
            self._add_elements(card)
        elif keyword in ("NSET", "ELSET") and not (own and card.data.strip()[:1].isdigit()):
            self._add_set(card)
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for member, *side in card.rows():
                if number := re.fullmatch(r"[SE](\d)", "".join(side).upper()):
                    labels = self._labels("ELSET", [member])
                    self.surfaces.append((options["NAME"], labels, int(number[1]) - 1))

    def mesh(self, remarks: Remarks) -> FileMesh:
        table = np.vstack(self.nodes)
        nodes, points = Labels(table[:, 0]), self._placed(table[:, 1:])
        blocks = [_ends_first(e, nodes.indices(rows[:, 1:]), points) for e, rows in self.elements]

        def among(labels: np.ndarray) -> Iterator[Block]:
            for (element, cells), (_, rows) in zip(blocks, self.elements, strict=True):
                yield element, cells[np.isin(rows[:, 0], labels)]

        groups: list[Group] = []
        node_sets = {}
        for (kind, part, key), name in self.shown.items():
            labels = np.concatenate(self.sets[kind, part, key])
            if part and (kind, "", key) in self.shown:
                name = f"{part}.{name}"
            if kind == "NSET":
                node_sets[name] = nodes.indices(labels)
            else:
                groups += [(name, *block) for block in among(labels)]
        for name, labels, side in self.surfaces:
            for element, cells in among(labels):
                sides = sides_of(element, cells, np.full(len(cells), side), ABAQUS_SIDES)
                groups += [(name, *block) for block in sides]
        return assemble(points, blocks, groups, node_sets, remarks)

    def _add_elements(self, card: Card) -> None:
        name = card.options["TYPE"].upper()
        if name.startswith(NO_CELLS):
            return
        for dimension, pattern in TYPES.items():
            if match := re.match(pattern, name):
                count = int(match[1] or len(card.rows()[0]) - 1)
                for element in ELEMENTS.values():
                    if (element.dimension, element.nodes) == (
                        dimension,
                        count,
                    ) and element.degree < 3:
                        rows = card.numbers().reshape(-1, 1 + count)
                        self.elements.append((element, rows))
                        return self._extend("ELSET", card.options, rows[:, 0])
        raise MeshFileError(f"it has elements of the type {name}. {KNOWN_CELLS}")

    def _add_set(self, card: Card) -> None:
        if "GENERATE" in card.options:
            known = self.nodes if card.keyword == "NSET" else [rows for _, rows in self.elements]
            labels = np.concatenate([rows[:, 0] for rows in known])
            for row in card.rows():
                first, last, step = map(int, [*row, "1"][:3])
                chosen = (first <= labels) & (labels <= last) & ((labels - first) % step == 0)
                self._extend(card.keyword, card.options, labels[chosen])
        else:
            words = [word for row in card.rows() for word in row]
            self._extend(card.keyword, card.options, self._labels(card.keyword, words))

    def _extend(self, kind: str, options: dict[str, str], labels: np.ndarray) -> None:
        if name := options.get(kind):
            self.sets.setdefault(key := (kind, self.part, name.upper()), []).append(labels)
            if "INTERNAL" not in options:
                self.shown.setdefault(key, name)

    def _labels(self, kind: str, words: list[str]) -> np.ndarray:
        """Each word is a label or a set's name, perhaps after the instance's name and a dot."""
        prefix = f"{self.instance.options['NAME'].upper()}." if self.instance else "\n"
        parts = [np.empty(0)]
        labels = []
        for word in map(str.upper, words):
            name = word.removeprefix(prefix)
            part = self.instance.options["PART"] if self.instance and name != word else self.part
            if name.isdigit():
                labels.append(int(name))
            else:
                parts += self.sets.get((kind, part, name), [])
        return np.concatenate([labels, *parts])

    def _placed(self, points: np.ndarray) -> np.ndarray:
        """An instance is shifted, and then turned about the line through two points."""
        numbers = self.instance.numbers() if self.instance else np.empty(0)
        if len(numbers):
            points = points + numbers[:3]
        if len(numbers) > 3:
            from scipy.spatial.transform import Rotation

            origin, axis = numbers[3:6], numbers[6:9] - numbers[3:6]
            turn = Rotation.from_rotvec(numbers[9] * axis / np.linalg.norm(axis), degrees=True)
            points = origin + turn.apply(points - origin)
        return points


def _ends_first(element: Element, nodes: np.ndarray, points: np.ndarray) -> Block:
    """Abaqus lists the middle of a line between its ends, and meshio writes it after them."""
    if (element.dimension, element.nodes) == (1, 3):
        lengths = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2).sum(axis=0)
        nodes = nodes[:, [0, 2, 1]] if lengths[1] > lengths[0] else nodes
    return element, nodes
