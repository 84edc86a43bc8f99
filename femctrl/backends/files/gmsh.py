"""The physical groups of a Gmsh file.

meshio keeps only the first group of an entity, drops an entity that is listed with a minus sign, and keeps one of two
groups that have one name. So the two sections that hold the groups are read here.
"""

import re
import struct
from collections.abc import Iterator

_SECTION = rb"(?ms)^\$%s\r?\n(.*?)\$End%s\s*"
_LAST_SECTION = rb"\$End(Elements|Periodic|\w+Data|GhostElements|Parametrizations|InterpolationScheme)\s*\Z"


def is_gmsh(content: bytes) -> bool:
    return b"$MeshFormat" in content[:4096]


def _header(content: bytes) -> list[bytes]:
    """Return the version, 1 if the file is binary, and the bytes in a count."""
    return content[:4096].partition(b"$MeshFormat")[2].split()[:3]


def _section(content: bytes, name: bytes) -> re.Match[bytes] | None:
    return re.search(_SECTION % (name, name), content)


def require_readable(content: bytes) -> None:
    if not re.search(_LAST_SECTION, content[-200:]):
        raise ValueError("the file is truncated: it ends before its last section does")
    if _header(content)[:1] == [b"4"]:
        raise ValueError("it has Gmsh's format 4.0; save it as 4.1 or 2.2, with `gmsh FILE -save -format msh41`")
    if b"$PartitionedEntities" in content:
        raise ValueError("it is partitioned; save it from Gmsh in one part, without -part and Mesh.NbPartitions")


def _has_entities(content: bytes) -> bool:
    return _header(content)[:1] == [b"4.1"]


def without_groups(content: bytes) -> bytes:
    """Return the file without its entities, since meshio fails where only some of them are in groups."""
    found = _section(content, b"Entities") if _has_entities(content) else None
    return content[: found.start()] + content[found.end() :] if found else content


def group_names(content: bytes) -> dict[tuple[int, int], str]:
    """Return the name of each group, by its dimension and its number."""
    found = _section(content, b"PhysicalNames")
    rows = re.findall(r'(?m)^ *(\d) +(-?\d+) +"?(.*?)"?\s*$', found[1].decode(errors="replace") if found else "")
    return {(int(dimension), abs(int(number))): name for dimension, number, name in rows}


def entity_groups(content: bytes) -> dict[tuple[int, int], set[int]]:
    """Return the groups of each entity, by its dimension and its number. Format 2.2 lists none."""
    found = _section(content, b"Entities") if _has_entities(content) else None
    if found is None:
        return {}
    numbers = _Numbers(found[1], _header(content))
    groups = {}
    try:
        for dimension, count in enumerate(numbers.take("count", 4)):
            for _ in range(count):
                (entity,) = numbers.take("tag", 1)
                numbers.take("coordinate", 6 if dimension else 3)
                groups[dimension, entity] = set(map(abs, numbers.tags()))
                if dimension:
                    numbers.tags()  # of the entities that bound it
    except (StopIteration, ValueError, struct.error):
        raise ValueError("the file is damaged: its section $Entities cannot be read") from None
    return groups


class _Numbers:
    """Those of a section, in order."""

    def __init__(self, section: bytes, header: list[bytes]) -> None:
        self._section = section
        self._words: Iterator[bytes] | None = None if header[1] == b"1" else iter(section.split())
        self._codes = {"count": "Q" if header[2] == b"8" else "I", "tag": "i", "coordinate": "d"}
        self._offset = 0

    def take(self, kind: str, count: int) -> list[int]:
        """Return so many counts or tags, or pass over so many coordinates."""
        if self._words is None:
            layout = f"={count}{self._codes[kind]}"
            values = struct.unpack_from(layout, self._section, self._offset)
            self._offset += struct.calcsize(layout)
        else:
            values = tuple([next(self._words) for _ in range(count)])
        return [] if kind == "coordinate" else list(map(int, values))

    def tags(self) -> list[int]:
        """Return a list that begins with its length."""
        return self.take("tag", self.take("count", 1)[0])
