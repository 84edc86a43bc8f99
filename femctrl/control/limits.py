"""The range of an input."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Entries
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

    def within(self, other: "Limit") -> "Limit":
        """Return the range that both allow."""
        return Limit.of("limit", (max(self.low, other.low), min(self.high, other.high)))

    def around(self, expression: str) -> str:
        """Return the text of an expression that is kept in this range."""
        below = f"min({self.high!r}, {expression})" if self.high < math.inf else expression
        return f"max({self.low!r}, {below})" if self.low > -math.inf else below


def limits_for(key: str, given: GivenLimit | Mapping[str, GivenLimit] | None, inputs: Sequence[str]) -> list[Limit]:
    """Return that of each input, from one for all or from a table by name."""
    return for_each(key, given, inputs, Limit.of)


def checked_limit(limit: object) -> GivenLimit | Entries | None:
    """Return a limit, or a table of them, as a case has it."""
    if isinstance(limit, Mapping):
        return {name: Limit.of(f"limit.{name}", value).as_given for name, value in limit.items()}
    return Limit.of("limit", limit).as_given
