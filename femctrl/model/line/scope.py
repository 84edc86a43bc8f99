"""The names of a plant on a line, where each field's value and slope at an end is an unknown of its own."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from femctrl.base.types import SAME
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, apply, constant, node, substitute, total, variable, walk
from femctrl.model.domain import CELLS, ENDS, SIDES, Domain, on, over, point_named
from femctrl.model.scope import READER, Scope, Vocabulary, X, flux_of, has_delta, normal, without_sources

_NUDGE = 1e-8  # of the length; a function that is 0/0 at a point is taken this far from it


def at_end(name: str, side: int) -> Node:
    return variable(f"{name}@{side}")


def outer_value(name: str, side: int) -> Node:
    """Return the value just outside an end of a field without diffusion. It takes the place in y of the slope."""
    return at_end(f"{name}_x", side)


def viscosity_of(name: str) -> Node:
    return variable(f"@viscosity:{name}")


class LineScope(Scope):
    """Unless it ``is_placed``, a mesh may still change the interval, and any point is let pass."""

    def __init__(
        self, domain: Domain, names: Vocabulary, whole_flux: Callable[[str, Self], Node], is_placed: bool
    ) -> None:
        super().__init__(domain, names, whole_flux)
        self.interval = domain.box[0]
        self.is_placed = is_placed
        #: The fields that are read at an end by their outer values
        self.without_diffusion: list[str] = []
        #: The slopes, such as u_xxx, that are no unknowns at an end, each with its field
        self.without_derivative: dict[Node, str] = {}
        self._optional |= {side: on(side) for side in SIDES}
        self._at_sides: dict[tuple[Node, int, bool], Node] = {}

    def add_helper(self, name: str) -> None:
        """Add the field u_xx that a third or fourth order needs."""
        self.unknowns.append(name)
        self.pointwise |= {name, f"{name}_x"}
        self.trees |= {name: variable(name), f"{name}x": variable(f"{name}_x")}

    @property
    def jumping(self) -> set[str]:
        slopes = [f"{name}_x" for name in self.unknowns]
        return super().jumping | {name + end for name in (*slopes, *self.rates) for end in ENDS}

    def _through(self, flux: Node, boundary: Node) -> Node:
        ends = [variable(f"@on:{side}") for side in SIDES]
        if boundary not in ends:
            raise ValueError("the second argument of flux must be left or right")
        return self.at_side(flux, ends.index(boundary))

    def integrated(self, region: str, tree: Node) -> Node:
        if region in ENDS:
            return self.at_side(tree, ENDS.index(region), True)
        return self.integral(tree) if region == CELLS else self.at(tree, constant(point_named(region).item()))

    def integral(self, tree: Node, *limits: Node) -> Node:
        """Return the integral over the domain, or between two limits."""
        if len(limits) == 1:
            raise ValueError("on a line, integral takes no limit or two, as in integral(u, 0, 0.5)")
        if limits:
            return self._between(tree, *limits)
        tree, sources = without_sources(self.require_inside(tree, "an integral"))
        if sources:
            return self.integral(tree) + total(self.at(each.strength, constant(each.place)) for each in sources)
        if not any(name in self.pointwise or name[0] == "@" for name in tree.free):
            return (self.interval[1] - self.interval[0]) * tree
        return over(CELLS, tree)

    def _between(self, tree: Node, low: Node, high: Node) -> Node:
        """Fixed limits cut the integrand off. Others read the field that is its running integral."""
        for limit in (low, high):
            if limit is not X and limit.free & self.pointwise:
                raise ValueError("a limit of integral is x itself or one number, such as a state")
            if limit.value is not None and not self._is_in_domain(limit.value):
                raise ValueError(
                    "the limit {:g} lies outside the domain [{:.15g}, {:.15g}]".format(limit.value, *self.interval)
                )
        if has_delta(tree):
            raise ValueError("an integral between limits cannot use delta; use at(...)")
        if low.value is not None and high.value is not None:
            first, last = sorted((low.value, high.value))
            is_within = apply("less_equal", first, X) * apply("less_equal", X, last)
            return float(np.sign(high.value - low.value)) * self.integral(apply("where", is_within, tree, 0))
        if tree not in self.running:
            self._require_open("an integral whose limit moves")
            self._add_running(tree)
        running = variable(self.running[tree])
        lower, upper = (running if limit is X else self.at(running, limit) for limit in (low, high))
        return upper - lower

    def _is_in_domain(self, x: float) -> bool:
        """Return whether a point lies inside, or may do so once the mesh is known."""
        a, b = self.interval
        is_inside = a - SAME * (b - a) <= x <= b + SAME * (b - a)
        self.strays |= not is_inside
        return is_inside or not self.is_placed

    def at(self, tree: Node, *coordinates: Node) -> Node:
        (position,) = coordinates
        if position.free & self.pointwise:
            raise ValueError("the second argument of at is one position, and cannot use x or a field")
        a, b = self.interval
        x0 = position.value
        if x0 is not None:
            for side, end in enumerate(self.interval):
                if abs(x0 - end) <= SAME * (b - a):
                    return self.at_side(tree, side)
            if not self._is_in_domain(x0):
                raise ValueError(f"at(..., {x0:g}) lies outside the domain [{a:.15g}, {b:.15g}]")
        changes = {
            variable(name + suffix): node("sample", (position, READER), (name, order))
            for name in self.unknowns
            for order, suffix in enumerate(("", "_x"))
        }
        return substitute(tree, changes | {X: position}) if x0 is None else self._placed(tree, changes, x0)

    def at_side(self, tree: Node, side: int, from_inside: bool = False) -> Node:
        """Return the value at an end. ``from_inside`` gives the limit of a coefficient that jumps just at the end."""
        if (tree, side, from_inside) not in self._at_sides:
            self._at_sides[tree, side, from_inside] = self._at_side(tree, side, from_inside)
        return self._at_sides[tree, side, from_inside]

    def _at_side(self, tree: Node, side: int, from_inside: bool) -> Node:
        outward = 2 * side - 1
        changes = {variable(name): at_end(name, side) for name in self.pointwise}
        changes[normal("x")] = constant(outward)
        for name in (name for name in self.fields if flux_of(name).data in tree.free):
            changes[flux_of(name)] = outward * self.at_side(self.whole_flux(name), side, True)
        changes |= {variable(name): outer_value(name, side) for name in self.without_diffusion}
        for slope, name in self.without_derivative.items():
            changes[slope] = node("sample", (constant(self.interval[side]), READER), (name, 1))
        x0 = self.interval[side]
        other = self.interval[1 - side]
        return self._placed(
            tree, changes, x0 + from_inside * math.copysign(4 * np.spacing(abs(x0) + abs(other)), other - x0)
        )

    def _placed(self, tree: Node, changes: dict[Node, Node], x0: float) -> Node:
        a, b = self.interval
        nodes = walk([tree], ("integral", "sample"))
        of_x = [each for each in nodes if each.names == {"x"}]
        for x in (x0, x0 + math.copysign(_NUDGE * (b - a), a + b - 2 * x0)):
            values = values_of(of_x, {"x": np.float64(x)})
            placed = substitute(tree, changes | {each: constant(values[each]) for each in of_x})
            if all(math.isfinite(each.value or 0) for each in walk([placed])):
                break
        return placed
