"""The quadrature points of all cells, in blocks that fit in a processor's cache.

Assembling a scikit-fem form costs far more than a Newton iteration should, so this works on the basis's tabulated
values. It reads fields at the points, and does the reverse: it tests values there against the basis.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.elements.lagrange import ShapeFunctions
from femctrl.backends.mesh.elements.points import readings_near
from femctrl.backends.mesh.elements.shapes import Shape, inverted
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.base.types import Array
from femctrl.model.domain import AXES, inside
from femctrl.model.forms.declared import GivenField
from femctrl.model.scope import ELEMENT_SIZE, FORM_SIZE

_BLOCK = 24_000  # points
_MOST_PRODUCTS = 200_000  # in a table of all pairs of shape functions at all points


class Reading(NamedTuple):
    """A field starts at ``first`` in y. ``kind`` is 0 for its value, and 1 + the axis for a slope."""

    first: int
    kind: int
    space: MeshSpace | None = None


Readings: TypeAlias = Mapping[str, Reading]
#: A plant's given fields, by name
Data: TypeAlias = Mapping[str, GivenField]
#: The first entries in y of a test and a trial field, and their spaces
Pair: TypeAlias = tuple[int, int, MeshSpace, MeshSpace]
Key = TypeVar("Key")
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


class Rule(NamedTuple):
    """A quadrature rule, as ``Shape.rule`` takes it."""

    shape: Shape
    size: int
    closed: int

    @property
    def points(self) -> Array:
        return self.shape.rule(self.size, closed=self.closed)[0]

    @property
    def weights(self) -> Array:
        return self.shape.rule(self.size, closed=self.closed)[1]


@cache
def tables_of(rule: Rule, polynomials: ShapeFunctions) -> Array:
    """The shape functions' values, and their slopes along each axis: by kind, point and function."""
    return np.concatenate([polynomials.values(rule.points)[None], polynomials.gradients(rule.points)])


@cache
def _integrals(rule: Rule, test: ShapeFunctions, trial: ShapeFunctions, kinds: tuple[int, int]) -> Array:
    """Those of all pairs of shape functions over the reference cell, as one row."""
    return ((tables_of(rule, test)[kinds[0]].T * rule.weights) @ tables_of(rule, trial)[kinds[1]]).ravel()


@cache
def _products(rule: Rule, test: ShapeFunctions, trial: ShapeFunctions, kinds: tuple[int, int]) -> Array:
    """The terms of those integrals, with a row for each point."""
    tests = tables_of(rule, test)[kinds[0]] * rule.weights[:, None]
    return (tests[:, :, None] * tables_of(rule, trial)[kinds[1]][:, None]).reshape(len(tests), -1)


class CellBlock:
    """The points of some successive cells. ``inverse`` has ∂ξᵢ/∂xⱼ by i, j, cell and point, or one for a whole cell."""

    def __init__(self, space: MeshSpace, readings: Readings, rule: Rule, part: slice, data: Data) -> None:
        self.part = part
        self._readings = readings
        self._rule = rule
        points = rule.points
        inverse, determinants = inverted(space.jacobians(points[:1] if space.is_affine else points, part))
        self.inverse = np.ascontiguousarray(inverse.transpose(2, 3, 0, 1))
        self._volumes = abs(determinants)
        self.shape = (len(determinants), len(points))
        self.count = len(determinants) * len(points)
        self.fixed = FixedValues(space, part, points, data)

    def integral(self, values: Array) -> Array:
        """Return that of each row."""
        by_cell = values.reshape(-1, *self.shape)
        if self._volumes.shape[1] == 1:
            return by_cell @ self._rule.weights @ self._volumes[:, 0]
        return (by_cell * self._volumes).sum(axis=1) @ self._rule.weights

    @property
    def weights(self) -> Array:
        return (self._volumes * self._rule.weights).ravel()

    def read(self, name: str, states: Array, known: dict[tuple[int, bool], Array]) -> Array:
        """A row for each state. ``known`` keeps what the slopes along the several axes share."""
        first, kind, space = self._readings[name]
        assert space is not None
        if (first, bool(kind)) not in known:
            local = states[:, first : first + space.dofs].take(space.connectivity[self.part], axis=1)
            tables = tables_of(self._rule, space.polynomials)
            # Taking the first value from all keeps rounding errors of the size u / h out of a slope.
            local, tables = (local - local[..., :1], tables[1:]) if kind else (local, tables[:1])
            known[first, bool(kind)] = local.reshape(-1, local.shape[2]) @ tables.transpose(0, 2, 1)
        along = known[first, bool(kind)].reshape(-1, len(states), *self.shape)
        values = along[0] * self.inverse[0, kind - 1] if kind else along[0]
        for i in range(1, len(along)):
            values += along[i] * self.inverse[i, kind - 1]
        return values.reshape(len(states), -1)

    def _in_reference(self, kind: int) -> list[tuple[int, Array | float]]:
        """A value or a slope, as multiples of the reference cell's."""
        return [(1 + i, row[kind - 1]) for i, row in enumerate(self.inverse)] if kind else [(0, 1.0)]

    def _by_cell(self, values: Array) -> Array:
        """Return values times the cells' volumes: by row, cell and point, or with one point if they are all alike."""
        if not values.strides[-1] or values.shape[-1] == 1:
            return values[..., :1, None] * self._volumes
        return values.reshape(*values.shape[:-1], *self.shape) * self._volumes

    def tested(self, loads: Mapping[str, Array]) -> dict[tuple[int, MeshSpace], Array]:
        """Return ∫ load · test by row, cell and shape function, for each field by its first entry and its space."""
        sums: dict[tuple[int, MeshSpace, int], Array] = {}
        for name, load in loads.items():
            first, kind, space = self._readings[name]
            assert space is not None
            weighted = self._by_cell(load)
            for table, factor in self._in_reference(kind):
                _add_to(sums, (first, space, table), weighted * factor if kind else weighted)
        found: dict[tuple[int, MeshSpace], Array] = {}
        for (first, space, table), values in sums.items():
            tests = tables_of(self._rule, space.polynomials)[table] * self._rule.weights[:, None]
            _add_to(found, (first, space), values @ tests if values.shape[-1] > 1 else values * tests.sum(axis=0))
        return found

    def matrices(self, entries: Mapping[tuple[str, str], Array]) -> dict[Pair, Array]:
        """Return ∫ coefficient · test · trial with a row for each cell, by two fields' first entries and spaces."""
        sums: dict[Pair, dict[tuple[int, int], Array]] = defaultdict(dict)
        for (test, trial), coefficient in entries.items():
            row, test_kind, test_space = self._readings[test]
            column, trial_kind, trial_space = self._readings[trial]
            assert test_space and trial_space
            weighted = self._by_cell(coefficient)
            if (weighted[:, 0] == weighted[:, -1]).all() and (weighted == weighted[:, :1]).all():
                weighted = weighted[:, :1]
            for i, one in self._in_reference(test_kind):
                for j, other in self._in_reference(trial_kind):
                    _add_to(sums[row, column, test_space, trial_space], (i, j), weighted * (one * other))
        return {pair: self._local_matrices(pair[2].polynomials, pair[3].polynomials, own) for pair, own in sums.items()}

    def _local_matrices(
        self, test: ShapeFunctions, trial: ShapeFunctions, by_kinds: Mapping[tuple[int, int], Array]
    ) -> Array:
        rule = self._rule
        constant = {kinds: values for kinds, values in by_kinds.items() if values.shape[1] == 1}
        parts = []
        if constant:
            parts.append(
                np.hstack(list(constant.values())) @ [_integrals(rule, test, trial, each) for each in constant]
            )
        for kinds, values in (each for each in by_kinds.items() if each[0] not in constant):
            if self.shape[1] * len(test.nodes) * len(trial.nodes) <= _MOST_PRODUCTS:
                parts.append(values @ _products(rule, test, trial, kinds))
            else:
                tests = tables_of(rule, test)[kinds[0]].T * (values * rule.weights)[:, None]
                parts.append(
                    (tests.reshape(-1, self.shape[1]) @ tables_of(rule, trial)[kinds[1]]).reshape(len(values), -1)
                )
        return sum(parts[1:], parts[0])


def _add_to(sums: dict[Key, Array], key: Key, values: Array) -> None:
    sums[key] = sums[key] + values if key in sums else values


class _Pattern(NamedTuple):
    """That of a compressed matrix, and the place in it of each entry of each cell's matrix."""

    indices: Array
    pointers: Array
    places: Array

    @classmethod
    def of(cls, test: MeshSpace, trial: MeshSpace, parts: Iterable[slice]) -> "_Pattern":
        tests, trials = (_incidence(space) for space in (test, trial))
        pattern = tests.T.tocsr() @ trials
        pattern.sort_indices()
        numbered = sparse.csr_array(
            (np.arange(pattern.nnz, dtype=np.int32), pattern.indices, pattern.indptr), pattern.shape
        )
        places = np.empty((test.elements, test.connectivity.shape[1] * trial.connectivity.shape[1]), np.int32)
        for part in parts:
            rows, columns = np.broadcast_arrays(test.connectivity[part, :, None], trial.connectivity[part, None])
            places[part] = _entries(numbered, rows.ravel(), columns.ravel()).reshape(len(rows), -1)
        return cls(pattern.indices, pattern.indptr, places)


def _incidence(space: MeshSpace) -> sparse.csr_array:
    numbers = space.connectivity.astype(np.int32)
    pointers = np.arange(0, numbers.size + 1, numbers.shape[1], dtype=np.int32)
    return sparse.csr_array((np.ones(numbers.size, bool), numbers.ravel(), pointers), (space.elements, space.dofs))


def _entries(matrix: sparse.csr_array, rows: Array, columns: Array) -> Array:
    """Return these entries. SciPy searches a row by bisection only if it is asked for many of the matrix's."""
    near = np.unique(rows) if len(rows) < matrix.nnz / 8 else None
    if near is None:
        return np.asarray(matrix[rows, columns])
    places = np.empty(matrix.shape[0], np.int32)
    places[near] = np.arange(len(near))
    return np.asarray(matrix[near][places[rows], columns])


class CellRegion:
    """All quadrature points, cell by cell. ``size`` is that of y. A ``closed`` rule only reads.

    Values at the points are given block by block, in the order of ``blocks``.
    """

    def __init__(self, space: MeshSpace, readings: Readings, size: int, data: Data, closed: int = 0) -> None:
        self.space = space
        self._size = size
        self.rule = rule = Rule(space.shape, space.count, closed)
        count = len(rule.weights)
        cells = max(_BLOCK // count, 1)
        self.blocks = [
            CellBlock(space, readings, rule, slice(k, k + cells), data) for k in range(0, space.elements, cells)
        ]
        self.count = space.elements * count
        whole = FixedValues(space, slice(None), rule.points, data)
        self.fixed = whole if len(self.blocks) > 1 else self.blocks[0].fixed
        self._patterns: dict[tuple[MeshSpace, MeshSpace], _Pattern] = {}

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([block.weights for block in self.blocks])

    @property
    def cells(self) -> Array:
        """The cell of each point."""
        return np.arange(self.space.elements).repeat(len(self.rule.weights))

    def tested(self, loads: Iterable[Mapping[str, Array]], rows: int) -> Array:
        """∫ load · test, summed over the tests by name, with a row for each state."""
        result = np.zeros((rows, self._size))
        for block, own in zip(self.blocks, loads, strict=True):
            for (first, space), local in block.tested(own).items():
                numbers = space.connectivity[block.part].ravel()
                for row, values in zip(result, np.broadcast_to(local, (rows, *local.shape[-2:])), strict=True):
                    np.add.at(row[first:], numbers, values.ravel())
        return result

    def matrix(self, entries: Iterable[Mapping[tuple[str, str], Array]]) -> sparse.csr_array:
        """∫ coefficient · test · trial, summed over the pairs of names."""
        sums: dict[Pair, Array] = {}
        for block, own in zip(self.blocks, entries, strict=True):
            for pair, local in block.matrices(own).items():
                pattern = self._pattern(*pair[2:])
                if pair not in sums:
                    sums[pair] = np.zeros(len(pattern.indices))
                np.add.at(sums[pair], pattern.places[block.part].ravel(), local.ravel())
        terms = []
        for (row, column, test, trial), values in sums.items():
            indices, pointers, _ = self._pattern(test, trial)
            padded = np.concatenate(
                [np.zeros(row, np.int32), pointers, pointers[-1:].repeat(self._size - row - test.dofs)]
            )
            terms.append(sparse.csr_array((values, indices + column if column else indices, padded), (self._size,) * 2))
        return sum(terms[1:], terms[0])

    def _pattern(self, test: MeshSpace, trial: MeshSpace) -> _Pattern:
        if (test, trial) not in self._patterns:
            self._patterns[test, trial] = _Pattern.of(test, trial, [block.part for block in self.blocks])
        return self._patterns[test, trial]
