"""A pencil's M and J among the free unknowns, and the way back from there to all."""

from functools import cached_property

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.layout import MeshLayout
from femctrl.backends.mesh.solvers.elimination import Held, WithHeld, WithoutSlopes, WithSlopes
from femctrl.base.arrays import Array
from femctrl.system.direct import Inverse, Matrix, factorised, is_small
from femctrl.system.pencil import Pencil

_KEPT = 8  # dense factors, since a sampled loop takes the same steps in every period


class FreeBlocks:
    """``mass`` and ``jacobian`` lack the boundary's slopes and given values, and have one pattern.

    Whatever is coupled to other unknowns stays in them. Otherwise they ``may_be_iterated``.
    """

    def __init__(self, pencil: Pencil, layout: MeshLayout) -> None:
        self._given = pencil.mass, pencil.jacobian
        self._is_dense = is_small(pencil.jacobian)
        mass, jacobian = (each.toarray() if self._is_dense else each for each in self._given)
        self.unknowns = np.arange(len(pencil.order))
        kept = np.concatenate([np.arange(layout.corrections.start), layout.multipliers])
        self._without_slopes = WithoutSlopes.of(jacobian, kept, layout.free_slopes)
        if self._without_slopes:
            self.unknowns = kept
            mass, jacobian = mass[kept][:, kept], self._without_slopes.jacobian
        self._held = Held.of(jacobian, layout.held, self.unknowns.searchsorted(layout.multipliers))
        self.may_be_iterated = layout.is_plain and self._held is not None and len(self.unknowns) == len(kept)
        self._order = None if self._held else self.unknowns.searchsorted(pencil.order[self.unknowns])
        both = mass + 1j * jacobian
        if self._held and len(values := layout.held):
            self._beside_values = [_parts(each) for each in (both[values], both[:, values])]
            self.unknowns = self.unknowns[self._held.free]
            both = both[self._held.free][:, self._held.free]
        self.mass, self.jacobian = _parts(both)
        self._factors: dict[complex, Inverse] = {}

    def are_of(self, pencil: Pencil) -> bool:
        return pencil.mass is self._given[0] and pencil.jacobian is self._given[1]

    def shifted(self, shift: complex) -> Matrix:
        """Return λ M − J."""
        return _shifted(self.mass, self.jacobian, shift)

    def factors(self, shift: complex) -> Inverse:
        """Return those of λ M − J."""
        if not self._is_dense:
            return factorised(self.shifted(shift), self._order)
        if len(self._factors) > _KEPT:
            self._factors.clear()
        if shift not in self._factors:
            self._factors[shift] = factorised(self.shifted(shift))
        return self._factors[shift]

    def for_all(self, inverse: Inverse, shift: complex) -> Inverse:
        """Return the inverse of the pencil's whole sparse block, from that of λ M − J."""
        if self._held and len(self._held.values):
            inverse = WithHeld(self._held, inverse, *(_shifted(*each, shift) for each in self._beside_values))
        return WithSlopes(self._without_slopes, inverse) if self._without_slopes else inverse

    @cached_property
    def growth(self) -> float:
        """About the rate at which the reaction makes the fields grow, if it does."""
        diagonal = self.mass.diagonal()
        masses, gains = (each @ (1.0 * (diagonal != 0)) for each in (self.mass, self.jacobian))
        is_weighty = masses > 0.5 * diagonal
        return float(np.quantile(gains[is_weighty] / masses[is_weighty], 0.9)) if is_weighty.any() else 0.0


def _parts(both: Matrix) -> tuple[Matrix, Matrix]:
    """Return a matrix's real and imaginary parts, on its pattern."""
    if not sparse.issparse(both):
        return both.real.copy(), both.imag.copy()
    return _with_entries(both, both.data.real.copy()), _with_entries(both, both.data.imag.copy())


def _shifted(mass: Matrix, jacobian: Matrix, shift: complex) -> Matrix:
    if not sparse.issparse(mass):
        return shift * mass - jacobian
    entries = shift * mass.data
    entries -= jacobian.data
    return _with_entries(mass, entries)


def _with_entries(matrix: sparse.csr_array, entries: Array) -> sparse.csr_array:
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
