"""The unknowns on a boundary, taken out of a matrix before it is inverted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femctrl.base.arrays import Array
from femctrl.system.direct import Inverse, Matrix, count_of_entries, factorised, with_rows_scaled


class WithoutSlopes(NamedTuple):
    """J without the boundary's slopes, each of which has an equation of its own. They have no mass.

    ``into`` has their columns, and ``out_of`` their rows, over their own diagonal entries.
    """

    kept: Array
    slopes: Array
    jacobian: Matrix
    into: Matrix
    out_of: Matrix
    diagonal: Array

    @classmethod
    def of(cls, jacobian: Matrix, kept: Array, slopes: Array) -> "WithoutSlopes | None":
        """Return None if there are none, or if their equations are coupled."""
        if not len(slopes):
            return None
        rows = jacobian[slopes]
        own = rows[:, slopes]
        diagonal = own.diagonal()
        if not diagonal.all() or count_of_entries(own) > len(slopes):
            return None
        others = jacobian[kept]
        into = others[:, slopes]
        out_of = with_rows_scaled(rows[:, kept], 1 / diagonal)
        through = into @ out_of
        through = through.sorted_indices() if sparse.issparse(through) else through  # for a faster difference
        return cls(kept, slopes, others[:, kept] - through, into, out_of, diagonal)


class WithSlopes(NamedTuple):
    """The inverse of λ M − J, from that of what is left ``without`` the slopes."""

    without: WithoutSlopes
    inverse: Inverse

    def solve(self, right: Array) -> Array:
        kept, slopes, _, into, out_of, diagonal = self.without
        x = np.empty_like(right)
        alone = -right[slopes] / diagonal
        x[kept] = self.inverse.solve(right[kept] + into @ alone)
        x[slopes] = alone - out_of @ x[kept]
        return x

    def solve_transposed(self, right: Array) -> Array:
        kept, slopes, _, into, out_of, diagonal = self.without
        x = np.empty_like(right)
        x[kept] = self.inverse.solve_transposed(right[kept] - right[slopes] @ out_of)
        x[slopes] = -(right[slopes] + x[kept] @ into) / diagonal
        return x


class Held(NamedTuple):
    """Given values and their multipliers, which act on nothing else. ``free`` are the other unknowns."""

    free: Array
    values: Array
    multipliers: Array
    #: The inverses of J's blocks in the multipliers' rows, and in their columns
    of_values: Inverse | None
    of_multipliers: Inverse | None

    @classmethod
    def of(cls, jacobian: Matrix, values: Array, multipliers: Array) -> "Held | None":
        """Return None if they are coupled to other unknowns, as on periodic boundaries."""
        is_free = np.ones(jacobian.shape[0], bool)
        is_free[values] = is_free[multipliers] = False
        if not is_free.any():
            return None
        if not len(values):
            return cls(np.flatnonzero(is_free), values, multipliers, None, None)
        rows = jacobian[multipliers]
        columns = jacobian[:, multipliers]
        blocks = rows[:, values], columns[values]
        if sum(map(count_of_entries, blocks)) < count_of_entries(rows) + count_of_entries(columns):
            return None
        try:
            return cls(np.flatnonzero(is_free), values, multipliers, *map(factorised, blocks))
        except np.linalg.LinAlgError:
            return None


class WithHeld(NamedTuple):
    """The inverse of a ``matrix`` λ M − J, from that of its block for the free unknowns."""

    held: Held
    inverse: Inverse
    #: The matrix's rows of the given values, and its columns
    rows: Matrix
    columns: Matrix

    def solve(self, right: Array) -> Array:
        free, values, multipliers, of_values, of_multipliers = self.held
        assert of_values and of_multipliers
        x = np.zeros_like(right)
        x[values] = -by_parts(of_values.solve, right[multipliers])
        x[free] = self.inverse.solve((right - self.columns @ x[values])[free])
        x[multipliers] = -by_parts(of_multipliers.solve, right[values] - self.rows @ x)
        return x

    def solve_transposed(self, right: Array) -> Array:
        free, values, multipliers, of_values, of_multipliers = self.held
        assert of_values and of_multipliers
        x = np.zeros_like(right)
        x[values] = -by_parts(of_multipliers.solve_transposed, right[multipliers])
        x[free] = self.inverse.solve_transposed((right - x[values] @ self.rows)[free])
        x[multipliers] = -by_parts(of_values.solve_transposed, right[values] - x @ self.columns)
        return x


def by_parts(solve: Callable[[Array], Array], right: Array) -> Array:
    """Apply a real operator to a vector that may be complex."""
    return solve(right.real) + 1j * solve(right.imag) if np.iscomplexobj(right) else solve(right)
