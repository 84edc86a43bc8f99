"""The mesh in an Abaqus input file, with its element sets, surfaces and node sets.

meshio keeps only the last part, does not place instances, and knows neither surfaces nor the elements for heat.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from femctrl.base import checks
from femctrl.base.text import read_text
from femctrl.base.types import Array

_LINES = re.compile(r"(?:T[23]D|DC1D)(\d).*")
_BEAMS = re.compile(r"B[23](\d).*")
_PLANES = re.compile(r"(?:CPS|CPEG?|CAX|DC2D|DCAX|D?S|STRI|[MR]3D)(\d).*")
_SOLIDS = re.compile(r"[A-Z]*C3D(\d+).*")
_PLANE_KINDS = {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"}
_SOLID_KINDS = {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 5: "pyramid", 6: "wedge", 15: "wedge15"}
#: The kind of each cell's faces, and the corners of S1, S2 and so on
_FACES = {
    "triangle": ("line", "01 12 20"),
    "quad": ("line", "01 12 23 30"),
    "tetra": ("triangle", "012 031 132 230"),
    "hexahedron": ("quad", "0123 4765 0451 1562 2673 3740"),
}
_UNREAD = ("ELGEN", "ELCOPY", "NGEN", "NFILL", "NCOPY", "NMAP", "SYSTEM", "IMPERFECTION", "ADJUST", "IMPORT")
_DEEPEST_INCLUDE = 8


class _Card(NamedTuple):
    """A keyword with its options, and its rows of data."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]]

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row]


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    for line in read_text(path, checks.MAX_MESH_BYTES).split("\n"):
        if line.upper().startswith("*INCLUDE") and depth < _DEEPEST_INCLUDE:
            yield from _lines(path.parent / line.partition("=")[2].strip(' "'), depth + 1)
        elif line.strip() and not line.startswith("**"):
            yield line


def _cards(path: Path) -> list[_Card]:
    cards = [_Card("", {}, [])]
    for line in _lines(path):
        words = [word.strip().strip('"') for word in line.split(",") if word.strip()]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in words[1:])
            options = {name.strip().upper(): value.strip(' "') for name, _, value in pairs}
            cards.append(_Card(words[0][1:].strip().upper(), options, []))
        else:
            cards[-1].rows.append(words)
    return cards


def _kind(name: str) -> tuple[str, int] | None:
    """Return meshio's kind of an element and its count of nodes, or None for a spring, a mass and the like."""
    if found := _SOLIDS.fullmatch(name):
        return _SOLID_KINDS.get(int(found[1]), name), int(found[1])
    if found := _PLANES.fullmatch(name):
        return _PLANE_KINDS.get(int(found[1]), name), int(found[1])
    if found := _BEAMS.fullmatch(name):
        return "line", 3 if found[1] == "2" else 2
    return ("line", int(found[1])) if (found := _LINES.fullmatch(name)) else None


class _Assembly:
    """Nodes and elements are known by their instance and their label. Sets hold such pairs."""

    def __init__(self) -> None:
        self.points: list[Array] = []
        self._spellings: dict[str, str] = {}
        self.nodes: dict[tuple[str, int], int] = {}
        self.elements: dict[tuple[str, int], tuple[str, list[int]]] = {}
        self.sets: dict[str, dict[tuple[str, str], list[tuple[str, int]]]] = {"ELSET": {}, "NSET": {}}

    def add(self, card: _Card, instance: str, placing: list[list[str]]) -> None:
        is_turned = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if card.keyword in _UNREAD or is_turned or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options):
            raise ValueError("it changes the geometry in a way that femctrl does not follow; export a flat input file")
        if card.keyword == "NODE":
            self._add_nodes(card, instance, placing)
        elif card.keyword == "ELEMENT":
            self._add_elements(card, instance)
        elif card.keyword in self.sets:
            self._set(card.keyword, instance, card.options[card.keyword]).extend(self._listed(card, instance))
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            self._add_surface(card, instance)

    def _set(self, kind: str, instance: str, name: str) -> list[tuple[str, int]]:
        """Names that differ only in case are one, and keep their first spelling."""
        first = self._spellings.setdefault(name.upper(), name)
        return self.sets[kind].setdefault((instance, first), [])

    def _add_nodes(self, card: _Card, instance: str, placing: list[list[str]]) -> None:
        points = np.array([[*row[1:], 0, 0][:3] for row in card.rows], float).reshape(-1, 3)
        if placing:
            points = points + np.array([*placing[0], 0, 0][:3], float)
        if len(placing) > 1:
            start, end, (degrees,) = np.split(np.array(placing[1], float), [3, 6])
            axis = (end - start) / np.linalg.norm(end - start)
            points = start + Rotation.from_rotvec(degrees * axis, degrees=True).apply(points - start)
        labels = [(instance, int(row[0])) for row in card.rows]
        self.nodes |= {label: k for k, label in enumerate(labels, sum(map(len, self.points)))}
        self.points.append(points)

    def _add_elements(self, card: _Card, instance: str) -> None:
        if (found := _kind(card.options["TYPE"].upper())) is None:
            if len(card.words) > 3 * len(card.rows):
                raise ValueError(f"it has elements of the type {card.options['TYPE']}, which femctrl does not know")
            return
        kind, count = found
        for label, *nodes in np.array(card.words, int).reshape(-1, count + 1).tolist():
            kept = [nodes[0], nodes[-1]] if kind == "line" else nodes
            self.elements[instance, label] = kind, [self.nodes[instance, node] for node in kept]
            if "ELSET" in card.options:
                self._set("ELSET", instance, card.options["ELSET"]).append((instance, label))

    def _listed(self, card: _Card, instance: str) -> list[tuple[str, int]]:
        instance = card.options.get("INSTANCE", instance).upper()
        if "GENERATE" in card.options:
            ranges = [[*map(int, row), 1] for row in card.rows]
            return [(instance, label) for first, last, step, *_ in ranges for label in range(first, last + 1, step)]
        return [member for word in card.words for member in self._members(card.keyword, instance, word)]

    def _members(self, kind: str, instance: str, word: str) -> list[tuple[str, int]]:
        """Return what a label or a set's name stands for. Either may begin with an instance and a dot."""
        if "." in word:
            instance, _, word = word.upper().rpartition(".")
        if word.isdigit():
            return [(instance, int(word))]
        known = {(own, name.upper()): members for (own, name), members in self.sets[kind].items()}
        return known.get((instance, word.upper()), [])

    def _add_surface(self, card: _Card, instance: str) -> None:
        """Each face becomes an element of its own, in a set with the surface's name."""
        for word, side in (row[:2] for row in card.rows if re.fullmatch(r"[SsEe]\d", "".join(row[1:2]))):
            for member in self._members("ELSET", instance, word):
                kind, nodes = self.elements[member]
                face_kind, faces = _FACES[kind.rstrip("0123456789")]
                label = "@faces", len(self.elements)
                self.elements[label] = face_kind, [nodes[int(k)] for k in faces.split()[int(side[1]) - 1]]
                self._set("ELSET", instance, card.options["NAME"]).append(label)

    def mesh(self) -> meshio.Mesh:
        blocks: dict[str, list[list[int]]] = {}
        places = {}
        for label, (kind, nodes) in self.elements.items():
            places[label] = kind, len(blocks.setdefault(kind, []))
            blocks[kind].append(nodes)
        cell_sets = {}
        for name, members in self._by_name("ELSET").items():
            found = [places[label] for label in members if label in places]
            cell_sets[name] = [np.array([k for own, k in found if own == kind], int) for kind in blocks]
        point_sets = {
            name: np.array([self.nodes[label] for label in members if label in self.nodes], int)
            for name, members in self._by_name("NSET").items()
        }
        points = np.concatenate([np.empty((0, 3)), *self.points])
        return meshio.Mesh(points, list(blocks.items()), point_sets=point_sets, cell_sets=cell_sets)

    def _by_name(self, kind: str) -> dict[str, list[tuple[str, int]]]:
        """Sets of one name in several instances are one set."""
        joined: dict[str, list[tuple[str, int]]] = {}
        for (_, name), members in self.sets[kind].items():
            joined.setdefault(name, []).extend(members)
        return joined


def _placed_cards(cards: list[_Card]) -> Iterator[tuple[_Card, str, list[list[str]]]]:
    """Yield each card with its instance, and that instance's translation and rotation. A part comes for each."""
    has_instances = any(card.keyword == "INSTANCE" for card in cards)
    parts: dict[str, list[_Card]] = {}
    part = None
    instance = ""
    placing: list[list[str]] = []
    for card in cards:
        name = card.options.get("NAME", "").upper()
        if card.keyword == "PART" and has_instances:
            part = parts[name] = []
        elif card.keyword in ("PART", "INSTANCE"):
            instance = name
            placing = card.rows
            own = parts.get(card.options.get("PART", "").upper(), [])
            yield from ((each, instance, placing) for each in own)
        elif card.keyword in ("END PART", "END INSTANCE"):
            part = None
            instance = ""
            placing = []
        elif part is None:
            yield card, instance, placing
        else:
            part.append(card)


def read(path: Path) -> meshio.Mesh:
    assembly = _Assembly()
    for card, instance, placing in _placed_cards(_cards(path)):
        try:
            assembly.add(card, instance, placing)
        except (KeyError, IndexError):
            raise ValueError(f"a card *{card.keyword} lacks an option, or names what the file does not have") from None
        except ValueError as error:
            raise ValueError(f"a card *{card.keyword} cannot be read: {error}") from None
    return assembly.mesh()
