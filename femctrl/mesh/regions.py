"""Sets of points at which trees are evaluated: the cells' quadrature points, the boundary's, and any others.

Assembling a scikit-fem form costs far more than a Newton iteration should, so these work on the basis's tabulated
values. A region reads fields at its points, and does the reverse: it tests values there against the basis.
"""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from femctrl.base.arrays import Array
from femctrl.mesh.shapes import Shape
from femctrl.mesh.space import MeshSpace
from femctrl.model.domain import AXES, inside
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
def _tables(shape: Shape, degree: int, count: int) -> Array:
    """The shape functions' values, and their slopes along each axis, at the quadrature points."""
    points, polynomials = shape.rule(count)[0], shape.polynomials(degree)
    return np.concatenate([polynomials.values(points)[None], polynomials.gradients(points)])


@cache
def _products(shape: Shape, degree: int, count: int, test: int, trial: int) -> Array:
    tables = _tables(shape, degree, count)
    return (tables[test][:, :, None] * tables[trial][:, None]).reshape(tables.shape[1], -1)


class CellRegion:
    """All quadrature points, cell by cell. ``inverse`` has ∂ξᵢ/∂xⱼ, once for each cell if that is affine."""

    def __init__(self, space: MeshSpace, readings: Readings, size: int) -> None:
        self.space, self._readings, self._size = space, readings, size
        points, weights = space.shape.rule(space.count)
        self._rule = space.shape, space.degree, space.count
        self._tables, self._shape = _tables(*self._rule), (space.elements, len(weights))
        jacobians = space.jacobians(points[:1] if space.is_affine else points)
        self.inverse, self.volumes = np.linalg.inv(jacobians), abs(np.linalg.det(jacobians))
        self.weights = (self.volumes * weights).ravel()
        cells = np.arange(space.elements).repeat(len(weights))
        self.fixed = fixed_values(space, cells, space.positions(points).reshape(len(cells), -1))

    def read(self, name: str, states: Array, known: dict[Any, Array]) -> Array:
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
        result, numbers, dofs = np.zeros((rows, self._size)), self.space.connectivity.ravel(), self.space.dofs
        for first in {first for first, _ in sums}:
            local: Any = sum(values @ self._tables[table] for (start, table), values in sums.items() if start == first)
            for row, values in zip(result, local, strict=True):
                row[first : first + dofs] = np.bincount(numbers, values.ravel(), dofs)
        return result

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """Where each entry of each cell's matrix goes in a compressed matrix, and its indices and pointers."""
        numbers, dofs = self.space.connectivity.astype(np.int64), self.space.dofs
        entries, places = np.unique((numbers[:, :, None] * dofs + numbers[:, None]).ravel(), return_inverse=True)
        return places, entries % dofs, entries.searchsorted(np.arange(dofs + 1) * dofs)

    def matrix(self, entries: Mapping[tuple[str, str], Array]) -> Any:
        """∫ coefficient · test · trial, summed over the pairs of names."""
        blocks: dict[tuple[int, int], dict[tuple[int, int], Any]] = {}
        for (test, trial), coefficient in entries.items():
            (row, test_kind), (column, trial_kind) = self._readings[test], self._readings[trial]
            weighted, sums = (coefficient * self.weights).reshape(self._shape), blocks.setdefault((row, column), {})
            for i, one in self._in_reference(test_kind):
                for j, other in self._in_reference(trial_kind):
                    sums[i, j] = sums.get((i, j), 0) + weighted * (one * other)
        (places, indices, pointers), size = self._pattern, self._size
        terms = []
        for (row, column), sums in blocks.items():
            local = sum(values @ _products(*self._rule, *tables) for tables, values in sums.items())
            padded = np.pad(pointers, (row, size - row - self.space.dofs), mode="edge")
            summed = np.bincount(places, np.ravel(local))
            terms.append(sparse.csr_array((summed, indices + column, padded), (size, size)))
        return sum(terms[1:], terms[0])


class PointRegion:
    """Points in these ``cells``, at the reference coordinates ``local`` (rows). Each reading is a sparse matrix."""

    def __init__(self, space: MeshSpace, readings: Readings, size: int, cells: Array, local: Array) -> None:
        self._space, self._readings, self._size, self.cells, self._local = space, readings, size, cells, local
        self.jacobians = space.jacobians(local[:, None], cells)[:, 0]
        self.weights = np.ones(len(cells))
        self.fixed = fixed_values(space, cells, space.positions(local[:, None], cells)[:, 0])
        self._operators: dict[str, Any] = {}
        self._transposes: dict[str, Any] = {}

    def add(self, fixed: Mapping[str, Array], operators: Mapping[str, Any], weights: Array | None = None) -> None:
        """Give it further fixed values and readings, and the weights of a quadrature."""
        self.fixed |= fixed
        self._operators |= operators
        self.weights = self.weights if weights is None else weights

    @cached_property
    def _shapes(self) -> Array:
        polynomials = self._space.polynomials
        slopes = np.einsum("ipn,pij->jpn", polynomials.gradients(self._local), np.linalg.inv(self.jacobians))
        return np.concatenate([polynomials.values(self._local)[None], slopes])

    def operator(self, name: str) -> Any:
        """From y to this reading at each point."""
        if name not in self._operators:
            first, kind = self._readings[name]
            own = self._space.operator(self.cells, self._shapes[kind] * (abs(self._shapes[kind]) > 1e-12 * (not kind)))
            own.eliminate_zeros()
            self._operators[name] = sparse.csr_array(
                (own.data, own.indices + first, own.indptr), (len(self.cells), self._size)
            )
        return self._operators[name]

    def _transposed(self, name: str) -> Any:
        if name not in self._transposes:
            self._transposes[name] = self.operator(name).T
        return self._transposes[name]

    def read(self, name: str, states: Array, known: dict[Any, Array]) -> Array:
        return (self.operator(name) @ states.T).T

    def tested(self, loads: Mapping[str, Array], rows: int) -> Array:
        result = np.zeros((rows, self._size))
        for name, load in loads.items():
            result += (self._transposed(name) @ np.atleast_2d(load * self.weights).T).T
        return result

    def matrix(self, entries: Mapping[tuple[str, str], Array]) -> Any:
        terms = []
        for (test, trial), coefficient in entries.items():
            weighted = self.operator(trial).tocsr(copy=True)
            weighted.data = weighted.data * (coefficient * self.weights).repeat(np.diff(weighted.indptr))
            terms.append(self._transposed(test) @ weighted)
        return sum(terms[1:], terms[0])


Region = CellRegion | PointRegion
