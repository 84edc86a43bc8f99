"""How the fields answer a wave exp(i k x + s t) where their coefficients are frozen: s C = Σ (i k)ᵖ Aₚ."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.tree import ZERO, Node

#: The axis along which the wave runs, the power p, the equation's field and the field that it reads
Place = tuple[int, int, int, int]


class Symbol(NamedTuple):
    """``terms`` has the entries of each Aₚ that are not zero. By default nothing is known of the equations.

    The methods take the values of ``trees``, with a row for each tree and a column for each point.
    """

    capacities: tuple[Node, ...] = ()
    terms: Mapping[Place, Node] = {}

    @property
    def trees(self) -> tuple[Node, ...]:
        return (*self.capacities, *self.terms.values())

    @property
    def can_grow(self) -> bool:
        """Whether there is more than each field's own convection and diffusion of second order."""
        has_capacity = any(each is not ZERO for each in self.capacities)
        return has_capacity and any(power not in (1, 2) or row != column for _, power, row, column in self.terms)

    def _matrices(self, values: Array, wavenumbers: Array, axis: int) -> Array:
        """Return Σ (i k)ᵖ Aₚ for each point and each wavenumber in its row."""
        count = len(self.capacities)
        matrices = np.zeros((*wavenumbers.shape, count, count), complex)
        for (own_axis, power, row, column), value in zip(self.terms, values[count:], strict=True):
            if own_axis == axis:
                matrices[..., row, column] += value[:, None] * (1j * wavenumbers) ** power
        return matrices

    def _rate_matrices(self, values: Array, wavenumbers: Array) -> Array:
        """Return the matrices whose eigenvalues are s, for each axis, with the elliptic fields eliminated."""
        axes = sorted({axis for axis, *_ in self.terms})
        whole = np.array([self._matrices(values, wavenumbers, axis) for axis in axes])
        moves = np.array([each is not ZERO for each in self.capacities])
        rates = whole[..., moves, :][..., moves]
        if not moves.all():
            elliptic = np.linalg.pinv(whole[..., ~moves, :][..., ~moves])
            rates = rates - whole[..., moves, :][..., ~moves] @ elliptic @ whole[..., ~moves, :][..., moves]
        capacities = np.maximum(values[: len(moves)][moves].T, 1e-100)
        return rates / capacities[:, None, :, None]

    def rates(self, values: Array, wavenumbers: Array) -> Array:
        """Return each s, by axis, point, wavenumber in that point's row, and branch."""
        return np.linalg.eigvals(self._rate_matrices(values, wavenumbers))

    def growth(self, values: Array, wavenumbers: Array) -> Array:
        """Return the largest Re s for each point and each wavenumber in its row."""
        return self.rates(values, wavenumbers).real.max(axis=(0, -1))

    def may_outgrow(self, values: Array, wavenumbers: Array, rate: float) -> Array:
        """Return whether Gershgorin's bound on Re s exceeds a rate, at each point's wavenumber or at four times it."""
        matrices = self._rate_matrices(values, wavenumbers[:, None] * np.array([1, 4]))
        diagonals = np.diagonal(matrices, axis1=-2, axis2=-1)
        bounds = (diagonals.real - abs(diagonals) + abs(matrices).sum(axis=-1)).max(axis=(0, -1))
        return (bounds[:, 0] > rate) | (bounds[:, 1] > bounds[:, 0])
