"""Solving (λ M − J) x = b for several λ. M and J are bands, with entry (i, j) at [j, p + i − j].

LAPACK does it, as one long band, so the corners outside each matrix must be zero. Numba cannot call LAPACK's
banded routines through SciPy's wrappers, and they spend most of their time on a BLAS call for every column. So
the compiled kernels get the same elimination, with the same pivots, as loops.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from femctrl.base.compiler import COMPILER
from femctrl.base.kernels import kernel, kernel_on
from femctrl.base.types import Array

_index: Any = np.uintp  # Numba tests every signed index for whether it counts from the end
_ZERO = _index(0)
_ONE = _index(1)


def require_success(routine: str, info: int) -> None:
    """Raise if a LAPACK routine has reported a failure."""
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's {routine} failed with info = {info}")


class LapackBand(NamedTuple):
    mass: Array
    lu: Array
    pivots: Array

    @property
    def is_compiled(self) -> bool:
        return False

    @classmethod
    def of(cls, mass: Array, jacobian: Array, shifts: Array) -> "LapackBand":
        p = mass.shape[1] // 2
        work = np.zeros((len(shifts), len(mass), 3 * p + 1), dtype=complex)
        band = work[:, :, p:]
        np.multiply(shifts[:, None, None], mass, out=band)
        band.real -= jacobian
        lu, pivots, info = lapack.zgbtrf(work.reshape(-1, 3 * p + 1).T, p, p, overwrite_ab=True)
        require_success("zgbtrf", min(info, 0))
        if info:  # a pivot is zero: every solution is NaN, so that the step fails and a shorter one is tried
            lu[:] = np.nan
        return cls(mass, lu, pivots)

    def solve(self, right: Array) -> Array:
        """Solve the first ``len(right)`` systems in place."""
        n = right.size
        p = len(self.lu) // 3
        solved, info = lapack.zgbtrs(self.lu[:, :n], p, p, right.ravel(), self.pivots[:n], overwrite_b=True)
        require_success("zgbtrs", info)
        return solved.reshape(right.shape)

    def mass_times(self, x: Array) -> Array:
        size, width = self.mass.shape
        return blas.dgbmv(max(size, width), size, width // 2, width // 2, 1.0, self.mass.T, x)[:size]


class LoopBand(NamedTuple):
    """Entry (i, j) of a factor is at [j, 2p + i − j], and the diagonal is stored as its reciprocal.

    ``plan`` holds for each column its pivot's offset, and how far its entries reach down and up.
    """

    mass: Array
    lu: Array
    plan: Array

    @property
    def is_compiled(self) -> bool:
        return True

    @classmethod
    def of(cls, mass: Array, jacobian: Array, shifts: Array) -> "LoopBand":
        return cls(mass, *_eliminated(mass, jacobian, shifts))

    @kernel_on(1)
    def solve(self, right: Array) -> Array:
        n = _index(right.shape[1])
        d = _index(2 * (self.lu.shape[2] // 3))
        lu = self.lu
        plan = self.plan
        for j in range(n):
            for system in range(len(right)):  # in turns, so that none waits for its own last result
                pivot = j + plan[system, j, 0]
                value = right[system, pivot]
                right[system, pivot] = right[system, j]
                right[system, j] = value
                for i in range(_ONE, plan[system, j, 1] + _ONE):
                    right[system, j + i] -= lu[system, j, d + i] * value
        for done in range(n):
            j = n - _ONE - done
            for system in range(len(right)):
                right[system, j] = value = right[system, j] * lu[system, j, d]
                for i in range(_ONE, plan[system, j, 2] + _ONE):
                    right[system, j - i] -= lu[system, j, d - i] * value
        return right

    @kernel_on(1)
    def mass_times(self, x: Array) -> Array:
        product = np.empty(len(x))
        n = _index(len(x))
        p = _index(self.mass.shape[1] // 2)
        for j in range(n):
            total = 0.0
            for i in range(max(j, p) - p, min(j + p + _ONE, n)):
                total += self.mass[i, p + j - i] * x[i]
            product[j] = total
        return product


Band = LapackBand | LoopBand


def factorised(mass: Array, jacobian: Array, shifts: Array) -> Band:
    return (LoopBand if COMPILER.is_on else LapackBand).of(mass, jacobian, shifts)


@kernel
def _eliminated(mass: Array, jacobian: Array, shifts: Array) -> tuple[Array, Array]:
    n = _index(len(mass))
    p = _index(mass.shape[1] // 2)
    lu = np.zeros((len(shifts), n, 3 * p + 1), np.complex128)
    plan = np.zeros((len(shifts), n, 3), np.uint16)
    for system in range(len(shifts)):
        a = lu[system]
        shift = shifts[system]
        d = p + p
        for j in range(n):
            for k in range(d + _ONE):
                a[j, p + k] = complex(shift.real * mass[j, k] - jacobian[j, k], shift.imag * mass[j, k])
        right = _ZERO  # the last column that the rows so far reach
        for j in range(n):
            pivot = _ZERO
            down = _ZERO
            size = 0.0
            for k in range(p + _ONE):
                entry = abs(a[j, d + k].real) + abs(a[j, d + k].imag)
                if entry != 0:
                    down = k
                if entry > size:
                    pivot = k
                    size = entry
            right = max(right, min(j + p + pivot, n - _ONE))
            if pivot:
                for k in range(right - j + _ONE):
                    a[j + k, d - k], a[j + k, d - k + pivot] = a[j + k, d - k + pivot], a[j + k, d - k]
            real = a[j, d].real / size
            imag = a[j, d].imag / size
            norm = (real * real + imag * imag) * size
            a[j, d] = inverse = complex(real / norm, -imag / norm)
            for i in range(_ONE, down + _ONE):
                a[j, d + i] *= inverse
            for k in range(_ONE, right - j + _ONE):
                top = a[j + k, d - k]
                if top != 0:
                    plan[system, j + k, 2] = max(plan[system, j + k, 2], k)
                    for i in range(_ONE, down + _ONE):
                        a[j + k, d - k + i] -= a[j, d + i] * top
            plan[system, j, 0], plan[system, j, 1] = pivot, down
    return lu, plan
