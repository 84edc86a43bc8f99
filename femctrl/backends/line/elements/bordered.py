"""Solving (λ M − J) x = b for several λ, where M and J are a band with a narrow border."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.backends.line.elements import elimination
from femctrl.base.arrays import Array
from femctrl.base.kernels import compiled_as, kernel_on
from femctrl.system.direct import NUDGE
from femctrl.system.pencil import Pencil


class Border(NamedTuple):
    """Further unknowns s, and an equation for each. J has the blocks [[band, columns.T], [rows, corner]].

    The first of them are the entries of x from ``first`` on, for which the band holds an identity. The others only
    link parts of x, and have no right-hand side. ``mass`` is the corner's diagonal in M.
    """

    first: int
    own: int
    columns: Array
    rows: Array
    corner: Array
    mass: Array


class Matrices(NamedTuple):
    """A band holds entry (i, j) at [j, half-width + i − j]."""

    mass: Array
    jacobian: Array
    border: Border | None


class BorderedBand(NamedTuple):
    """The band is factorised, and the border eliminated through its Schur complement, in linear time.

    The band's solution times ``readers`` gives the loads on the border, and each system's ``responses`` answer them.
    """

    band: elimination.Band
    first: int
    masses: Array  # of the border's own unknowns
    readers: Array
    responses: Array

    @property
    def is_compiled(self) -> bool:
        return self.band.is_compiled

    @classmethod
    def of(cls, matrices: Matrices, shifts: Array) -> "BorderedBand":
        band = elimination.factorised(matrices.mass, matrices.jacobian, shifts)
        border = matrices.border
        if border is None:
            return cls(band, 0, *_NO_BORDER)
        readers, responses = _eliminated(band, border, shifts)
        if responses.size and np.isnan(responses[0, -1, 0]):  # the band alone may be singular
            jacobian = matrices.jacobian.copy()
            jacobian[:, jacobian.shape[1] // 2] *= 1 + NUDGE
            band = elimination.factorised(matrices.mass, jacobian, shifts)
            readers, responses = _eliminated(band, border, shifts)
        return cls(band, border.first, border.mass[: border.own], readers, responses)

    @kernel_on(1)
    def solve(self, right: Array) -> Array:
        """The first ``len(right)`` systems."""
        x = self.band.solve(right)
        if len(self.readers):
            loads = x.dot(self.readers)
            x[:, self.first : self.first + len(self.masses)] = 0
            for k in range(len(x)):
                row = x[k]
                row += loads[k].dot(self.responses[k])
        return x

    @kernel_on(1)
    def mass_times(self, x: Array) -> Array:
        product = self.band.mass_times(x)
        for k in range(len(self.masses)):
            product[self.first + k] = self.masses[k] * x[self.first + k]
        return product


_NO_BORDER = np.empty(0), np.empty((0, 0), complex), np.empty((0, 0, 0), complex)


@kernel_on(1)
def _eliminated(band: elimination.Band, border: Border, shifts: Array) -> tuple[Array, Array]:
    count, size = border.columns.shape
    readers = border.rows.T.copy() + 0j
    responses = np.zeros((len(shifts), count, size), np.complex128)
    for k in range(count):
        if border.columns[k].any():
            responses[:, k] = band.solve(border.columns[k] + np.zeros((len(shifts), 1), np.complex128))
    coupling = responses.reshape(-1, size).dot(readers).reshape(-1, count, count)
    inverses = _inverses(shifts.reshape(-1, 1, 1) * np.diag(border.mass) - border.corner.T - coupling)
    for k in range(border.own):
        responses[:, k, border.first + k] = 1
        readers[border.first + k, k] += 1
    for k in range(len(shifts)):
        responses[k] = inverses[k].dot(responses[k])
    return readers, responses


def _inverses_in_loops(matrices: Array) -> Array:
    """Gauss-Jordan with row pivots. Numba's own inverse raises on a singular matrix, and is slow to compile."""
    n = matrices.shape[1]
    found = np.zeros_like(matrices)
    for system in range(len(matrices)):
        a = matrices[system]
        b = found[system]
        for j in range(n):
            b[j, j] = 1
        for j in range(n):
            pivot = j
            for i in range(j, n):
                pivot = i if abs(a[i, j]) > abs(a[pivot, j]) else pivot
            factor = 1 / a[pivot, j] if a[pivot, j] != 0 else np.nan + 0j
            for k in range(n):
                a[pivot, k], a[j, k] = a[j, k], a[pivot, k] * factor
                b[pivot, k], b[j, k] = b[j, k], b[pivot, k] * factor
            for i in range(n):
                share = a[i, j] * (i != j)
                for k in range(n):
                    a[i, k] -= share * a[j, k]
                    b[i, k] -= share * b[j, k]
    return found


@compiled_as(_inverses_in_loops)
def _inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


def as_pencil(matrices: Matrices) -> Pencil:
    """Return the same as sparse blocks. The border must have all of the scalars."""
    border = matrices.border
    assert border is not None
    first = border.first
    size, width = matrices.mass.shape
    offsets = width // 2 - np.arange(width)
    mass, jacobian = (
        sparse.dia_array((band.T, offsets), (size, size)).tocsr()[:first, :first] for band in matrices[:2]
    )
    corner = border.corner.copy()
    corner[:, : border.own] += border.rows[:, first:]
    lines = border.columns[:, :first], border.rows[:, :first]
    return Pencil(mass, jacobian, *lines, corner, border.own, int(border.mass.sum()), np.arange(first))
