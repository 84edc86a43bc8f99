"""The matrices M and J of a system as sparse blocks with a dense border, and solving (λ M − J) x = b with them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from femctrl.base.types import TINY, Array
from femctrl.system.bordered import Border, Bordered

#: The relative change of a diagonal that lets a singular block be eliminated, where its border makes it regular
NUDGE = 1e-12
#: The relative accuracy of an iterative solve: for Newton's method, and where nothing corrects it
ROUGH, EXACT = 2e-3, 1e-10
_DENSE = 60  # LAPACK is faster while the rows are fewer than so many times the root of the entries in each


#: A small one may be dense
Matrix: TypeAlias = Any


class Inverse(Protocol):
    def solve(self, right: Array) -> Array: ...

    def solve_transposed(self, right: Array) -> Array: ...


def with_rows_scaled(matrix: Matrix, factors: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * factors[:, None]
    entries = matrix.data * factors.repeat(np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def is_small(matrix: sparse.csr_array) -> bool:
    """Whether dense factors are the faster ones."""
    return bool(matrix.shape[0] ** 3 <= _DENSE**2 * matrix.nnz)


def count_of_entries(matrix: Matrix) -> int:
    return int(matrix.count_nonzero() if sparse.issparse(matrix) else np.count_nonzero(matrix))


def factorised(matrix: Matrix, order: Array | None = None) -> Inverse:
    """Raises ``LinAlgError`` if it is singular. ``order`` arranges its rows so that no diagonal entry is zero."""
    if not sparse.issparse(matrix):
        return DenseFactors(matrix)
    return DenseFactors(matrix.toarray()) if is_small(matrix) else SparseFactors(matrix, order)


class DenseFactors:
    def __init__(self, matrix: Array) -> None:
        factorise, self._solve = get_lapack_funcs(("getrf", "getrs"), [matrix])
        self._scales = 1 / (abs(matrix).max(axis=1) + TINY)
        *self._factors, failure = factorise(np.multiply(matrix, self._scales[:, None], order="F"), overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("the matrix is singular")

    def solve(self, right: Array) -> Array:
        return self._solve(*self._factors, right * self._scales)[0]

    def solve_transposed(self, right: Array) -> Array:
        return self._solve(*self._factors, right, trans=1)[0] * self._scales


class SparseFactors:
    """SuperLU's factors of the transpose, with which it solves up to twice as fast. Its supernodes are not relaxed,
    since the zeros that this stores make it up to three times slower.
    """

    def __init__(self, matrix: sparse.csr_array, order: Array | None) -> None:
        self._order = slice(None) if order is None else order
        arranged = matrix if order is None else matrix[order]
        # Rows and columns of like size let the pivots stay on the diagonal, which keeps the fill of a symmetric
        # ordering.
        self._of_rows = 1 / np.maximum.reduceat(np.append(abs(arranged.data), 0) + TINY, arranged.indptr[:-1])
        turned = with_rows_scaled(arranged, self._of_rows).T
        largest = np.full(len(self._of_rows), TINY)
        np.maximum.at(largest, turned.indices, abs(turned.data))
        self._of_columns = 1 / largest
        turned.data *= self._of_columns[turned.indices]
        turned = turned if turned.has_canonical_format else turned.copy()  # SuperLU would sort shared indices in place
        symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-6, "options": {"SymmetricMode": True}}
        try:
            self._lu = splu(turned, relax=1, panel_size=8, **({} if _meets_zero_pivots(turned) else symmetric))
        except (RuntimeError, SystemError) as error:  # SuperLU reports a lack of memory in several ways
            raise (np.linalg.LinAlgError if "singular" in str(error) else MemoryError)(str(error)) from None

    def solve(self, right: Array) -> Array:
        return self._lu.solve(right[self._order] * self._of_rows, "T") * self._of_columns

    def solve_transposed(self, right: Array) -> Array:
        arranged = self._lu.solve(right * self._of_columns) * self._of_rows
        x = np.empty_like(arranged)
        x[self._order] = arranged
        return x


def _meets_zero_pivots(matrix: sparse.csc_array) -> bool:
    """Return whether a symmetric ordering would come to the zeros on the diagonal before they are filled in.

    It begins with the shortest columns, as those of a discontinuous pressure are. Pivots off the diagonal then ruin it.
    """
    is_zero = matrix.diagonal() == 0
    if is_zero.all() or not is_zero.any():
        return bool(is_zero.any())
    lengths = np.diff(matrix.indptr)
    return bool(np.median(lengths[is_zero]) < np.median(lengths[~is_zero]))


def leading_block(matrix: sparse.csr_array, size: int) -> sparse.csr_array:
    """Return the first rows and columns of a matrix that has no other entries, without a copy."""
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr[: size + 1]), (size, size))


class Inverter(Protocol):
    def __call__(self, pencil: "Pencil", shift: complex, accuracy: float) -> Inverse:
        """Return the inverse of the sparse block of λ M − J. An iteration stops at this relative accuracy.

        It raises ``LinAlgError``, at once or in a solve, if it has no answer.
        """


def by_factors(pencil: "Pencil", shift: complex, accuracy: float) -> Inverse:
    return factorised((shift * pencil.mass - pencil.jacobian).tocsr(), pencil.order)


class Pencil(NamedTuple):
    """J has the blocks [[jacobian, columns.T], [rows, corner]].

    The border's first unknowns are the ``scalars`` of y, of which the first ``states`` have mass. The others are
    integrals, which only link parts of y. ``order`` arranges the sparse rows so that no diagonal entry is zero.
    """

    mass: sparse.csr_array
    jacobian: sparse.csr_array
    columns: Array
    rows: Array
    corner: Array
    scalars: int
    states: int
    order: Array
    invert: Inverter = by_factors
    #: The border's unknowns that only fix the level of a field, and so belong to the fields' own equations
    levels: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return len(self.order) + self.scalars

    @property
    def corner_mass(self) -> Array:
        """The block of M beside ``corner``."""
        return np.diag(1.0 * (np.arange(len(self.corner)) < self.states))

    def is_same(self, other: "Pencil") -> bool:
        """Return whether both have the very same sparse blocks, and equal borders."""
        has_blocks = self.mass is other.mass and self.jacobian is other.jacobian
        return has_blocks and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in self._fields[2:7]
        )

    def border(self, size: int) -> Border | None:
        """Return the border for vectors of this size. Any entries beyond its scalars are inputs that are held."""
        inner = len(self.order)
        columns, rows = (np.pad(each, ((0, 0), (0, size - inner))) for each in (self.columns, self.rows))
        return (
            Border(inner, self.scalars, columns, rows, self.corner, self.corner_mass.diagonal()) if len(rows) else None
        )

    def block_inverse(self, shift: complex, accuracy: float = EXACT) -> Inverse:
        """Return the inverse of the sparse block of λ M − J. The border may make a singular one regular."""
        factor = shift if shift.imag else shift.real
        try:
            return self.invert(self, factor, accuracy)
        except np.linalg.LinAlgError:
            if not (self.columns.any() and self.rows.any()):
                raise
            nudged = self.jacobian + sparse.diags_array(NUDGE * self.jacobian.diagonal())
            return by_factors(self._replace(jacobian=nudged), factor, accuracy)

    def mass_times(self, x: Array) -> Array:
        """Return M x, for a vector or for several as columns."""
        inner = len(self.order)
        moving = inner + self.states
        return np.concatenate([self.mass @ x[:inner], x[inner:moving], 0 * x[moving:]])

    def opened(self, places: Array) -> "Pencil":
        """Return it with −y = 0 as the equation of each of these scalars."""
        numbers = places - len(self.order)
        rows = self.rows.copy()
        corner = self.corner.copy()
        rows[numbers] = corner[numbers] = 0
        corner[numbers, numbers] = -1
        return self._replace(rows=rows, corner=corner)

    def transposed(self) -> "Pencil":
        """Return that of the adjoint system, for its products."""
        blocks = self.mass.T, self.jacobian.T
        return Pencil(*blocks, self.rows, self.columns, self.corner.T, self.scalars, self.states, self.order)

    def jacobian_times(self, x: Array) -> Array:
        """Return J x, for a vector or for several as columns."""
        inner = len(self.order)
        own = self.scalars
        loads = self.rows[own:] @ x[:inner] + self.corner[own:, :own] @ x[inner:]
        integrals = np.linalg.solve(-self.corner[own:, own:], loads)
        border = np.concatenate([x[inner:], integrals])
        of_fields = self.jacobian @ x[:inner] + self.columns.T @ border
        of_scalars = self.rows[:own] @ x[:inner] + self.corner[:own] @ border
        return np.concatenate([of_fields, of_scalars])

    def term_sizes(self, sizes: Array, rate: float) -> Array:
        """Return a bound on (|J| + rate |M|) sizes."""
        own = self.scalars
        corner = abs(self.corner)
        corner[own:, own:] -= 2 * np.eye(len(corner) - own)  # an integral's own −1 stays
        blocks = abs(self.mass), abs(self.jacobian), abs(self.columns), abs(self.rows), corner
        unsigned = Pencil(*blocks, own, self.states, self.order)
        return unsigned.jacobian_times(sizes) + rate * unsigned.mass_times(sizes)

    def dense(self) -> tuple[Array, Array]:
        """Return M and J in full."""
        unit = np.eye(self.size)
        return self.mass_times(unit), self.jacobian_times(unit)


class _SparseBlock(NamedTuple):
    """``solvers`` has one for each shift, or none if a block is singular. Where there is no solution, it is NaN."""

    pencil: Pencil
    shifts: Array
    solvers: Sequence[Callable[[Array], Array]]
    is_compiled: bool = False

    def solve(self, right: Array) -> Array:
        inner = len(self.pencil.order)
        x = right.astype(complex)
        try:
            for solve, shift, row in zip(self.solvers, self.shifts, x, strict=False):
                row[:inner] = solve(row[:inner] if shift.imag else row[:inner].real)
        except np.linalg.LinAlgError:
            return np.nan * x
        return x if self.solvers else np.nan * x

    def mass_times(self, x: Array) -> Array:
        return self.pencil.mass_times(x)


def sparse_factors(pencil: Pencil, shifts: Array, size: int) -> Bordered:
    """Return the factors for several shifts and for vectors of this size, as the integrator needs them."""
    try:
        solvers = [pencil.block_inverse(complex(shift), ROUGH).solve for shift in shifts]
    except np.linalg.LinAlgError:
        solvers = []
    return Bordered.of(_SparseBlock(pencil, shifts, solvers), pencil.border(size), shifts)


class Factors:
    """Those of λ M − J for one λ, and of its transpose. They raise ``LinAlgError`` where there is no solution."""

    def __init__(self, pencil: Pencil, shift: complex, accuracy: float = EXACT) -> None:
        self._pencil = pencil
        self._shifts = np.array([shift], complex)
        self._inverse = pencil.block_inverse(shift, accuracy)

    def _bordered(self, pencil: Pencil, solve: Callable[[Array], Array]) -> Bordered:
        return Bordered.of(_SparseBlock(pencil, self._shifts, [solve]), pencil.border(pencil.size), self._shifts)

    @cached_property
    def _forward(self) -> Bordered:
        return self._bordered(self._pencil, self._inverse.solve)

    @cached_property
    def _backward(self) -> Bordered:
        pencil = self._pencil
        turned = pencil._replace(columns=pencil.rows, rows=pencil.columns, corner=pencil.corner.T)
        return self._bordered(turned, self._inverse.solve_transposed)

    def _solved(self, factors: Bordered, right: Array) -> Array:
        x = factors.solve(right[None])[0]
        if np.isnan(x).any():
            raise np.linalg.LinAlgError("the matrix is singular")
        return x if self._shifts.imag.any() else x.real

    def solve(self, right: Array) -> Array:
        """Return (λ M − J)⁻¹ right. A real shift takes a real right-hand side."""
        return self._solved(self._forward, right)

    def solve_transposed(self, right: Array) -> Array:
        """Return (λ M − J)⁻ᵀ right."""
        return self._solved(self._backward, right)
