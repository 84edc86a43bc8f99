"""Iterative solvers for large meshes: multigrid, and its use on blocks of fields."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.layout import MeshLayout
from femctrl.base.types import Array
from femctrl.system.pencil import Inverse, Matrix, Pencil, count_of_entries, factorised, is_small, with_rows_scaled

_KEPT = 1_000_000  # entries of the matrices whose factors are kept, since samples and trials repeat their shifts
_MOST_KEPT = 8
_COARSEST = 1500  # unknowns, which are solved for directly
_RESTART = 40
_MOST_RESTARTS = 4
_LEAST_GAIN = 10.0  # of a whole round between two restarts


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


def by_parts(solve: Callable[[Array], Array], right: Array) -> Array:
    """Apply a real operator to a vector that may be complex."""
    return solve(right.real) + 1j * solve(right.imag) if np.iscomplexobj(right) else solve(right)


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


class Stalled(np.linalg.LinAlgError):
    """The iteration has not converged."""


def _compact(matrix: sparse.sparray) -> sparse.csr_array:
    """Return it with the narrow indices that pyamg's kernels take."""
    matrix = sparse.csr_array(matrix)
    indices = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, *indices), matrix.shape)


class Hierarchy:
    """The coarse levels of a real matrix. ``lifting`` interpolates from the vertices, if it has more unknowns."""

    def __init__(self, matrix: sparse.csr_array, lifting: sparse.csr_array | None) -> None:
        import pyamg  # slow to import

        self._sweep = pyamg.amg_core.gauss_seidel
        self._transfers = []
        lifting = lifting if lifting is not None and lifting.shape[1] else None
        if lifting is not None:
            self._transfers.append((lifting, lifting.T.tocsr()))
            matrix = self._transfers[0][1] @ (_compact(matrix) @ lifting)
        # Local weights need no spectral radius, which would take a random vector and longer than all else.
        levels = pyamg.smoothed_aggregation_solver(
            _compact(matrix),
            smooth=("jacobi", {"weighting": "local", "omega": 1.7}),
            improve_candidates=None,
            max_coarse=_COARSEST,
        ).levels
        self._transfers += [(level.P.tocsr(), level.R.tocsr()) for level in levels[:-1]]
        self._matrices = [_compact(level.A) for level in levels[lifting is None : -1]]
        self._coarsest = factorised(_compact(levels[-1].A))

    def cycle(self, matrix: sparse.csr_array, right: Array, depth: int = 0) -> Array:
        """Return an approximate solution. On the finest level, the matrix may be any that is like its own."""
        if not self._transfers:
            return by_parts(self._coarsest.solve, right)
        lifting, restriction = self._transfers[depth]
        right = np.ascontiguousarray(right)
        x = np.zeros_like(right)
        self._sweep(matrix.indptr, matrix.indices, matrix.data, x, right, 0, len(x), 1)
        x += by_parts(lambda left: lifting @ self._below(depth, restriction @ left), right - matrix @ x)
        self._sweep(matrix.indptr, matrix.indices, matrix.data, x, right, len(x) - 1, -1, -1)
        return x

    def _below(self, depth: int, right: Array) -> Array:
        if depth == len(self._matrices):
            return self._coarsest.solve(right)
        return self.cycle(self._matrices[depth], right, depth + 1)


class Iteration:
    """The inverse of a matrix, to a relative ``accuracy`` in the residual over the diagonal's root."""

    def __init__(self, matrix: sparse.csr_array, hierarchy: Hierarchy, accuracy: float) -> None:
        self._matrix = _compact(matrix)
        self._hierarchy = hierarchy
        self._accuracy = accuracy
        self._sizes = np.sqrt(abs(matrix.diagonal()))

    def solve(self, right: Array) -> Array:
        return self._solved(self._matrix, right)

    def solve_transposed(self, right: Array) -> Array:
        return self._solved(self._transposed, right)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return _compact(self._matrix.T)

    def _solved(self, matrix: sparse.csr_array, right: Array) -> Array:
        sizes = self._sizes
        scale = abs(right / sizes).max()
        if not 0 < scale < np.inf:
            return scale * right

        def step(direction: Array) -> tuple[Array, Array]:
            change = self._hierarchy.cycle(matrix, sizes * direction)
            return change, matrix @ change / sizes

        residual = right / sizes / scale
        goal = self._accuracy * np.linalg.norm(residual)
        x = np.zeros_like(right)
        for _ in range(_MOST_RESTARTS):
            change, left = _gmres(step, residual, goal)
            x += change
            if left <= goal:
                return scale * x
            if not left < np.linalg.norm(residual) / _LEAST_GAIN:
                break
            residual = (right / scale - matrix @ x) / sizes
        raise Stalled("the iteration does not converge")


def _gmres(step: Callable[[Array], tuple[Array, Array]], residual: Array, goal: float) -> tuple[Array, float]:
    """Return a correction and the size of the residual after it. ``step`` gives a direction's change and its image."""
    size = np.linalg.norm(residual)
    basis = [residual / size]
    changes = []
    hessenberg = np.zeros((_RESTART + 1, _RESTART), residual.dtype)
    for k in range(_RESTART):
        change, image = step(basis[k])
        changes.append(change)
        for j, each in enumerate(basis):
            hessenberg[j, k] = np.vdot(each, image)
            image -= hessenberg[j, k] * each
        hessenberg[k + 1, k] = np.linalg.norm(image)
        if not np.isfinite(hessenberg[:, k]).all():
            raise Stalled("the iteration has broken down")
        small = hessenberg[: k + 2, : k + 1]
        wanted = size * np.eye(k + 2)[0]
        weights = np.linalg.lstsq(small, wanted)[0]
        if (left := float(np.linalg.norm(small @ weights - wanted))) <= goal:
            break
        basis.append(image / hessenberg[k + 1, k])
    return weights @ np.array(changes), left
