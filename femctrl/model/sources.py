"""Sources at a point, as ``delta(x - x0)`` writes them.

A source g δ(x − x0) is the slope of the flux g H(x − x0). In that form the weak form takes it, and the mesh puts a
node on it as on any jump of a coefficient.
"""

from typing import NamedTuple

from femctrl.expressions.calculus import derivative, is_affine_in
from femctrl.expressions.tree import ZERO, Node, apply, substitute, variable, walk

_MARK = "@delta:"


class PointSource(NamedTuple):
    """``strength`` times δ(``axis`` − ``place``)."""

    axis: str
    place: float
    strength: Node

    @property
    def flux(self) -> Node:
        return self.strength * apply("less", self.place, variable(self.axis))


def delta(argument: Node, axes: tuple[str, ...]) -> Node:
    """A variable that stands for δ of this argument, until ``separated`` takes it out."""
    axis = variable(min(argument.names, default=""))
    slope = derivative(argument, axis).value if is_affine_in(argument, lambda each: each is axis) else None
    if len(argument.names) != 1 or axis.data not in axes or not slope:
        raise ValueError(
            "delta takes the distance from a fixed point, as in delta(x - 0.3); a source that moves needs a width"
        )
    place = -substitute(argument, {axis: ZERO}).data / slope + 0.0
    return variable(f"{_MARK}{axis.data}:{place!r}") / abs(slope)


def _is_delta(each: Node) -> bool:
    return each.op == "variable" and each.data.startswith(_MARK)


def has_delta(tree: Node) -> bool:
    return any(name.startswith(_MARK) for name in tree.names)


def separated(tree: Node) -> tuple[Node, list[PointSource]]:
    """The tree without its point sources, and those."""
    marks = list(filter(_is_delta, walk([tree]))) if has_delta(tree) else []
    if marks and not is_affine_in(tree, _is_delta):
        raise ValueError(
            "delta must be a factor of a term, once. In 2D and 3D a source at one point makes the field infinite "
            "there; spread it over a narrow peak"
        )
    sources = []
    for mark in marks:
        _, axis, place = mark.data.split(":")
        sources.append(PointSource(axis, float(place), derivative(tree, mark)))
    return substitute(tree, dict.fromkeys(marks, ZERO)) if marks else tree, sources
