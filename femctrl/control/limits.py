"""The range of an input."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Entries
from femctrl.expressions.tree import Node, apply
from femctrl.model.parts import for_each

#: A bound on |v|, or [low, high]
GivenLimit: TypeAlias = float | Sequence[float]


class Limit(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, key: str, given: Any) -> "Limit":
        """Return a checked one. An end that is None or infinite is no bound."""
        if given is None:
            return cls()
        if not isinstance(given, list | tuple | np.ndarray):
            return cls(-checks.positive(key, given), float(given))
        if len(given) != 2:
            raise ValueError(f"{key} must be a positive number or [low, high], not {checks.shown(given)}")
        low, high = (
            far if end in (None, far) else checks.finite(key, end) for end, far in zip(given, cls(), strict=True)
        )
        if not low < high:
            raise ValueError(f"{key} = [low, high] needs low < high, not {checks.shown(given)}")
        return cls(low, high)

    @property
    def as_given(self) -> float | list[float] | None:
        """The plainest form in which a user can give it."""
        if self == Limit():
            return None
        return self.high if self.low == -self.high else list(self)

    def clipped(self, law: Node) -> Node:
        """Return a tree that is kept in this range."""
        return law if self == Limit() else apply("maximum", self.low, apply("minimum", self.high, law))

    def around(self, expression: str) -> str:
        """Return the text of an expression that is kept in this range."""
        below = f"min({self.high!r}, {expression})" if self.high < math.inf else expression
        return f"max({self.low!r}, {below})" if self.low > -math.inf else below


def limits_for(key: str, given: object, inputs: Sequence[str]) -> list[Limit]:
    """Return that of each input, from one for all or from a table by name."""
    return for_each(key, given, inputs, Limit.of)


def common_limit(one: object, other: object = None) -> GivenLimit | Entries | None:
    """Return the range that two limits allow, as a case has it. Either may be a table by input."""
    if tables := [each for each in (one, other) if isinstance(each, Mapping)]:
        pairs = zip(tables[0], *(limits_for("limit", each, list(tables[0])) for each in (one, other)), strict=True)
        return {name: common_limit(*pair) for name, *pair in pairs}
    (low, high), (other_low, other_high) = (Limit.of("limit", each) for each in (one, other))
    return Limit.of("limit", (max(low, other_low), min(high, other_high))).as_given
