"""What a tree can read at a point of a mesh: the fields' values and slopes, and what is fixed there."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.arrays import Array
from femctrl.model.domain.scope import AXES, inside
from femctrl.model.scope import ELEMENT_SIZE


class Reading(NamedTuple):
    """A field starts at ``first`` in y. ``kind`` is 0 for its value, and 1 + the axis for a slope."""

    first: int
    kind: int
    space: MeshSpace | None = None


Readings: TypeAlias = Mapping[str, Reading]


def readings_of(slices: Mapping[str, slice], axes: Sequence[str], space: MeshSpace | None = None) -> Readings:
    """Return the readings of the fields that have these entries of y."""
    suffixes = ["", *(f"_{axis}" for axis in axes)]
    return {
        name + suffix: Reading(part.start, kind, space)
        for name, part in slices.items()
        for kind, suffix in enumerate(suffixes)
    }


class FixedValues(Mapping[str, Array]):
    """The coordinates, the cell's size and the subdomains' indicators at some points, each made when it is read.

    Each of the ``cells`` has ``count`` points. ``positions`` gives theirs, as rows.
    """

    def __init__(self, tree: CellTree, cells: Array | slice, count: int, positions: Callable[[], Array]) -> None:
        self._tree = tree
        self._cells = cells
        self._count = count
        self._positions = positions
        self._axes = AXES[: tree.roots.dimension]
        self._subdomains = {inside(name).data: marks for name, marks in tree.roots.subdomains.items()}
        self._coordinates: Array | None = None

    def __iter__(self) -> Iterator[str]:
        return iter((*self._axes, *self._subdomains, ELEMENT_SIZE.data))

    def __len__(self) -> int:
        return len(self._axes) + len(self._subdomains) + 1

    def __getitem__(self, name: str) -> Array:
        if name in self._axes:
            if self._coordinates is None:
                self._coordinates = np.ascontiguousarray(self._positions().reshape(-1, len(self._axes)).T)
            return self._coordinates[self._axes.index(name)]
        if name == ELEMENT_SIZE.data:
            return self._tree.sizes[self._cells].repeat(self._count)
        return 1.0 * self._subdomains[name][self._tree.root[self._cells]].repeat(self._count)
