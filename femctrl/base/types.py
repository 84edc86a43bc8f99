"""The types of arrays and of what users declare by name, and what counts as the same in floats."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
#: Keys and their values, such as a section of a case or the table of a field.
Section: TypeAlias = Mapping[str, Any]
#: The same while it is being built.
Entries: TypeAlias = dict[str, Any]
#: What is added to a size that may be zero, so that one can divide by it. No size in any units comes near it.
TINY = 1e-300
#: The relative difference up to which two times, or two places, are the same
SAME = 1e-9
#: The same between the times that a run itself computes, which differ only by rounding
SAME_TIME = 1e-12


def nested(values: Section, name: str) -> Entries:
    """Return the dotted keys below ``name`` that have a value, nested again."""
    found: Entries = {}
    for key, value in values.items():
        if key.startswith(f"{name}.") and value is not None:
            head, marker, boundary = key.removeprefix(f"{name}.").partition("boundaries.")  # whose names may have dots
            *tables, last = (head + marker).split(".") if head[-1:] in "." else (head + marker + boundary).split(".")
            last = last or boundary
            inner = found
            for table in tables:
                inner = inner.setdefault(table, {})
            inner[last] = value
    return found


def periods_within(span: float, period: float) -> int:
    """Return how many whole periods fit into a span, but for rounding."""
    return math.floor(span / period + SAME)


def periods_to_cover(span: float, period: float) -> int:
    """Return how many periods it takes to cover a span, but for rounding."""
    return math.ceil(span / period - SAME)


def is_same_box(one: ArrayLike, other: ArrayLike) -> bool:
    """Return whether two domains have the same ends along each axis."""
    return np.shape(one) == np.shape(other) and bool(abs(np.subtract(one, other)).max() <= SAME * np.ptp(one, -1).max())
