"""Questions about what a tree holds: kinks, jumps, and integrands that quadrature may miss."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from femctrl.expressions.tree import FUNCTIONALS, PIECEWISE, STEPS, Node, walk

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
