"""A tree as a sum of products, so that what is linear or quadratic in the fields can be a matrix."""

from collections.abc import Collection
from functools import lru_cache, reduce
from typing import NamedTuple

from femctrl.expressions.tree import FUNCTIONALS, ONE, ZERO, Node, apply, fold, total


class Product(NamedTuple):
    """A ``scalar`` that may change with time, a ``coefficient`` that varies in space alone, and further ``factors``."""

    scalar: Node
    coefficient: Node
    factors: tuple[Node, ...] = ()

    @property
    def tree(self) -> Node:
        return reduce(Node.__mul__, self.factors, self.scalar * self.coefficient)

    @property
    def readings(self) -> tuple[str, ...] | None:
        """The factors' names, if all are variables."""
        return (
            tuple(each.data for each in self.factors) if all(each.op == "variable" for each in self.factors) else None
        )

    def times(self, other: "Product") -> "Product":
        return Product(self.scalar * other.scalar, self.coefficient * other.coefficient, self.factors + other.factors)


@lru_cache(maxsize=512)
def separated(tree: Node, fixed: frozenset[str], scalars: frozenset[str]) -> tuple[Product, ...]:
    """Return the products whose sum it is. ``fixed`` and ``scalars`` name the variables of those two kinds.

    A product of two sums is not multiplied out, since its terms could cancel to rounding, as in (u − 350)².
    """

    def visit(each: Node, args: list[list[Product]]) -> list[Product]:
        if each.names <= fixed:
            return [Product(ONE, each)]
        if each.free <= scalars:
            return [Product(each, ONE)]
        return _combined(each, args, fixed) or [Product(ONE, ONE, (each,))]

    coefficients: dict[tuple[Node, tuple[Node, ...]], Node] = {}
    for scalar, coefficient, factors in fold([tree], visit, FUNCTIONALS)[tree]:
        coefficients[scalar, factors] = coefficients.get((scalar, factors), ZERO) + coefficient
    return tuple(Product(scalar, each, factors) for (scalar, factors), each in coefficients.items() if each is not ZERO)


def _combined(each: Node, args: list[list[Product]], fixed: Collection[str]) -> list[Product] | None:
    """Return a node's products from those of its arguments, or None if it is one factor."""
    if each.op in ("add", "subtract"):
        return args[0] + _scaled(args[1], ONE if each.op == "add" else -ONE)
    if each.op in ("multiply", "square") and min(map(len, args)) == 1:
        return [one.times(other) for one in args[0] for other in args[-1]]
    if each.op == "divide" and len(args[1]) == 1 and not args[1][0].factors:
        scalar, coefficient, _ = args[1][0]
        return [own.times(Product(1 / scalar, 1 / coefficient)) for own in args[0]]
    if each.op == "where" and each.args[0].names <= {*fixed}:
        test = each.args[0]
        return [*_where(args[1], test, True), *_where(args[2], test, False)]
    return None


def _scaled(products: list[Product], factor: Node) -> list[Product]:
    return [each._replace(coefficient=factor * each.coefficient) for each in products]


def _where(products: list[Product], test: Node, holds: bool) -> list[Product]:
    """Return them where the test holds, or fails. What may not be finite elsewhere stays inside the test."""

    def masked(tree: Node) -> Node:
        return apply("where", test, *((tree, ZERO) if holds else (ZERO, tree)))

    plain = [each for each in products if each.readings is not None]
    others = total(each.tree for each in products if each.readings is None)
    found = [each._replace(coefficient=masked(each.coefficient)) for each in plain]
    return found + [Product(ONE, ONE, (masked(others),))] * (others is not ZERO)
