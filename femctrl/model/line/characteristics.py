"""The fields without diffusion, as one system u_t + A u_x = …, and what their ends and their stabilisation need of A.

At an end each such field has an outer value, which gives the flux there. The user's equations determine as many of
them as characteristics enter. For each one that leaves, the outer values agree with the inner ones along it.

Inside, the flux gains τ A r, where r is the equations' residual. That is the streamline-upwind method of Brooks and
Hughes. It damps what the mesh cannot hold, and vanishes on the exact solution, so it costs no order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, apply, call, constant, leaves, rate_of, substitute, total, variable
from femctrl.model.line.fields import LineTemplate
from femctrl.model.line.scope import LineScope, at_end, outer_value
from femctrl.model.scope import ELEMENT_SIZE, X

_UPWINDING = 0.08  # τ |A| over the element's size; about 1 / (2 p) at the usual degree


@dataclass(frozen=True)
class _Leaving:
    """The ``row``-th equation for the last ``count`` characteristics, in the order of their speeds into the domain.

    Its arguments are the entries of A along the inward normal, and then the outer less the inner values.
    """

    size: int
    count: int
    row: int

    def __call__(self, *values: Array) -> Array:
        table = np.stack(np.broadcast_arrays(*values), axis=-1)
        n = self.size
        try:
            weights = _remembered_weights(table[..., : n * n].tobytes(), n, self.count)
        except np.linalg.LinAlgError:  # A is not finite, or two characteristics have met
            return np.nan * table[..., 0]
        return (weights[:, self.row].reshape(*table.shape[:-1], n) * table[..., n * n :]).sum(axis=-1)

    def partials(self, *args: Node) -> list[Node]:
        """The differences are small, so Newton's method can do without the derivatives in A."""
        matrix = args[: self.size**2]
        units = np.eye(self.size)
        return [*[ZERO] * len(matrix), *(call(self, *matrix, *map(constant, unit)) for unit in units)]


@lru_cache(maxsize=4)
def _remembered_weights(entries: bytes, size: int, count: int) -> Array:
    """Each equation of an end, and each of its derivatives, asks for the same ones."""
    return leaving_weights(np.frombuffer(entries).reshape(-1, size, size), count)


def leaving_weights(inward: Array, count: int) -> Array:
    """Rows that span the left eigenvectors of the ``count`` least eigenvalues, and that change smoothly with A."""
    speeds, vectors = np.linalg.eig(np.swapaxes(inward, -1, -2))
    order = speeds.real.argsort(axis=-1)[..., None, :count]
    rows = np.swapaxes(np.take_along_axis(vectors, order, axis=-1), -1, -2)
    return np.linalg.solve(rows @ _generic(inward.shape[-1], count), rows).real


@cache
def _generic(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, (rows, columns))


class Characteristics:
    """Of the ``fields`` that have no diffusion. ``matrix`` is A, and ``carried`` are those that it moves."""

    def __init__(self, fields: Sequence[LineTemplate], scope: LineScope) -> None:
        self.fields = list(fields)
        self._scope = scope
        self._at_ends: dict[tuple[int, float], list[Node]] = {}
        slopes = {f"{field.name}_x" for field in fields}
        self.carried = [f for f in fields if f.convection is not ZERO or not f.reaction.free.isdisjoint(slopes)]
        self.matrix = [[self._entry(row, column) for column in self.carried] for row in self.carried]

    @staticmethod
    def _entry(row: LineTemplate, column: LineTemplate) -> Node:
        of_flux = derivative(row.convection, variable(column.name))
        return -(of_flux + derivative(row.reaction, variable(f"{column.name}_x"))) / row.capacity

    @property
    def entries(self) -> list[Node]:
        return [entry for row in self.matrix for entry in row]

    @property
    def is_constant(self) -> bool:
        return all(entry.value is not None for entry in self.entries)

    @property
    def speed(self) -> Node:
        """The root of the sum of the speeds' squares, which is that of the trace of A²."""
        return apply("sqrt", self._square)

    @property
    def _square(self) -> Node:
        pairs = ((a, self.matrix[j][i]) for i, row in enumerate(self.matrix) for j, a in enumerate(row))
        return apply("abs", total(a * b for a, b in pairs))

    def given(self, side: int) -> list[Node]:
        """The user's equations at an end, in whichever field's table."""
        return [equation for field in self.carried for equation in field.ends[side]]

    def at_end(self, side: int, share_of_inner: float = 0.0) -> list[Node]:
        """A's entries along the inward normal, at the outer values or on the way from them to the inner ones."""
        if (side, share_of_inner) not in self._at_ends:
            self._at_ends[side, share_of_inner] = self._at_end(side, share_of_inner)
        return self._at_ends[side, share_of_inner]

    def _at_end(self, side: int, share_of_inner: float) -> list[Node]:
        blend = {
            outer_value(f.name, side): outer_value(f.name, side) - share_of_inner * self._excess(f, side)
            for f in self.fields
        }
        return [(1 - 2 * side) * substitute(self._scope.at_side(entry, side, True), blend) for entry in self.entries]

    @staticmethod
    def _excess(field: LineTemplate, side: int) -> Node:
        return outer_value(field.name, side) - at_end(field.name, side)

    def end_equations(self, side: int) -> dict[str, Node]:
        """One for each field's outer value. Too many of the user's are cut off here, and refused at the start."""
        size = len(self.carried)
        given = self.given(side)[: len(self.carried)]
        excesses = [self._excess(field, side) for field in self.carried]
        count = size - len(given)
        if not given or not count:
            leaving = excesses[:count]
        elif self.is_constant:
            inward = np.reshape([entry.data for entry in self.at_end(side)], (size, size))
            rows = leaving_weights(inward, count).tolist()
            leaving = [total(weight * excess for weight, excess in zip(row, excesses, strict=True)) for row in rows]
        else:
            leaving = [call(_Leaving(size, count, row), *self.at_end(side), *excesses) for row in range(count)]
        equations = {field.name: self._excess(field, side) for field in self.fields}
        return equations | {field.name: tree for field, tree in zip(self.carried, [*given, *leaving], strict=True)}

    def end_flux(self, field: LineTemplate, side: int) -> Node:
        """What a reaction that reads slopes adds to C at an end, since the field jumps there to its outer value."""
        factors = (derivative(field.reaction, variable(f"{other.name}_x")) for other in self.fields)
        pairs = zip(factors, self.fields, strict=True)
        return total(self._scope.at_side(factor, side, True) * self._excess(other, side) for factor, other in pairs)

    def stabilisation(self, field: LineTemplate) -> Node:
        """τ A r in this field's flux."""
        if field not in self.carried:
            return ZERO
        square = self._square
        if square.value is None:  # where the speeds vanish, their mean and those at the ends take over
            scope = self._scope
            mean = scope.integral(square) / (scope.interval[1] - scope.interval[0])
            square += (mean + total(scope.at_side(square, side, True) for side in (0, 1))) / 4
        if square is ZERO:
            return ZERO
        residuals = list(map(self._residual, self.carried))
        row = self.matrix[self.carried.index(field)]
        along = total(entry * residual for entry, residual in zip(row, residuals, strict=True))
        return field.capacity * _UPWINDING * ELEMENT_SIZE / apply("sqrt", square + 1e-200) * along

    def _residual(self, field: LineTemplate) -> Node:
        read = [leaf for leaf in leaves([field.convection]) if leaf.data in self._scope.unknowns]
        slope = total(derivative(field.convection, leaf) * variable(f"{leaf.data}_x") for leaf in read)
        slope += derivative(field.convection, X)
        return rate_of(field.name) - (slope + field.reaction) / field.capacity
