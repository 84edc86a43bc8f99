"""The solver for a mesh's sparse block: its boundary's unknowns are eliminated, and the rest factorised or iterated."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.layout import MeshLayout
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.iteration import Hierarchy, Iteration, Stalled, by_parts
from femctrl.base.types import Array
from femctrl.system.pencil import (
    ROUGH,
    Inverse,
    Matrix,
    Pencil,
    count_of_entries,
    factorised,
    is_small,
    with_rows_scaled,
)

#: By dimension, the unknowns above which iteration is faster: for a few rough solves, and for many exact ones
_ITERATED = {1: (np.inf, np.inf), 2: (60_000, 150_000), 3: (4_000, 15_000)}
#: By dimension, the unknowns up to which factors fit in some gigabytes
_FACTORISED = {1: np.inf, 2: 500_000, 3: 100_000}
_REUSE = 2.5  # the ratio of two shifts, or of two diagonals, up to which one hierarchy serves both
_KEPT = 1_000_000  # entries of the matrices whose factors are kept, since samples and trials repeat their shifts
_MOST_KEPT = 8


class Pivots(NamedTuple):
    """Some ``rows`` of a matrix, each of which gives the unknown in one of its ``columns`` from those that are kept."""

    rows: Array
    columns: Array
    kept_rows: Array
    kept_columns: Array
    #: The pivots' columns, and their rows over the ``diagonal``
    into: Matrix
    out_of: Matrix
    diagonal: Array


def eliminated(matrix: Matrix, rows: Array, columns: Array) -> tuple[Pivots | None, Matrix]:
    """Return the pivots and their Schur complement, or None and the matrix itself if they form no regular diagonal.

    A row whose own number is a pivot's column takes the place of that pivot's row.
    """
    own = matrix[rows]
    block = own[:, columns]
    diagonal = block.diagonal()
    if not (len(rows) and diagonal.all()) or count_of_entries(block) > len(rows):
        return None, matrix
    numbers = np.arange(matrix.shape[0])
    kept_columns = np.delete(numbers, columns)
    numbers[rows] = columns
    kept_rows = numbers[kept_columns]
    others = matrix[kept_rows]
    into = others[:, columns]
    out_of = with_rows_scaled(own[:, kept_columns], 1 / diagonal)
    through = into @ out_of
    through = through.sorted_indices() if sparse.issparse(through) else through  # for a faster difference
    return Pivots(rows, columns, kept_rows, kept_columns, into, out_of, diagonal), others[:, kept_columns] - through


class WithPivots(NamedTuple):
    """The inverse of a matrix, from that of the Schur complement of some ``pivots``."""

    pivots: Pivots
    inverse: Inverse

    def solve(self, right: Array) -> Array:
        rows, columns, kept_rows, kept_columns, into, out_of, diagonal = self.pivots
        x = np.empty_like(right)
        alone = right[rows] / diagonal
        x[kept_columns] = kept = self.inverse.solve(right[kept_rows] - into @ alone)
        x[columns] = alone - out_of @ kept
        return x

    def solve_transposed(self, right: Array) -> Array:
        rows, columns, kept_rows, kept_columns, into, out_of, diagonal = self.pivots
        x = np.empty_like(right)
        x[kept_rows] = kept = self.inverse.solve_transposed(right[kept_columns] - right[columns] @ out_of)
        x[rows] = (right[columns] - kept @ into) / diagonal
        return x


class Held(NamedTuple):
    """Given values and their multipliers, which act on nothing else. ``free`` are the other unknowns."""

    free: Array
    values: Array
    multipliers: Array
    #: The inverses of J's blocks in the multipliers' rows, and in their columns
    of_values: Inverse | None
    of_multipliers: Inverse | None

    @classmethod
    def of(cls, jacobian: Matrix, values: Array, multipliers: Array) -> "Held | None":
        """Return None if they are coupled to other unknowns, as on periodic boundaries."""
        is_free = np.ones(jacobian.shape[0], bool)
        is_free[values] = is_free[multipliers] = False
        if not is_free.any():
            return None
        if not len(values):
            return cls(np.flatnonzero(is_free), values, multipliers, None, None)
        rows = jacobian[multipliers]
        columns = jacobian[:, multipliers]
        blocks = rows[:, values], columns[values]
        if sum(map(count_of_entries, blocks)) < count_of_entries(rows) + count_of_entries(columns):
            return None
        try:
            return cls(np.flatnonzero(is_free), values, multipliers, *map(factorised, blocks))
        except np.linalg.LinAlgError:
            return None


class WithHeld(NamedTuple):
    """The inverse of a ``matrix`` λ M − J, from that of its block for the free unknowns."""

    held: Held
    inverse: Inverse
    #: The matrix's rows of the given values, and its columns
    rows: Matrix
    columns: Matrix

    def solve(self, right: Array) -> Array:
        free, values, multipliers, of_values, of_multipliers = self.held
        assert of_values and of_multipliers
        x = np.zeros_like(right)
        x[values] = -by_parts(of_values.solve, right[multipliers])
        x[free] = self.inverse.solve((right - self.columns @ x[values])[free])
        x[multipliers] = -by_parts(of_multipliers.solve, right[values] - self.rows @ x)
        return x

    def solve_transposed(self, right: Array) -> Array:
        free, values, multipliers, of_values, of_multipliers = self.held
        assert of_values and of_multipliers
        x = np.zeros_like(right)
        x[values] = -by_parts(of_multipliers.solve_transposed, right[multipliers])
        x[free] = self.inverse.solve_transposed((right - x[values] @ self.rows)[free])
        x[multipliers] = -by_parts(of_values.solve_transposed, right[values] - x @ self.columns)
        return x


class FreeBlocks:
    """``mass`` and ``jacobian`` lack slopes, given values and nodes outside a subdomain, and have one pattern.

    Whatever is coupled to other unknowns stays in them. Otherwise they ``may_be_iterated``.
    """

    def __init__(self, pencil: Pencil, layout: MeshLayout) -> None:
        self._given = pencil.mass, pencil.jacobian
        self._is_dense = is_small(pencil.jacobian)
        mass, jacobian = (each.toarray() if self._is_dense else each for each in self._given)
        massless = np.append(layout.outside, layout.free_slopes)
        self._pivots, stiffness = eliminated(-jacobian, massless, massless)
        self.unknowns = self._pivots.kept_columns if self._pivots else np.arange(len(pencil.order))
        mass = mass[self.unknowns][:, self.unknowns] if self._pivots else mass
        self._held = Held.of(-stiffness, *map(self.unknowns.searchsorted, (layout.held, layout.multipliers)))
        self.may_be_iterated = layout.is_plain and self._held is not None and bool(self._pivots or not massless.size)
        self._order = None if self._held or self._is_dense else self.unknowns.searchsorted(pencil.order[self.unknowns])
        both = mass - 1j * stiffness
        if self._held and len(values := self._held.values):
            self._beside_values = [_parts(each) for each in (both[values], both[:, values])]
            self.unknowns = self.unknowns[self._held.free]
            both = both[self._held.free][:, self._held.free]
        self.mass, self.jacobian = _parts(both)
        self._kinematic = self.unknowns.searchsorted(np.array([layout.displacements, layout.velocities]))
        self._factors: dict[complex, Inverse] = {}

    def are_of(self, pencil: Pencil) -> bool:
        return pencil.mass is self._given[0] and pencil.jacobian is self._given[1]

    def shifted(self, shift: complex) -> Matrix:
        """Return λ M − J."""
        return _shifted(self.mass, self.jacobian, shift)

    def factors(self, shift: complex) -> Inverse:
        """Return those of λ M − J."""
        found = self._factors.pop(shift, None) or self._factorised(self.shifted(shift))
        self._factors[shift] = found
        while len(self._factors) > min(_KEPT / self.mass.size, _MOST_KEPT):
            del self._factors[next(iter(self._factors))]
        return found

    def _factorised(self, matrix: Matrix) -> Inverse:
        """The velocities are eliminated, which leaves λ² M + λ D + K."""
        pivots, matrix = eliminated(matrix, *self._kinematic) if self._kinematic.size else (None, matrix)
        if pivots is None:
            return factorised(matrix, self._order)
        order = None if self._order is None else pivots.kept_columns.searchsorted(self._order[pivots.kept_columns])
        return WithPivots(pivots, factorised(matrix, order))

    def for_all(self, inverse: Inverse, shift: complex) -> Inverse:
        """Return the inverse of the pencil's whole sparse block, from that of λ M − J."""
        if self._held and len(self._held.values):
            inverse = WithHeld(self._held, inverse, *(_shifted(*each, shift) for each in self._beside_values))
        return WithPivots(self._pivots, inverse) if self._pivots else inverse

    @cached_property
    def growth(self) -> float:
        """About the rate at which the reaction makes the fields grow, if it does."""
        diagonal = self.mass.diagonal()
        masses, gains = (each @ (1.0 * (diagonal != 0)) for each in (self.mass, self.jacobian))
        is_weighty = masses > 0.5 * diagonal
        return float(np.quantile(gains[is_weighty] / masses[is_weighty], 0.9)) if is_weighty.any() else 0.0


def _parts(both: Matrix) -> tuple[Matrix, Matrix]:
    """Return a matrix's real and imaginary parts, on its pattern."""
    if not sparse.issparse(both):
        return both.real.copy(), both.imag.copy()
    return _with_entries(both, both.data.real.copy()), _with_entries(both, both.data.imag.copy())


def _shifted(mass: Matrix, jacobian: Matrix, shift: complex) -> Matrix:
    if not sparse.issparse(mass):
        return shift * mass - jacobian
    entries = shift * mass.data
    entries -= jacobian.data
    return _with_entries(mass, entries)


def _with_entries(matrix: sparse.csr_array, entries: Array) -> sparse.csr_array:
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


class MeshInverter:
    """The ``Inverter`` of one mesh. ``method`` is the user's ``linear_solver``."""

    def __init__(self, space: MeshSpace, layout: MeshLayout, method: str) -> None:
        self._space = space
        self._layout = layout
        self._method = method
        self._has_stalled = False
        self._blocks: FreeBlocks | None = None
        self._hierarchy: tuple[Hierarchy, float, Array] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return MeshInverter, (self._space, self._layout, self._method)

    def __call__(self, pencil: Pencil, shift: complex, accuracy: float) -> Inverse:
        if self._blocks is None or not self._blocks.are_of(pencil):
            self._blocks = None  # which frees them first
            self._blocks = FreeBlocks(pencil, self._layout)
        blocks = self._blocks
        inverse = self._iterated(blocks, shift, accuracy) if self._iterates(blocks, accuracy) else blocks.factors(shift)
        return blocks.for_all(inverse, shift)

    def _iterates(self, blocks: FreeBlocks, accuracy: float) -> bool:
        dimension = self._space.dimension
        size = blocks.mass.shape[0]
        if self._method == "direct" or self._has_stalled:
            return False
        if self._method == "auto" and size <= _ITERATED[dimension][int(accuracy < ROUGH)]:
            return False
        if not blocks.may_be_iterated and (self._method == "iterative" or size > _FACTORISED[dimension]):
            raise ValueError(
                "the iterative solver cannot take periodic boundaries, rates such as u_t, boundaries that couple "
                "fields, a pressure, a second order in time, or elements other than one Lagrange element; "
                f'use solve.linear_solver = "direct", '
                f"whose memory allows about {_FACTORISED[dimension]:,} unknowns"
            )
        return blocks.may_be_iterated

    def _iterated(self, blocks: FreeBlocks, shift: complex, accuracy: float) -> Inverse:
        hierarchy = self._hierarchy_for(blocks, abs(shift))
        inverse: Inverse = Iteration(blocks.shifted(shift), hierarchy, accuracy)
        may_factorise = self._method == "auto" and blocks.mass.shape[0] <= _FACTORISED[self._space.dimension]
        return _OrFactors(inverse, lambda: self._give_up(blocks, shift)) if may_factorise else inverse

    def _give_up(self, blocks: FreeBlocks, shift: complex) -> Inverse:
        self._has_stalled = True
        return blocks.factors(shift)

    def _hierarchy_for(self, blocks: FreeBlocks, size: float) -> Hierarchy:
        """Return one for a shift of this size, or for the least at which the reaction leaves the matrix definite."""
        shift = max(size, 1.5 * blocks.growth)
        diagonal = abs(shift * blocks.mass.diagonal() - blocks.jacobian.diagonal())
        if self._hierarchy is not None:
            ratios = np.append(diagonal / self._hierarchy[2], shift / self._hierarchy[1])
            if ratios.min() >= 1 / _REUSE and ratios.max() <= _REUSE:
                return self._hierarchy[0]
        self._hierarchy = None
        lifting = self._lifting(blocks.unknowns) if self._space.degree > 1 else None
        self._hierarchy = Hierarchy(blocks.shifted(shift), lifting), shift, diagonal
        return self._hierarchy[0]

    def _lifting(self, free: Array) -> sparse.csr_array:
        """Return the interpolation of all fields from their free vertices."""
        rows = self._from_vertices[free]
        is_vertex = np.diff(rows.indptr) == 1
        return rows[:, rows.indices[rows.indptr[:-1][is_vertex]]]

    @cached_property
    def _from_vertices(self) -> sparse.csr_array:
        return sparse.block_diag([self._space.from_vertices()] * len(self._layout.blocks), format="csr")


class _OrFactors:
    """An iteration, and then the factors if it stalls."""

    def __init__(self, inverse: Inverse, factorise: Callable[[], Inverse]) -> None:
        self._inverse = inverse
        self._factorise = factorise

    def solve(self, right: Array) -> Array:
        try:
            return self._inverse.solve(right)
        except Stalled:
            self._inverse = self._factorise()
        return self._inverse.solve(right)

    def solve_transposed(self, right: Array) -> Array:
        try:
            return self._inverse.solve_transposed(right)
        except Stalled:
            self._inverse = self._factorise()
        return self._inverse.solve_transposed(right)
