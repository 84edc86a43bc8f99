"""Measured data as a function in a tree: polynomial pieces between the rows of a table.

Outside its rows a table has no value, and gives NaN. But Newton's method and a young layer overshoot the state, so a
table that reads the state keeps its end values there. ``auditing`` takes that allowance away.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from femctrl.base.types import Array
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, constant, node, walk

BETWEEN = ("linear", "hold", "cubic")
LOOKUPS = ("lookup", "held_lookup")
_ROUNDING = 1e-12  # of the largest argument, by which one may lie outside

#: The relative slack at a table's ends, and the complaints so far.
_AUDIT: ContextVar[tuple[float, list[str]] | None] = ContextVar("audit", default=None)


@contextmanager
def auditing(slack: float = 0.0) -> Iterator[list[str]]:
    """Inside, every table gives NaN beyond this relative slack, and adds a sentence on it to the list."""
    complaints: list[str] = []
    token = _AUDIT.set((slack, complaints))
    try:
        with np.errstate(all="ignore"):
            yield complaints
    finally:
        _AUDIT.reset(token)


@dataclass(frozen=True, eq=False)
class Lookup:
    """``powers`` has a row for each power of x − ``x[k]``, the highest first, and a column for each piece.

    A last piece starts at the last row, so that held values have that row's too.
    """

    name: str
    x: Array
    powers: Array
    is_strict: bool = True

    @classmethod
    def through(cls, name: str, x: Array, values: Array, between: str) -> "Lookup":
        """``between`` is one of ``BETWEEN``. The cubic is the not-a-knot spline."""
        if between == "hold":
            return cls(name, x, values[None])
        if between == "linear":
            slopes = np.diff(values) / np.diff(x)
            return cls(name, x, np.array([np.append(slopes, slopes[-1]), values]))
        from scipy.interpolate import CubicSpline  # slow to import

        spline = CubicSpline(x, values)
        return cls(name, x, np.column_stack([spline.c, [0, 0, spline(x[-1], 1), values[-1]]]))

    def of(self, argument: Node, coordinates: Iterable[str]) -> Node:
        """Its tree. An argument that is made of ``coordinates`` alone must lie within the rows."""
        if argument.value is None:
            return (self if argument.names <= {*coordinates} else self._lenient).tree(argument)
        with auditing() as complaints:
            value = self(np.float64(argument.value))
        if complaints:
            raise ValueError(complaints[0])
        return constant(value)

    def tree(self, argument: Node) -> Node:
        return node(LOOKUPS[len(self.powers) == 1], (argument,), self)

    @cached_property
    def _lenient(self) -> "Lookup":
        return replace(self, is_strict=False)

    @cached_property
    def slope(self) -> "Lookup":
        return replace(self, powers=self.powers[:-1] * np.arange(len(self.powers) - 1, 0, -1)[:, None])

    @cached_property
    def piece(self) -> "Lookup":
        """The number of the piece, which changes at each row and nowhere else."""
        return replace(self, powers=np.arange(len(self.x), dtype=float)[None], is_strict=False)

    def __call__(self, argument: Any) -> Array:
        inside = np.clip(argument, self.x[0], self.x[-1])
        audit = _AUDIT.get()
        values = self._values(inside)
        if not (self.is_strict or audit):
            return values
        slack = max(audit[0] if audit else 0.0, _ROUNDING) * max(-self.x[0], self.x[-1])
        is_outside = abs(argument - inside) > slack
        if audit and is_outside.any():
            worst = np.ravel(argument)[np.nanargmax(abs(argument - inside))]
            rows = f"its rows run from {self.x[0]:.8g} to {self.x[-1]:.8g}"
            audit[1].append(f"the table {self.name} has no value at {worst:.8g}: {rows}")
        return np.where(is_outside, np.nan, values)

    def _values(self, inside: Array) -> Array:
        piece = self.x.searchsorted(inside, side="right") - 1
        offset = inside - self.x[piece]
        values = 0 * offset
        for row in self.powers:
            values = values * offset + row[piece]
        return values

    @cached_property
    def _extremes(self) -> tuple[Array, Array]:
        """The rows and the turning points between them, and the values there."""
        places = self.x
        if len(self.powers) > 2:
            from scipy.interpolate import PPoly  # slow to import

            turns = PPoly(self.slope.powers[:, :-1], self.x).roots(extrapolate=False)
            places = np.union1d(places, turns[np.isfinite(turns)])
        return places, np.append(self._values(places), 0)

    def bounds(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the greatest value between these arguments."""
        low, high = np.broadcast_arrays(*(np.clip(end, self.x[0], self.x[-1]) for end in (low, high)))
        places, values = self._extremes
        at_low = self._values(low)
        at_high = self._values(high)
        first = places.searchsorted(low).clip(max=len(places))
        last = places.searchsorted(high, side="right")
        cuts = np.stack([first, last], axis=-1).ravel()

        def extreme(choose: np.ufunc) -> Array:
            between = choose.reduceat(values, cuts)[::2].reshape(low.shape)
            return choose(choose(at_low, at_high), np.where(first < last, between, at_low))

        return extreme(np.minimum), extreme(np.maximum)


def functions_of(
    tables: Mapping[str, Lookup], coordinates: Iterable[str]
) -> dict[str, tuple[int, Callable[..., Node]]]:
    """The tables as functions for the parser."""
    names = tuple(coordinates)
    return {name: (1, partial(table.of, coordinates=names)) for name, table in tables.items()}


def outside_table(trees: Iterable[Node], variables: Mapping[str, Array]) -> str | None:
    """A sentence on a table that leaves one of these trees without a value, among their parts in these variables."""
    trees = list(trees)
    parts = [*trees, *(arg for each in walk(trees) if not each.names <= variables.keys() for arg in each.args)]
    for part in dict.fromkeys(part for part in parts if part.names <= variables.keys()):
        if any(each.op in LOOKUPS for each in walk([part])):
            with auditing() as complaints:
                values = values_of([part], variables)[part]
            if complaints and np.isnan(values).any():
                return complaints[0]
    return None
