"""What a tree holds: kinks, jumps, integrands that quadrature may miss, and products that can be matrices."""

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

from femctrl.expressions.tree import FUNCTIONALS, ONE, PIECEWISE, STEPS, ZERO, Node, apply, fold, total, walk

_POLYNOMIAL = ("constant", "variable", "add", "subtract", "multiply", "square", "integral", "sample")


@lru_cache(maxsize=256)
def integrands(tree: Node) -> list[Node]:
    """Those that are no polynomials, and that element quadrature may therefore miss."""
    found = [each.args[0] for each in walk([tree]) if each.op == "integral"]
    return [integrand for integrand in found if any(each.op not in _POLYNOMIAL for each in walk([integrand]))]


def switches_with_state(tree: Node) -> bool:
    """Whether an integrand has a jump or a kink that moves, so that no node can be put on it."""
    return any(map(has_moving_kinks, integrands(tree)))


def has_moving_kinks(integrand: Node) -> bool:
    return any(each.op in PIECEWISE and each.names - {"x"} for each in walk([integrand]))


def has_kinks(trees: list[Node]) -> bool:
    """Whether any may have a kink or a jump as a function of the state."""
    return any((each.op in PIECEWISE or each.op == "call") and each.names - {"x", "t"} for each in walk(trees))


def jumps_in(trees: Iterable[Node]) -> set[Node]:
    """Return the nodes at which these trees may jump."""
    return {each for each in walk(trees) if each.op in STEPS or each.op == "mod"}


def jumps_with_state(trees: Iterable[Node], axes: Iterable[str]) -> bool:
    """Whether any has a jump whose place depends on the state."""
    return any(each.names - {*axes, "t"} for each in jumps_in(trees))


def field_read(each: Node) -> str | None:
    """The name of what a variable or a sample reads, at an end or not."""
    if each.op == "sample":
        return str(each.data[0])
    return each.data.partition("@")[0] if each.op == "variable" else None


def fields_read(trees: Iterable[Node]) -> set[str | None]:
    return set(map(field_read, walk(trees)))


def has_extremes(trees: Iterable[Node]) -> bool:
    """Whether any reads a maximum or a minimum over the domain."""
    return any(each.op == "largest" for each in walk(trees))


def is_polynomial_in(tree: Node, names: Collection[str]) -> bool:
    """Whether it is one of low degree in these variables, wherever its conditions on others hold."""

    def is_plain(each: Node) -> bool:
        if each.op == "power":
            return each.args[1].value in (1, 2, 3, 4)
        if each.op in ("divide", "where"):
            return each.args[each.op == "divide"].free.isdisjoint(names)
        return each.op in _POLYNOMIAL

    return all(is_plain(each) or each.free.isdisjoint(names) for each in walk([tree]))


def switches_of(trees: Iterable[Node]) -> list[Node]:
    """Return what changes its sign wherever these trees have a kink, outside their integrals."""
    found = []
    for each in walk(trees, FUNCTIONALS):
        if each.op in ("minimum", "maximum", "less", "less_equal"):
            found.append(each.args[0] - each.args[1])
        elif each.op in ("abs", "sign"):
            found.append(each.args[0])
    return list(dict.fromkeys(found))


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


def functions_of_time(trees: Sequence[Node]) -> list[Node]:
    """Return the largest parts of some trees that read t alone."""
    found = [arg for each in walk(trees) if each.names != {"t"} for arg in each.args if arg.names == {"t"}]
    return list(dict.fromkeys([*found, *(tree for tree in trees if tree.names == {"t"})]))
