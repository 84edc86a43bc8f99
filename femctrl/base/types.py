"""The types of arrays and of what users declare by name, and the least size."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Keys and their values, such as a section of a case or the table of a field.
Section: TypeAlias = Mapping[str, Any]
#: The same while it is being built.
Entries: TypeAlias = dict[str, Any]
#: What is added to a size that may be zero, so that one can divide by it. No size in any units comes near it.
TINY = 1e-300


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
