"""What a tree can read at a point of a mesh: the fields' values and slopes, and what is fixed there."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from femctrl.backends.mesh.elements.points import readings_near
from femctrl.backends.mesh.elements.shapes import inverted
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.base.arrays import Array
from femctrl.model.domain.scope import AXES, inside
from femctrl.model.forms.declared import GivenField
from femctrl.model.scope import ELEMENT_SIZE, FORM_SIZE


class Reading(NamedTuple):
    """A field starts at ``first`` in y. ``kind`` is 0 for its value, and 1 + the axis for a slope."""

    first: int
    kind: int
    space: MeshSpace | None = None


Readings: TypeAlias = Mapping[str, Reading]
#: A plant's given fields, by name
Data: TypeAlias = Mapping[str, GivenField]

_INWARD = 1e-3  # of the way to its cell's centre, by which a point is moved to choose among the data's cells


def readings_of(
    slices: Mapping[str, slice], axes: Sequence[str], spaces: Mapping[str, MeshSpace] | None = None
) -> Readings:
    """Return the readings of the fields that have these entries of y."""
    suffixes = ["", *(f"_{axis}" for axis in axes)]
    return {
        name + suffix: Reading(part.start, kind, spaces[name] if spaces else None)
        for name, part in slices.items()
        for kind, suffix in enumerate(suffixes)
    }


class FixedValues(Mapping[str, Array]):
    """The coordinates, the cell's size, the subdomains' indicators and the data, each made when it is read.

    ``local`` has the points' reference coordinates, which may differ from one of the ``cells`` to the next.
    """

    def __init__(self, space: MeshSpace, cells: Array | slice, local: Array, data: Data) -> None:
        self._space = space
        self._cells = cells
        self._local = local
        self._axes = AXES[: space.dimension]
        self._subdomains = {inside(name).data: marks for name, marks in space.tree.roots.subdomains.items()}
        self._data = data
        self._owners = {
            each.data: (name, k)
            for name, given in data.items()
            for k, each in enumerate(given.argument(name, self._axes).variables)
        }
        self._names = (*self._axes, *self._subdomains, ELEMENT_SIZE.data, FORM_SIZE.data, *self._owners)
        self._read: dict[str, Array] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    @cached_property
    def _coordinates(self) -> Array:
        return self._positions(self._local)

    def _positions(self, local: Array) -> Array:
        return np.ascontiguousarray(self._space.positions(local, self._cells).reshape(-1, len(self._axes)).T)

    def __getitem__(self, name: str) -> Array:
        tree = self._space.tree
        count = self._local.shape[-2]
        if name in self._axes:
            return self._coordinates[self._axes.index(name)]
        if name == ELEMENT_SIZE.data:
            return tree.sizes[self._cells].repeat(count)
        if name == FORM_SIZE.data:
            determinants = inverted(self._space.jacobians(self._local, self._cells))[1]
            return abs(determinants).ravel() ** (1 / len(self._axes))
        if name in self._owners:
            owner, row = self._owners[name]
            return self._given(owner)[row]
        return 1.0 * self._subdomains[name][tree.root[self._cells]].repeat(count)

    def _given(self, name: str) -> Array:
        """Return the values of a given field's components, and then their slopes, as rows."""
        if name not in self._read:
            basis, coefficients, _ = self._data[name]
            centre = self._space.shape.corners.mean(axis=0)
            inward = self._positions(self._local + _INWARD * (centre - self._local))
            try:
                self._read[name] = readings_near(basis, coefficients, self._coordinates, inward)
            except ValueError as error:
                raise ValueError(f"plant.data.{name}: {error}") from None
        return self._read[name]
