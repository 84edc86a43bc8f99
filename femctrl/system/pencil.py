"""The matrices M and J of a system as sparse blocks with a dense border, and solving (λ M − J) x = b with them."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from femctrl.base.arrays import Array
from femctrl.system.direct import NUDGE, Inverse, factorised


class Inverter(Protocol):
    def __call__(self, pencil: "Pencil", shift: complex, is_rough: bool) -> Inverse:
        """Return the inverse of the sparse block of λ M − J. A rough one need only serve Newton's method.

        It raises ``LinAlgError``, at once or in a solve, if it has no answer.
        """


def by_factors(pencil: "Pencil", shift: complex, is_rough: bool) -> Inverse:
    return factorised((shift * pencil.mass - pencil.jacobian).tocsr(), pencil.order)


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
    invert: Inverter = by_factors
    #: The border's unknowns that only fix the level of a field, and so belong to the fields' own equations
    levels: tuple[int, ...] = ()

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


class Factors:
    """For one λ. The border is eliminated through its Schur complement.

    ``responses`` has a row for each unknown of the border: what it makes the sparse part do.
    """

    def __init__(self, pencil: Pencil, shift: complex, is_rough: bool = False) -> None:
        self._pencil = pencil
        self._is_real = not shift.imag
        factor = shift.real if self._is_real else shift
        try:
            self._block = pencil.invert(pencil, factor, is_rough)
        except np.linalg.LinAlgError:
            if not (pencil.columns.any() and pencil.rows.any()):
                raise
            nudged = pencil.jacobian + sparse.diags_array(NUDGE * pencil.jacobian.diagonal())
            self._block = by_factors(pencil._replace(jacobian=nudged), factor, is_rough)
        # Where the border does not read the fields, it is solved for first, and needs no responses.
        self._is_triangular = not pencil.rows.any()
        coupling = 0 if self._is_triangular else pencil.rows @ self.responses.T
        self._inverse = np.linalg.inv(factor * pencil.corner_mass - pencil.corner - coupling)

    @cached_property
    def responses(self) -> Array:
        columns = self._pencil.columns if self._is_real else self._pencil.columns + 0j
        return np.array([self._block.solve(each) if each.any() else each for each in columns])

    def solve(self, right: Array) -> Array:
        """Return (λ M − J)⁻¹ right. A real shift takes a real right-hand side."""
        pencil = self._pencil
        inner = len(pencil.order)
        right = right.real if self._is_real else right.astype(complex, copy=False)
        if self._is_triangular:
            border = self._inverse[:, : pencil.scalars] @ right[inner:]
            x = self._block.solve(right[:inner] + border @ pencil.columns)
            return np.concatenate([x, border[: pencil.scalars]])
        x = self._block.solve(right[:inner])
        loads = pencil.rows @ x
        loads[: pencil.scalars] += right[inner:]
        border = self._inverse @ loads
        return np.concatenate([x + border @ self.responses, border[: pencil.scalars]])

    def solve_transposed(self, right: Array) -> Array:
        """Return (λ M − J)⁻ᵀ right."""
        pencil = self._pencil
        inner = len(pencil.order)
        right = right.real if self._is_real else right.astype(complex, copy=False)
        loads = self.responses @ right[:inner]
        loads[: pencil.scalars] += right[inner:]
        border = loads @ self._inverse
        x = self._block.solve_transposed(right[:inner] + border @ pencil.rows)
        return np.concatenate([x, border[: pencil.scalars]])


class SparseSolver:
    """The factors for several shifts, as the integrator needs them. Where there is no solution, it is NaN."""

    def __init__(self, pencil: Pencil, shifts: Array) -> None:
        self._pencil = pencil
        try:
            self._factors = [Factors(pencil, complex(shift), is_rough=True) for shift in shifts]
        except np.linalg.LinAlgError:
            self._factors = []

    def solve(self, right: Array) -> Array:
        with suppress(np.linalg.LinAlgError):
            if self._factors:
                return np.array([each.solve(row) for each, row in zip(self._factors, right, strict=False)], complex)
        return np.nan * right

    def mass_times(self, x: Array) -> Array:
        return self._pencil.mass_times(x)
