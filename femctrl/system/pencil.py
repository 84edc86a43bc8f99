"""The matrices M and J of a system as sparse blocks with a dense border, and solving (λ M − J) x = b with them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from femctrl.base.arrays import Array

#: The relative change of a diagonal that lets a singular block be eliminated, where its border makes it regular
NUDGE = 1e-12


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

    @property
    def size(self) -> int:
        return len(self.order) + self.scalars

    @property
    def corner_mass(self) -> Array:
        """The block of M beside ``corner``."""
        return np.diag(1.0 * (np.arange(len(self.corner)) < self.states))

    def mass_times(self, x: Array) -> Array:
        """Return M x, for a vector or for several as columns."""
        inner = len(self.order)
        moving = inner + self.states
        return np.concatenate([self.mass @ x[:inner], x[inner:moving], 0 * x[moving:]])

    def transposed(self) -> "Pencil":
        """Return that of the adjoint system."""
        blocks = self.mass.T.tocsr(), self.jacobian.T.tocsr()
        return Pencil(*blocks, self.rows, self.columns, self.corner.T, self.scalars, self.states, self.order.argsort())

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


def _sparse_lu(matrix: sparse.csc_array) -> SuperLU:
    """SuperLU reports a lack of memory in several ways, one of which looks like a singular matrix."""
    try:
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, options={"SymmetricMode": True})
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise
        raise MemoryError(str(error)) from None


class Factors:
    """For one λ. SuperLU factorises the sparse block, and the border is eliminated through its Schur complement.

    ``responses`` has a row for each unknown of the border: what it makes the sparse part do.
    """

    def __init__(self, pencil: Pencil, shift: complex) -> None:
        self._pencil = pencil
        self._is_real = not shift.imag
        factor = shift.real if self._is_real else shift
        shifted = (factor * pencil.mass - pencil.jacobian).tocsr()[pencil.order]
        # Rows of like size let the pivots stay on the diagonal, which keeps the fill of a symmetric ordering.
        self._scales = 1 / np.maximum.reduceat(np.append(abs(shifted.data), 0) + 1e-300, shifted.indptr[:-1])
        shifted.data *= self._scales.repeat(np.diff(shifted.indptr))
        self._lu = _sparse_lu(shifted.tocsc())
        self.responses = np.array([self._sparse(each) if each.any() else each for each in pencil.columns])
        self._inverse = np.linalg.inv(factor * pencil.corner_mass - pencil.corner - pencil.rows @ self.responses.T)

    def _sparse(self, right: Array) -> Array:
        return self._lu.solve(right[self._pencil.order] * self._scales)

    def solve(self, right: Array) -> Array:
        """Return (λ M − J)⁻¹ right. A real shift takes a real right-hand side."""
        pencil = self._pencil
        inner = len(self._scales)
        right = right.real if self._is_real else right
        x = self._sparse(right[:inner])
        loads = pencil.rows @ x
        loads[: pencil.scalars] += right[inner:]
        border = self._inverse @ loads
        return np.concatenate([x + border @ self.responses, border[: pencil.scalars]])

    def solve_transposed(self, right: Array) -> Array:
        """Return (λ M − J)⁻ᵀ right."""
        pencil = self._pencil
        inner = len(self._scales)
        right = right.real if self._is_real else right
        loads = self.responses @ right[:inner]
        loads[: pencil.scalars] += right[inner:]
        border = loads @ self._inverse
        permuted = self._lu.solve(right[:inner] + border @ pencil.rows, "T") * self._scales
        x = np.empty_like(permuted)
        x[pencil.order] = permuted
        return np.concatenate([x, border[: pencil.scalars]])


class SparseSolver:
    """The factors for several shifts, as the integrator needs them. Where a matrix is singular, solutions are NaN."""

    def __init__(self, pencil: Pencil, shifts: Array) -> None:
        self._pencil = pencil
        try:
            self._factors = [Factors(pencil, complex(shift)) for shift in shifts]
        except (RuntimeError, np.linalg.LinAlgError):
            self._factors = []

    def solve(self, right: Array) -> Array:
        if not self._factors:
            return np.nan * right
        return np.array([factors.solve(row) for factors, row in zip(self._factors, right, strict=False)], complex)

    def mass_times(self, x: Array) -> Array:
        return self._pencil.mass_times(x)
