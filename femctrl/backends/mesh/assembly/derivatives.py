"""The entries of M and of the Jacobian of the sparse system, as derivatives of its trees."""

from functools import lru_cache
from typing import Any, NamedTuple

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, leaves, variable
from femctrl.model.domain.equations import Term
from femctrl.model.domain.scope import over
from femctrl.model.scalars.unknowns import Scalars


class Derivatives(NamedTuple):
    """The Jacobian's entries as trees, by region. ``border`` lists the scalars, and then the integrals.

    A key is ("mass" or "sparse", test, trial), ("column", unknown, test), ("row", unknown, trial), or in the region
    None ("corner", row, column).
    """

    entries: dict[str | None, dict[tuple[str, Any, Any], Node]]
    border: list[Node]


@lru_cache(maxsize=32)
def derivatives_of(terms: tuple[Term, ...], fields: tuple[str, ...], scalars: Scalars) -> Derivatives:
    """Return those of these terms and equations for scalars. A held input has the equation that it does not change."""
    border = list(map(variable, scalars.names))
    entries = dict[str | None, dict[tuple[str, Any, Any], Node]]()
    read = {
        name + suffix for name in fields for suffix in ("", "_x", "_y", "_z", "_n", "@twin", "@value", "@correction")
    }

    def index(leaf: Node) -> int | None:
        if leaf.op == "integral" and leaf not in border:
            border.append(leaf)
        return border.index(leaf) if leaf in border else None

    def add(region: str | None, key: tuple[str, Any, Any], tree: Node) -> None:
        if tree is not ZERO:
            entries.setdefault(region, {})[key] = tree

    for region, test, tree in terms:
        for leaf in leaves([tree]):
            if (k := index(leaf)) is not None:
                add(region, ("column", k, test), derivative(tree, leaf))
            elif leaf.data in read:
                add(region, ("sparse", test, leaf.data), derivative(tree, leaf))
            elif leaf.data.endswith("'"):
                add(region, ("mass", test, leaf.data[:-1]), -derivative(tree, leaf))
    held = (-variable(name) for name in scalars.names[len(scalars.solved) :])
    for row, tree in enumerate((*scalars.rates, *scalars.gaps, *held)):
        for leaf in leaves([tree]):
            if (k := index(leaf)) is not None:
                add(None, ("corner", row, k), derivative(tree, leaf))
    for row, unknown in enumerate(border):  # which grows meanwhile
        if unknown.op == "integral":
            integrand = unknown.args[0]
            region = unknown.args[1].data
            add(None, ("corner", row, row), ZERO - 1)
            for leaf in leaves([integrand]):
                if (k := index(leaf)) is not None:
                    add(None, ("corner", row, k), over(region, derivative(integrand, leaf)))
                elif leaf.data in read:
                    add(region, ("row", row, leaf.data), derivative(integrand, leaf))
    return Derivatives(entries, border)
