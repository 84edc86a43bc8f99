"""The key under which a user has written an expression."""

from collections.abc import Iterable
from typing import NamedTuple

from femctrl.expressions.tree import Node


class Key(NamedTuple):
    """A dotted key of a case. ``number`` tells apart several expressions under one key, such as an end's equations."""

    name: str
    number: int = 0

    def __str__(self) -> str:
        return self.name


def numbered(name: str, trees: Iterable[Node], first: int = 0) -> dict[Key, Node]:
    """Return several trees that share a key."""
    return {Key(name, number): tree for number, tree in enumerate(trees, first)}
