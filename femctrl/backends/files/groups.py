"""The groups of cells and of facets in a mesh file, and the names that they get."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import meshio
import numpy as np
from skfem.io.meshio import INV_HEX_MAPPING

from femctrl.backends.files import gmsh
from femctrl.backends.files.kinds import cell_kind
from femctrl.backends.mesh.elements.shapes import HEXAHEDRON
from femctrl.base.arrays import Array

#: Cell data that hold the numbers of materials and boundaries, and cell data that hold other whole numbers
_NUMBERS = re.compile(r"(?i).*(:physical|:ref|:tag|:index|material.*|CellEntityIds|domains?|regions?|markers?|tags?)")
_OTHER_NUMBERS = re.compile(r"(?i)gmsh:geometrical|skfem:.*|vtk.*|.*(partition|rank|process|global).*")
_MOST_NUMBERS = 500  # beyond which they count the cells, and name no groups


class Group(NamedTuple):
    """``cells`` has the vertices of its members, with an array for each kind. The first of its names is its own."""

    dimension: int
    names: tuple[str, ...]
    cells: list[Array]


def groups_of(mesh: meshio.Mesh, content: bytes) -> list[Group]:
    """Return those of a mesh that was read from a file with this content."""
    if gmsh.is_gmsh(content):
        return list(_numbered(mesh, _gmsh_members(mesh, content), gmsh.group_names(content), has_tags=True))
    if families := getattr(mesh, "cell_tags", None):
        return list(_med_groups(mesh, families))
    found = [*_from_sets(mesh, mesh.cell_sets), *_saved_by_skfem(mesh)]
    if (key := _numbers_key(mesh)) is None:
        return found
    names = _su2_names(content, mesh) if key == "su2:tag" else _names_in_field_data(mesh)
    has_tags = key == "gmsh:physical"
    members = _by_number(mesh, mesh.cell_data[key], least=int(has_tags or key == "su2:tag"))
    return [*found, *_numbered(mesh, members, names, has_tags)]


#: For each dimension and number: the members in each block, by the block's place
Members = dict[tuple[int, int], dict[int, Array]]


def _gmsh_members(mesh: meshio.Mesh, content: bytes) -> Members:
    entities = gmsh.entity_groups(content)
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


def _numbered(
    mesh: meshio.Mesh, members: Members, names: Mapping[tuple[int, int], str], has_tags: bool
) -> Iterator[Group]:
    top = max(block.dim for block in mesh.cells)
    for (dimension, number), by_block in members.items():
        by_number = f"{'subdomain' if dimension == top else 'boundary'}{number}"
        name = names.get((dimension, number))
        own = (name, by_number) if name else (by_number, *[f"tag{number}"] * has_tags)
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


def _su2_names(content: bytes, mesh: meshio.Mesh) -> dict[tuple[int, int], str]:
    """meshio gives a marker that has a name the number after that of the one before."""
    names = {}
    number = 0
    for tag in re.findall(r"(?m)^\s*MARKER_TAG\s*=\s*(.*?)\s*$", content.decode(errors="replace")):
        number = int(tag) if tag.isdigit() else number + 1
        if not tag.isdigit():
            names[mesh.points.shape[1] - 1, number] = tag
    return names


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
