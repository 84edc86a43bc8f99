"""Factors of a sparse matrix: by SuperLU, or by LAPACK where it is so small that this is faster."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from femctrl.base.arrays import Array

#: The relative change of a diagonal that lets a singular block be eliminated, where its border makes it regular
NUDGE = 1e-12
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
        self._scales = 1 / (abs(matrix).max(axis=1) + 1e-300)
        *self._factors, failure = factorise(np.multiply(matrix, self._scales[:, None], order="F"), overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("the matrix is singular")

    def solve(self, right: Array) -> Array:
        return self._solve(*self._factors, right * self._scales)[0]

    def solve_transposed(self, right: Array) -> Array:
        return self._solve(*self._factors, right, trans=1)[0] * self._scales


class SparseFactors:
    def __init__(self, matrix: sparse.csr_array, order: Array | None) -> None:
        self._order = slice(None) if order is None else order
        arranged = matrix if order is None else matrix[order]
        # Rows of like size let the pivots stay on the diagonal, which keeps the fill of a symmetric ordering.
        self._scales = 1 / np.maximum.reduceat(np.append(abs(arranged.data), 0) + 1e-300, arranged.indptr[:-1])
        scaled = with_rows_scaled(arranged, self._scales).tocsc()
        try:
            if _meets_zero_pivots(scaled):
                self._lu = splu(scaled, "COLAMD")
            else:
                self._lu = splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-6, options={"SymmetricMode": True})
        except (RuntimeError, SystemError) as error:  # SuperLU reports a lack of memory in several ways
            raise (np.linalg.LinAlgError if "singular" in str(error) else MemoryError)(str(error)) from None

    def solve(self, right: Array) -> Array:
        return self._lu.solve(right[self._order] * self._scales)

    def solve_transposed(self, right: Array) -> Array:
        arranged = self._lu.solve(right, "T") * self._scales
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
