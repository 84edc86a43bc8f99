"""The matrices λ M − J of all stages, factorised with the Dirichlet rows set aside."""

from functools import cached_property

import numpy as np

from femctrl.functions import Array
from femctrl.solve import elimination


class Factors:
    """``arrays`` solve for the interior; the methods bring in the actuator's row and column."""

    def __init__(self, mass: Array, jacobian: Array, shifts: Array, end: int) -> None:
        self._mass, self._jacobian, self._shifts, self._end = mass, jacobian, shifts, end
        self._p = mass.shape[1] // 2
        self._near = slice(0, self._p + 1) if end == 0 else slice(-self._p - 1, None)
        self.arrays = elimination.factorise(mass, jacobian, shifts)

    def _entries(self, where: tuple[Array | int, Array | slice]) -> Array:
        return self._shifts[:, None] * self._mass[where] - self._jacobian[where]

    @cached_property
    def _row(self) -> Array:
        return self._entries(elimination.end_rows(self._p)[self._end])

    def lift(self) -> Array:
        """Each system's response to a unit change at the actuator."""
        column = slice(self._p, None) if self._end == 0 else slice(self._p + 1)
        right = np.zeros((len(self._shifts), len(self._mass)), dtype=complex)
        right[:, self._near] = -self._entries((self._end, column))
        response = elimination.solve(*self.arrays, right)
        response[:, self._end] = 1
        return response

    def reaction(self, change: Array) -> Array:
        """By how much a change in each system lowers the residual of the actuator's row."""
        return (self._row[: len(change)] * change[:, self._near]).sum(axis=1)
