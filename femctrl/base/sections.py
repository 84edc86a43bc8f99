"""The types of what users declare by name, as in a case file."""

from collections.abc import Mapping
from typing import Any, TypeAlias

#: Keys and their values, such as a section of a case or the table of a field.
Section: TypeAlias = Mapping[str, Any]
#: The same while it is being built.
Entries: TypeAlias = dict[str, Any]
