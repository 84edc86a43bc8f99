"""The names of a mesh file's boundaries and subdomains."""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping

import meshio
import numpy as np
from skfem.io.meshio import INV_HEX_MAPPING

from femctrl.backends.files.cells import Group, cell_kind
from femctrl.backends.mesh.elements.shapes import HEXAHEDRON
from femctrl.base.types import Array

_SECTION = rb"(?ms)^\$%s\r?\n(.*?)\$End%s\s*"
_LAST_SECTION = rb"\$End(Elements|Periodic|\w+Data|GhostElements|Parametrizations|InterpolationScheme)\s*\Z"
#: Cell data that hold the numbers of materials and boundaries, and cell data that hold other whole numbers
_NUMBERS = re.compile(r"(?i).*(:physical|:ref|:tag|:index|material.*|CellEntityIds|domains?|regions?|markers?|tags?)")
_OTHER_NUMBERS = re.compile(r"(?i)gmsh:geometrical|skfem:.*|vtk.*|.*(partition|rank|process|global).*")
_MOST_NUMBERS = 500  # beyond which they count the cells, and name no groups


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


def require_data_in_order(content: bytes) -> None:
    """Refuse values at nodes that are not listed in the nodes' order, since meshio ignores their tags."""
    for found in re.finditer(_SECTION % (b"NodeData", b"NodeData"), content) if _header(content)[1] == b"0" else ():
        tags = [
            int(words[0]) for line in found[1].splitlines() if len(words := line.split()) > 1 and words[0].isdigit()
        ]
        if tags != list(range(1, len(tags) + 1)):
            raise ValueError("its $NodeData are not in the order of the nodes 1, 2, 3, …; save the field as .vtu")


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


def groups_of(mesh: meshio.Mesh, content: bytes) -> list[Group]:
    """Return those of a mesh that was read from a file with this content."""
    if is_gmsh(content):
        return [*_numbered(mesh, _gmsh_members(mesh, content), group_names(content)), *_saved_by_skfem(mesh)]
    if families := getattr(mesh, "cell_tags", None):
        return list(_med_groups(mesh, families))
    found = [*_from_sets(mesh, mesh.cell_sets), *_saved_by_skfem(mesh)]
    if (key := _numbers_key(mesh)) is None:
        return found
    names = _names_in_field_data(mesh)
    members = _by_number(mesh, mesh.cell_data[key], least=int(key == "gmsh:physical"))
    return [*found, *_numbered(mesh, members, names)]


#: For each dimension and number: the members in each block, by the block's place
Members = dict[tuple[int, int], dict[int, Array]]


def _gmsh_members(mesh: meshio.Mesh, content: bytes) -> Members:
    entities = entity_groups(content)
    if not entities:
        return _by_number(mesh, [abs(each) for each in mesh.cell_data.get("gmsh:physical", ())], least=1)
    members: Members = {}
    for k, (block, tags) in enumerate(zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True)):
        for number in sorted(entities.get((block.dim, int(tags[0])), ())) if len(tags) else ():
            members.setdefault((block.dim, number), {})[k] = np.arange(len(block))
    return members


def _by_number(mesh: meshio.Mesh, numbers: Iterable[Array], least: int) -> Members:
    members: Members = {}
    for k, (block, own) in enumerate(zip(mesh.cells, numbers, strict=False)):
        for number in np.unique(own[own >= least]).tolist():
            members.setdefault((block.dim, int(number)), {})[k] = np.flatnonzero(own == number)
    return members


def _numbered(mesh: meshio.Mesh, members: Members, names: Mapping[tuple[int, int], str]) -> Iterator[Group]:
    top = max(block.dim for block in mesh.cells)
    for (dimension, number), by_block in members.items():
        by_number = f"{'subdomain' if dimension == top else 'boundary'}{number}"
        name = names.get((dimension, number))
        own = (name, by_number) if name else (by_number,)
        yield Group(dimension, own, [mesh.cells[k].data[index] for k, index in by_block.items()])


def _numbers_key(mesh: meshio.Mesh) -> str | None:
    """Return the name of the cell data that number the groups: one that is known for it, or the only candidate."""
    candidates = []
    for key, blocks in mesh.cell_data.items():
        values = np.concatenate([np.ravel(each) for each in blocks])
        is_whole = values.dtype.kind in "iu" or (_NUMBERS.fullmatch(key) and (values == values.round()).all())
        is_scalar = len(values) == sum(map(len, mesh.cells))
        if is_whole and is_scalar and not _OTHER_NUMBERS.fullmatch(key) and len(np.unique(values)) <= _MOST_NUMBERS:
            candidates.append(key)
    chosen = [key for key in candidates if _NUMBERS.fullmatch(key)] or candidates
    if "gmsh:physical" in chosen:
        return "gmsh:physical"
    return chosen[0] if len(chosen) == 1 else None


def _names_in_field_data(mesh: meshio.Mesh) -> dict[tuple[int, int], str]:
    pairs = {name: value for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
    return {(int(dimension), int(number)): name for name, (number, dimension) in pairs.items()}


def _from_sets(mesh: meshio.Mesh, sets: Mapping[str, Iterable[Array | None]]) -> Iterator[Group]:
    for name, members in sets.items():
        by_dimension: dict[int, list[Array]] = {}
        for block, index in zip(mesh.cells, members, strict=False):
            if index is not None and len(index) and not name.startswith("gmsh:"):
                by_dimension.setdefault(block.dim, []).append(block.data[np.asarray(index, int)])
        yield from (Group(dimension, (name,), cells) for dimension, cells in by_dimension.items())


def _med_groups(mesh: meshio.Mesh, families: Mapping[int, list[str]]) -> Iterator[Group]:
    """Each cell has the number of a family, which lists the groups that it is in."""
    sets = {}
    for name in dict.fromkeys(name for names in families.values() for name in names):
        own = [number for number, names in families.items() if name in names]
        sets[name.strip()] = [np.flatnonzero(np.isin(numbers, own)) for numbers in mesh.cell_data["cell_tags"]]
    for group in _from_sets(mesh, sets):
        found = re.fullmatch(r"G_\dD_(\d+)", group.names[0])  # as Gmsh names a group that has only a number
        kind = "subdomain" if group.dimension == max(block.dim for block in mesh.cells) else "boundary"
        yield group._replace(names=(f"{kind}{found[1]}", *group.names)) if found else group


def _saved_by_skfem(mesh: meshio.Mesh) -> Iterator[Group]:
    """``Mesh.save`` marks a subdomain's cells with 1, and a boundary's facets with a bit each."""
    block = mesh.cells[0]
    for key, (marks, *_) in mesh.cell_data.items():
        if key.startswith("skfem:s:"):
            yield Group(block.dim, (key[8:],), [block.data[np.ravel(marks) != 0]])
        elif key.startswith("skfem:b:"):
            shape = cell_kind(block).shape
            corners = block.data[:, INV_HEX_MAPPING[:8]] if shape is HEXAHEDRON else block.data
            is_marked = np.ravel(marks).astype(int)[:, None] >> np.arange(len(shape.facets)) & 1
            yield Group(block.dim - 1, (key[8:],), [corners[:, shape.facets][is_marked == 1]])
