"""Sets of points at which trees are evaluated, and what a tree can read there."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import cache
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.cells import CellRegion, Data, FixedValues, Readings
from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.elements.tree import Facets
from femctrl.base.types import Array
from femctrl.system.pencil import with_rows_scaled

#: From a space and a kind of reading, to each point's ``dofs`` and its shape functions' values or slopes
Tables: TypeAlias = Callable[[MeshSpace | None, int], tuple[Array, Array]]


class PointRegion:
    """Points in these ``cells``, at which each reading is a sparse matrix.

    ``tables`` gives those of a reading's space at the points. ``size`` is that of y.
    """

    def __init__(
        self,
        readings: Readings,
        size: int,
        cells: Array,
        tables: Tables,
        fixed: Mapping[str, Array],
    ) -> None:
        self._readings = readings
        self._size = size
        self._tables = tables
        self.cells = cells
        self.fixed = fixed
        self.count = len(cells)
        self.weights = np.ones(len(cells))
        self._operators: dict[str, sparse.csr_array] = {}
        self._transposes: dict[str, sparse.csr_array] = {}

    @classmethod
    def in_cells(
        cls, space: MeshSpace, readings: Readings, size: int, cells: Array, local: Array, data: Data
    ) -> "PointRegion":
        """Return the points with these reference coordinates (rows)."""

        slopes = cache(lambda own: own.slopes(cells, local))

        @cache
        def tables(own: MeshSpace, kind: int) -> tuple[Array, Array]:
            return own.connectivity[cells], slopes(own)[kind - 1] if kind else own.polynomials.values(local)

        return cls(readings, size, cells, tables, FixedValues(space, cells, local[:, None], data))

    def extended(
        self, fixed: Mapping[str, Array], operators: Mapping[str, sparse.csr_array], weights: Array | None = None
    ) -> "PointRegion":
        """Return it with further fixed values and readings, and with the weights of a quadrature."""
        wider = copy(self)
        wider.fixed = ChainMap(dict(fixed), self.fixed)  # type: ignore[arg-type]
        wider._operators = self._operators | dict(operators)
        wider.weights = self.weights if weights is None else weights
        return wider

    def operator(self, name: str) -> sparse.csr_array:
        """Return the matrix from y to this reading at each point."""
        if name not in self._operators:
            first, kind, space = self._readings[name]
            dofs, table = self._tables(space, kind)
            if not kind:  # most functions vanish on a facet, but for rounding
                table = table * (abs(table) > 1e-10)
            self._operators[name] = self._applying(table, dofs + first)
        return self._operators[name]

    def normal_slope(self, name: str, normals: Array) -> sparse.csr_array:
        """Return the matrix from y to a field's gradient along these normals, which have a row for each axis."""
        first, _, space = self._readings[name]
        table = np.einsum("ip,ipn->pn", normals, [self._tables(space, 1 + axis)[1] for axis in range(len(normals))])
        return self._applying(table, self._tables(space, 1)[0] + first)

    def _applying(self, table: Array, places: Array) -> sparse.csr_array:
        """Return the matrix that applies each row of a table to the entries of y at these places."""
        rows, columns = np.nonzero(table)
        pointers = rows.searchsorted(np.arange(len(table) + 1))
        entries = table[rows, columns], places[rows, columns].astype(np.int32), pointers.astype(np.int32)
        return sparse.csr_array(entries, (len(table), self._size))

    def _transposed(self, name: str) -> sparse.csr_array:
        if name not in self._transposes:
            self._transposes[name] = self.operator(name).T.tocsr()
        return self._transposes[name]

    def read(self, name: str, states: Array, known: dict[tuple[int, bool], Array]) -> Array:
        return (self.operator(name) @ states.T).T

    def read_own(self, name: str, states: Array, owners: Array) -> Array:
        """Return a reading at each point, in the one state that owns it."""
        first, kind, space = self._readings[name]
        dofs, table = self._tables(space, kind)
        return np.einsum("pn,pn->p", table, states[owners[:, None], first + dofs])

    @property
    def blocks(self) -> list["PointRegion"]:
        return [self]

    def integral(self, values: Array) -> Array:
        return values @ self.weights

    def tested(self, loads: Iterable[Mapping[str, Array]], rows: int) -> Array:
        result = np.zeros((rows, self._size))
        for name, load in (each for own in loads for each in own.items()):
            result += (self._transposed(name) @ np.atleast_2d(load * self.weights).T).T
        return result

    def matrix(self, entries: Iterable[Mapping[tuple[str, str], Array]]) -> sparse.csr_array:
        terms = []
        for (test, trial), coefficient in (each for own in entries for each in own.items()):
            terms.append(self._transposed(test) @ with_rows_scaled(self.operator(trial), coefficient * self.weights))
        return sum(terms[1:], terms[0]).sorted_indices()  # which makes sums with it far faster


Region = CellRegion | PointRegion


class RegionLayout(Protocol):
    """Where the scalars and the fields lie in y, and the regions that read them."""

    size: int
    places: dict[str, int]
    readings: Readings
    facets: Facets

    @property
    def shape(self) -> Shape: ...

    def region(self, name: str) -> Region: ...

    def points_in(self, cells: Array, local: Array) -> PointRegion: ...
