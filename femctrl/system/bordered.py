"""Solving (λ M − J) x = b for several λ, where M and J are a sparse block with a narrow dense border.

The block may be a band or any sparse matrix. The border is eliminated through its Schur complement.
"""

from typing import NamedTuple, Protocol

import numpy as np

from femctrl.base.kernels import compiled_as, kernel, kernel_on
from femctrl.base.types import Array


class Block(Protocol):
    """The block's inverse for each λ. It leaves the entries of the scalars as they are."""

    @property
    def is_compiled(self) -> bool: ...

    def solve(self, right: Array) -> Array: ...

    def mass_times(self, x: Array) -> Array: ...


class Border(NamedTuple):
    """Further unknowns s, and an equation for each. J has the blocks [[block, columns.T], [rows, corner]].

    The first of them are the entries of x from ``first`` on, for which the block holds an identity. The others only
    link parts of x, and have no right-hand side. ``mass`` is the corner's diagonal in M.
    """

    first: int
    own: int
    columns: Array
    rows: Array
    corner: Array
    mass: Array


class Bordered(NamedTuple):
    """The block's solution times ``readers`` gives the loads on the border, and each λ's ``responses`` answer them."""

    block: Block
    first: int
    masses: Array  # of the border's own unknowns
    readers: Array
    responses: Array

    @property
    def is_compiled(self) -> bool:
        return self.block.is_compiled

    @classmethod
    def of(cls, block: Block, border: Border | None, shifts: Array) -> "Bordered":
        if border is None:
            return cls(block, 0, *_NO_BORDER)
        return cls(block, border.first, border.mass[: border.own], *_eliminated(block, border, shifts))

    @kernel_on(1)
    def solve(self, right: Array) -> Array:
        """Solve the first ``len(right)`` systems."""
        x = self.block.solve(right)
        if len(self.readers):
            loads = x.dot(self.readers)
            x[:, self.first : self.first + len(self.masses)] = 0
            for k in range(len(x)):
                row = x[k]
                row += loads[k].dot(self.responses[k])
        return x

    @kernel_on(1)
    def mass_times(self, x: Array) -> Array:
        product = self.block.mass_times(x)
        for k in range(len(self.masses)):
            product[self.first + k] = self.masses[k] * x[self.first + k]
        return product


_NO_BORDER = np.empty(0), np.empty((0, 0), complex), np.empty((0, 0, 0), complex)


@kernel_on(1)
def _eliminated(block: Block, border: Border, shifts: Array) -> tuple[Array, Array]:
    count, size = border.columns.shape
    readers = border.rows.T.copy() + 0j
    responses = np.zeros((len(shifts), count, size), np.complex128)
    for k in range(count):
        if border.columns[k].any():
            responses[:, k] = block.solve(border.columns[k] + np.zeros((len(shifts), 1), np.complex128))
    coupling = responses.reshape(-1, size).dot(readers).reshape(-1, count, count)
    complements = shifts.reshape(-1, 1, 1) * np.diag(border.mass) - border.corner.T - coupling
    # Pivots mix the rows. That would leave rounding in a state that nothing drives, and error control would chase it.
    inverses = _reached(np.abs(complements).sum(axis=0)) * _inverses(complements)
    for k in range(border.own):
        responses[:, k, border.first + k] = 1
        readers[border.first + k, k] += 1
    for k in range(len(shifts)):
        responses[k] = inverses[k].dot(responses[k])
    return readers, responses


@kernel
def _reached(sizes: Array) -> Array:
    """Return 1 where the inverse of a matrix with entries of these sizes can differ from zero, and 0 elsewhere."""
    reached = np.sign(sizes + np.eye(len(sizes)))
    for _ in range(int(np.ceil(np.log2(len(sizes))))):
        reached = np.sign(reached.dot(reached))
    return reached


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
