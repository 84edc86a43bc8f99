"""The matrices λ M − J of all stages, as one banded factorisation with the Dirichlet rows set aside."""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from femctrl.functions import Array


@cache
def _rows(p: int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Where the first and the last row of a matrix lie in its band."""
    k = np.arange(p + 1)
    return (k, p - k), (k - p - 1, 2 * p - k)


class Factors:
    """Solves for the interior. ``row`` and ``column`` are the actuator's, on its element's nodes."""

    def __init__(self, mass: Array, jacobian: Array, shifts: Array, end: int) -> None:
        self.dofs, p = len(mass), mass.shape[1] // 2
        self._p, self._end = p, end
        self.near = slice(0, p + 1) if end == 0 else slice(-p - 1, None)
        work = np.zeros((len(shifts), self.dofs, 3 * p + 1), dtype=complex)
        band = work[:, :, p:]
        np.multiply(shifts[:, None, None], mass, out=band)
        band.real -= jacobian
        first, last = _rows(p)
        self.row = band[(slice(None), *(first, last)[end])]
        self.column = (band[:, 0, p:] if end == 0 else band[:, -1, : p + 1]).copy()
        band[:, first[0], first[1]] = band[:, last[0], last[1]] = band[:, 0] = band[:, -1] = 0
        band[:, 0, p] = band[:, -1, p] = 1
        self._lu, self._pivots, _ = lapack.zgbtrf(work.reshape(-1, 3 * p + 1).T, p, p, overwrite_ab=True)

    def solve(self, right: Array) -> Array:
        """Solve the first ``len(right)`` systems in place, with zero at both ends."""
        right[:, 0] = right[:, -1] = 0
        n = right.size
        solved = lapack.zgbtrs(self._lu[:, :n], self._p, self._p, right.ravel(), self._pivots[:n], overwrite_b=True)
        return solved[0].reshape(right.shape)

    def lift(self) -> Array:
        """Each system's response to a unit change at the actuator."""
        right = np.zeros((len(self.row), self.dofs), dtype=complex)
        right[:, self.near] = -self.column
        response = self.solve(right)
        response[:, self._end] = 1
        return response

    def reaction(self, change: Array) -> Array:
        """By how much a change in each system lowers the residual of the actuator's row."""
        return (self.row[: len(change)] * change[:, self.near]).sum(axis=1)
