"""M and the Jacobian of the weak form, as derivatives of its trees.

What couples neighbouring nodes is the sparse block. Each scalar that the equations read, such as a state, an input or
an integral, is one unknown of a dense border. So the cost of a solve stays that of the sparse block.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import islice
from typing import Literal, NamedTuple

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ONE, ZERO, Node, leaves, node, variable
from femctrl.model.domain import ENDS, over
from femctrl.model.scalars import Scalars
from femctrl.model.weak import Term

#: The region of a term on a line whose scalars are all read through the border
REMOTE = "@remote"


class Entry(NamedTuple):
    """One derivative of the equations, to be integrated over a ``region``. A "corner" has none.

    A ``row`` or a ``column`` is the name of a test or a trial function, or the number of an unknown of the border.
    """

    kind: Literal["mass", "sparse", "column", "row", "corner"]
    region: str | None
    row: str | int
    column: str | int
    tree: Node


class Derivatives(NamedTuple):
    """``border`` lists its unknowns: the scalars that have equations, and then those that only link parts of y."""

    entries: list[Entry]
    border: list[Node]


@lru_cache(maxsize=64)
def derivatives_of(terms: tuple[Term, ...], fields: tuple[str, ...], scalars: Scalars) -> Derivatives:
    """Differentiate the terms of these fields, and the equations of the scalars.

    A held input is no unknown. A maximum has no derivative, and Newton's method does without it.
    """
    border = list(map(variable, scalars.solved))
    entries = []
    nodal = {
        name + suffix for name in fields for suffix in ("", "_x", "_y", "_z", "_n", "@twin", "@value", "@correction")
    }
    nodal -= {*scalars.names}
    at_ends = {name + slope + end for name in fields for slope in ("", "_x") for end in ENDS}

    def number_of(leaf: Node) -> int | None:
        """Return a leaf's place in the border, which grows to hold it, or None if it is no scalar unknown."""
        if leaf not in border and (leaf.op in ("integral", "sample") or leaf.data in at_ends):
            border.append(leaf)
        return border.index(leaf) if leaf in border else None

    def add_corner(row: int, tree: Node, then: Callable[[Node], Node] = lambda slope: slope) -> None:
        for leaf in leaves([tree]):
            if (column := number_of(leaf)) is not None:
                entries.append(Entry("corner", None, row, column, then(derivative(tree, leaf))))

    for region, test, tree in terms:
        for leaf in leaves([tree]):
            if leaf.data in nodal or (leaf.data in at_ends and leaf.data.endswith(region)):
                entries.append(Entry("sparse", region, test, leaf.data, derivative(tree, leaf)))
            elif (column := number_of(leaf)) is not None:
                entries.append(Entry("column", region, test, column, derivative(tree, leaf)))
            elif leaf.op == "variable" and leaf.data.endswith("'"):
                entries.append(Entry("mass", region, test, leaf.data[:-1], -derivative(tree, leaf)))
    for row, tree in enumerate((*scalars.rates, *scalars.algebraic)):
        add_corner(row, tree)
    for row, unknown in islice(enumerate(border), len(scalars.solved), None):  # the border grows meanwhile
        entries.append(Entry("corner", None, row, row, -ONE))
        if unknown.op == "integral":
            integrand, place = unknown.args
            read = [leaf for leaf in leaves([integrand]) if leaf.data in nodal]
            entries += [Entry("row", place.data, row, leaf.data, derivative(integrand, leaf)) for leaf in read]
            add_corner(row, integrand, partial(over, place.data))
        elif unknown.op == "sample":
            name, order = unknown.data
            add_corner(row, unknown.args[0], node("sample", unknown.args, (name, order + 1)).__mul__)
    return Derivatives([entry for entry in entries if entry.tree is not ZERO], border)
