"""Sets of points at which trees are evaluated: the cells' quadrature points, the boundary's, and any others.

Assembling a scikit-fem form costs far more than a Newton iteration should, so these work on the basis's tabulated
values. A region reads fields at its points, and does the reverse: it tests values there against the basis.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import Facets
from femctrl.base.arrays import Array
from femctrl.model.domain.scope import AXES, inside
from femctrl.model.scope import ELEMENT_SIZE

#: For each field's value and slope, by name: where the field starts in y, and 0 or 1 + the slope's axis.
Readings = Mapping[str, tuple[int, int]]


def fixed_values(space: MeshSpace, cells: Array, positions: Array) -> dict[str, Array]:
    """The coordinates, the cell's size and the subdomains' indicators at points (rows) of these cells."""
    tree = space.tree
    fixed = {axis: np.ascontiguousarray(values) for axis, values in zip(AXES, positions.T, strict=False)}
    fixed |= {inside(name).data: marks[tree.root[cells]] * 1.0 for name, marks in tree.roots.subdomains.items()}
    return fixed | {ELEMENT_SIZE.data: tree.sizes[cells]}


@cache
def _tables(shape: Shape, degree: int, count: int, closed: int = 0) -> Array:
    """The shape functions' values, and their slopes along each axis, at the quadrature points."""
    points = shape.rule(count, closed=closed)[0]
    polynomials = shape.polynomials(degree)
    return np.concatenate([polynomials.values(points)[None], polynomials.gradients(points)])


@cache
def _products(shape: Shape, degree: int, count: int, test: int, trial: int) -> Array:
    tables = _tables(shape, degree, count)
    return (tables[test][:, :, None] * tables[trial][:, None]).reshape(tables.shape[1], -1)


class CellRegion:
    """All quadrature points, cell by cell. ``inverse`` has ∂ξᵢ/∂xⱼ, once for each cell if that is affine.

    With ``closed`` they are those of a closed rule, which only reads.
    """

    def __init__(self, space: MeshSpace, readings: Readings, size: int, closed: int = 0) -> None:
        self.space = space
        self._readings = readings
        self._size = size
        points, weights = space.shape.rule(space.count, closed=closed)
        self._rule = space.shape, space.degree, space.count
        self._tables = _tables(*self._rule, closed)
        self._shape = (space.elements, len(weights))
        jacobians = space.jacobians(points[:1] if space.is_affine else points)
        self.inverse = np.linalg.inv(jacobians)
        self.volumes = abs(np.linalg.det(jacobians))
        self.weights = (self.volumes * weights).ravel()
        self.cells = np.arange(space.elements).repeat(len(weights))
        self.fixed = fixed_values(space, self.cells, space.positions(points).reshape(len(self.cells), -1))

    def read(self, name: str, states: Array, known: dict[tuple[int, bool], Array]) -> Array:
        """A row for each state. ``known`` keeps what the slopes along the several axes share."""
        first, kind = self._readings[name]
        if (first, bool(kind)) not in known:
            local = states[:, first : first + self.space.dofs][:, self.space.connectivity]
            # Taking the first value from all keeps rounding errors of the size u / h out of a slope.
            local, tables = (local - local[..., :1], self._tables[1:]) if kind else (local, self._tables[:1])
            known[first, bool(kind)] = local.reshape(-1, local.shape[2]) @ tables.transpose(0, 2, 1)
        values: Any = known[first, bool(kind)].reshape(-1, len(states), *self._shape)
        if kind:
            values = sum(along * self.inverse[..., i, kind - 1] for i, along in enumerate(values))
        return values.reshape(len(states), -1)

    def _in_reference(self, kind: int) -> list[tuple[int, Array | float]]:
        """A value or a slope, as multiples of the reference cell's."""
        return [(1 + i, self.inverse[..., i, kind - 1]) for i in range(len(self._tables) - 1)] if kind else [(0, 1.0)]

    def tested(self, loads: Mapping[str, Array], rows: int) -> Array:
        """∫ load · test, summed over the tests by name, with a row for each state."""
        sums: dict[tuple[int, int], Any] = {}
        for name, load in loads.items():
            first, kind = self._readings[name]
            weighted = np.broadcast_to(load * self.weights, (rows, self.weights.size)).reshape(rows, *self._shape)
            for table, factor in self._in_reference(kind):
                sums[first, table] = sums.get((first, table), 0) + weighted * factor
        result = np.zeros((rows, self._size))
        numbers = self.space.connectivity.ravel()
        dofs = self.space.dofs
        for first in {first for first, _ in sums}:
            local: Any = sum(values @ self._tables[table] for (start, table), values in sums.items() if start == first)
            for row, values in zip(result, local, strict=True):
                row[first : first + dofs] = np.bincount(numbers, values.ravel(), dofs)
        return result

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """Where each entry of each cell's matrix goes in a compressed matrix, and its indices and pointers."""
        numbers = self.space.connectivity.astype(np.int64)
        dofs = self.space.dofs
        entries, places = np.unique((numbers[:, :, None] * dofs + numbers[:, None]).ravel(), return_inverse=True)
        return places, entries % dofs, entries.searchsorted(np.arange(dofs + 1) * dofs)

    def matrix(self, entries: Mapping[tuple[str, str], Array]) -> sparse.csr_array:
        """∫ coefficient · test · trial, summed over the pairs of names."""
        blocks: dict[tuple[int, int], dict[tuple[int, int], Any]] = {}
        for (test, trial), coefficient in entries.items():
            row, test_kind = self._readings[test]
            column, trial_kind = self._readings[trial]
            weighted = (coefficient * self.weights).reshape(self._shape)
            sums = blocks.setdefault((row, column), {})
            for i, one in self._in_reference(test_kind):
                for j, other in self._in_reference(trial_kind):
                    sums[i, j] = sums.get((i, j), 0) + weighted * (one * other)
        places, indices, pointers = self._pattern
        size = self._size
        terms = []
        for (row, column), sums in blocks.items():
            local = sum(values @ _products(*self._rule, *tables) for tables, values in sums.items())
            padded = np.pad(pointers, (row, size - row - self.space.dofs), mode="edge")
            summed = np.bincount(places, np.ravel(local))
            terms.append(sparse.csr_array((summed, indices + column, padded), (size, size)))
        return sum(terms[1:], terms[0])


class PointRegion:
    """Points in these ``cells``, at which each reading is a sparse matrix.

    ``dofs`` has a row for each point, with the degrees of freedom of its cell. ``shapes`` has their functions' values
    and slopes, by kind, point and function. ``size`` is that of y.
    """

    def __init__(
        self, readings: Readings, size: int, cells: Array, dofs: Array, shapes: Array, fixed: Mapping[str, Array]
    ) -> None:
        self._readings = readings
        self._size = size
        self._dofs = dofs
        self._shapes = shapes
        self.cells = cells
        self.fixed = dict(fixed)
        self.weights = np.ones(len(cells))
        self._operators: dict[str, sparse.csr_array] = {}
        self._transposes: dict[str, sparse.csc_array] = {}

    @classmethod
    def in_cells(cls, space: MeshSpace, readings: Readings, size: int, cells: Array, local: Array) -> "PointRegion":
        """Return the points with these reference coordinates (rows)."""
        shapes = np.concatenate([space.polynomials.values(local)[None], space.slopes(cells, local)])
        fixed = fixed_values(space, cells, space.positions(local[:, None], cells)[:, 0])
        return cls(readings, size, cells, space.connectivity[cells], shapes, fixed)

    def extended(
        self, fixed: Mapping[str, Array], operators: Mapping[str, sparse.csr_array], weights: Array | None = None
    ) -> "PointRegion":
        """Return it with further fixed values and readings, and with the weights of a quadrature."""
        wider = copy(self)
        wider.fixed = self.fixed | dict(fixed)
        wider._operators = self._operators | dict(operators)
        wider.weights = self.weights if weights is None else weights
        return wider

    def operator(self, name: str) -> sparse.csr_array:
        """Return the matrix from y to this reading at each point."""
        if name not in self._operators:
            first, kind = self._readings[name]
            table = self._shapes[kind]
            if not kind:  # most functions vanish on a facet, but for rounding
                table = table * (abs(table) > 1e-12)
            count, width = table.shape
            parts = table.flatten(), self._dofs.ravel() + first, np.arange(count + 1) * width
            self._operators[name] = sparse.csr_array(parts, (count, self._size))
            self._operators[name].eliminate_zeros()
        return self._operators[name]

    def normal_slope(self, name: str, normals: Array) -> sparse.csr_array:
        """Return the matrix from y to a field's gradient along these normals, which have a row for each axis."""
        terms = [
            sparse.diags_array(normal) @ self.operator(f"{name}_{axis}")
            for normal, axis in zip(normals, AXES, strict=False)
        ]
        return sum(terms[1:], terms[0])

    def _transposed(self, name: str) -> sparse.csc_array:
        if name not in self._transposes:
            self._transposes[name] = self.operator(name).T
        return self._transposes[name]

    def read(self, name: str, states: Array, known: dict[tuple[int, bool], Array]) -> Array:
        return (self.operator(name) @ states.T).T

    def tested(self, loads: Mapping[str, Array], rows: int) -> Array:
        result = np.zeros((rows, self._size))
        for name, load in loads.items():
            result += (self._transposed(name) @ np.atleast_2d(load * self.weights).T).T
        return result

    def matrix(self, entries: Mapping[tuple[str, str], Array]) -> sparse.csr_array:
        terms = []
        for (test, trial), coefficient in entries.items():
            weighted = self.operator(trial).tocsr(copy=True)
            weighted.data = weighted.data * (coefficient * self.weights).repeat(np.diff(weighted.indptr))
            terms.append(self._transposed(test) @ weighted)
        return sum(terms[1:], terms[0])


Region = CellRegion | PointRegion


class RegionLayout(Protocol):
    """Where the scalars and the fields lie in y, and the regions that read them."""

    places: dict[str, int]
    readings: Readings

    facets: Facets

    @property
    def shape(self) -> Shape: ...

    def region(self, name: str) -> Region: ...

    def points_in(self, cells: Array, local: Array) -> PointRegion: ...


def readings_of(slices: Mapping[str, slice], axes: Sequence[str]) -> Readings:
    """Return the readings of the fields that have these entries of y."""
    suffixes = ["", *(f"_{axis}" for axis in axes)]
    return {name + suffix: (part.start, kind) for name, part in slices.items() for kind, suffix in enumerate(suffixes)}
