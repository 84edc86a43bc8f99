"""Solving (λ M − J) x = b for several λ, where M and J are sparse with a dense border."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from femctrl.base.arrays import Array


class SparseMatrices(NamedTuple):
    """J has the blocks [[jacobian, columns.T], [rows, corner]].

    The border's first unknowns are the scalars of y, of which the first ``states`` have mass. The others are integrals,
    which only link parts of y. ``order`` arranges the sparse rows so that no diagonal entry is zero.
    """

    mass: Any
    jacobian: Any
    columns: Array
    rows: Array
    corner: Array
    scalars: int
    states: int
    order: Array

    def mass_times(self, x: Array) -> Array:
        """For a vector, or for several as columns."""
        size = len(self.order)
        return np.concatenate([self.mass @ x[:size], x[size : size + self.states], 0 * x[size + self.states :]])

    def jacobian_times(self, x: Array) -> Array:
        size, own = len(self.order), self.scalars
        loads = self.rows[own:] @ x[:size] + self.corner[own:, :own] @ x[size:]
        border = np.concatenate([x[size:], np.linalg.solve(-self.corner[own:, own:], loads)])
        of_scalars = self.rows[:own] @ x[:size] + self.corner[:own] @ border
        return np.concatenate([self.jacobian @ x[:size] + self.columns.T @ border, of_scalars])


class _Factors:
    """For one λ. SuperLU factorises the sparse block, and the border is eliminated through its Schur complement."""

    def __init__(self, matrices: SparseMatrices, shift: complex) -> None:
        self._is_real, self._matrices = not shift.imag, matrices
        factor = shift.real if self._is_real else shift
        shifted = (factor * matrices.mass - matrices.jacobian).tocsr()[matrices.order]
        # Rows of like size let the pivots stay on the diagonal, which keeps the fill of a symmetric ordering.
        self._scales = 1 / np.maximum.reduceat(np.append(abs(shifted.data), 0) + 1e-300, shifted.indptr[:-1])
        shifted.data *= self._scales.repeat(np.diff(shifted.indptr))
        self._lu = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, options={"SymmetricMode": True})
        self._responses = np.array([self._sparse(each) if each.any() else each for each in matrices.columns])
        masses = np.diag(np.arange(len(matrices.corner)) < matrices.states)
        self._inverse = np.linalg.inv(factor * masses - matrices.corner - matrices.rows @ self._responses.T)

    def _sparse(self, right: Array) -> Array:
        return self._lu.solve(right[self._matrices.order] * self._scales)

    def solve(self, right: Array) -> Array:
        matrices, size = self._matrices, len(self._scales)
        right = right.real if self._is_real else right
        x = self._sparse(right[:size])
        loads = matrices.rows @ x
        loads[: matrices.scalars] += right[size:]
        border = self._inverse @ loads
        return np.concatenate([x + border @ self._responses, border[: matrices.scalars]])


class SparseSolver:
    """A real shift takes a real right-hand side. Where a matrix is singular, every solution is NaN."""

    def __init__(self, matrices: SparseMatrices, shifts: Array) -> None:
        self._matrices = matrices
        try:
            self._factors = [_Factors(matrices, complex(shift)) for shift in shifts]
        except (RuntimeError, np.linalg.LinAlgError):
            self._factors = []

    def solve(self, right: Array) -> Array:
        if not self._factors:
            return np.nan * right
        return np.array([factors.solve(row) for factors, row in zip(self._factors, right, strict=False)], complex)

    def mass_times(self, x: Array) -> Array:
        return self._matrices.mass_times(x)
