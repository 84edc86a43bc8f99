"""The names that a plant's expressions may use, and the trees that they stand for.

A tree's variables are ``x``, ``t``, the inputs, the states, and each field and its slope. The others have names that no
user can type: a time derivative ``u'``, a value at the left or right end ``u@0`` or ``u@1``, and those below.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.expressions.callables import PythonFunction, arguments
from femctrl.expressions.parser import FUNCTIONS, Located, parse
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import Node, apply, call, constant, node, substitute, total, variable, walk

X, T = variable("x"), variable("t")
ELEMENT_SIZE, WEIGHTS, READER = variable("@h"), variable("@dx"), variable("@reader")
SIDES = ("left", "right")
_NUDGE = 1e-8  # of the length; a function that is 0/0 at a point is taken this far from it


def rate_of(name: str) -> Node:
    return variable(f"{name}'")


def at_end(name: str, side: int) -> Node:
    return variable(f"{name}@{side}")


def viscosity_of(name: str) -> Node:
    return variable(f"@viscosity:{name}")


class Scope(Mapping[str, Node]):
    """``fields`` are the user's. A field u of third or fourth order has a helper field, ``u_xx``.

    ``used`` gathers the names that have been looked up, through outputs too.
    """

    def __init__(
        self,
        interval: tuple[float, float],
        parameters: Mapping[str, float],
        fields: Sequence[str],
        helpers: Sequence[str],
        inputs: Sequence[str],
        scalars: Sequence[str],
        outputs: Mapping[str, Any],
    ) -> None:
        self.interval, self.parameters, self.outputs = interval, parameters, outputs
        self.unknowns, self.inputs = [*fields, *helpers], inputs
        self.pointwise = {"x", *self.unknowns, *(f"{name}_x" for name in self.unknowns)}
        self.trees = {name: variable(name) for name in (*(f + d for f in fields for d in ("", "_x")), "x", "t")}
        for name in helpers:
            self.trees |= {name: variable(name), f"{name}x": variable(f"{name}_x")}
        self.trees |= {name: variable(name) for name in (*inputs, *scalars)}
        self.trees |= {name: constant(value) for name, value in parameters.items()}
        self.used: set[str] = set()
        self.without_derivative: dict[Node, str] = {}  # u_xxx at an end, where it is no unknown
        self.is_placed = True  # false while a mesh may still change the interval
        self.strays = False  # whether anything was let pass on that account
        self._resolved: dict[str, tuple[Node, set[str]]] = {}
        self._pending: list[str] = []
        self._at_sides: dict[tuple[Node, int, bool], Node] = {}

    def __contains__(self, name: object) -> bool:
        return name in self.trees or name in self.outputs

    def __iter__(self) -> Iterator[str]:
        return iter({**self.trees, **self.outputs})

    def __len__(self) -> int:
        return len({**self.trees, **self.outputs})

    def __getitem__(self, name: str) -> Node:
        self.used.add(name)
        if name in self.trees:
            return self.trees[name]
        if name not in self._resolved:
            self._resolved[name] = self._output(name)
        self.used |= self._resolved[name][1]
        return self._resolved[name][0]

    def _output(self, name: str) -> tuple[Node, set[str]]:
        if name in self._pending:
            circle = " needs ".join([*self._pending[self._pending.index(name) :], name])
            raise Located(f"outputs.{name}: outputs cannot need each other, but {circle}")
        if len(self._pending) > checks.MAX_NESTING // 5:
            raise Located(f"outputs.{name}: outputs are built on each other more than {checks.MAX_NESTING // 5} deep")
        before, self.used = self.used, set()
        self._pending.append(name)
        try:
            return self.scalar(self.outputs[name], f"outputs.{name}"), self.used
        finally:
            self._pending.pop()
            self.used = before

    def define(self, name: str, tree: Node) -> None:
        self.trees[name] = tree
        self._resolved.clear()

    @cached_property
    def _functions(self) -> dict[str, Any]:
        return {**FUNCTIONS, "at": (2, self.at), "integral": (1, self.integral)}

    def tree(
        self, given: Any, key: str, positional: tuple[str, ...] = (), lone_by_name: bool = True, equation: bool = False
    ) -> Node:
        """Of text, a number, a callable or a tree. ``positional`` names the arguments that a callable does not."""
        if isinstance(given, Node):
            self.used |= given.names
            return given
        if callable(given):
            given = getattr(given, "source", given)
            if callable(given):
                names = arguments(given, positional, self, key, self.parameters, lone_by_name)
                lone_name = names[0] if len(names) == 1 and not positional else None
                return call(PythonFunction(given, key, lone_name), *(self[name] for name in names))
        if isinstance(given, str):
            return parse(given, self, key, self._functions, equation)
        if equation:
            raise ValueError(f'{key} must be an equation in quotes, such as "u = 0", not {checks.shown(given)}')
        return constant(checks.finite(key, given))

    def scalar(self, given: Any, key: str) -> Node:
        return self.require_scalar(self.tree(given, key), key)

    def require_scalar(self, tree: Node, key: str) -> Node:
        if varying := sorted(tree.free & self.pointwise, key=lambda name: (name == "x", name)):
            name = varying[0].replace("_xx_x", "_xxx")
            raise Located(
                f"{key} must be one number, but {name} varies along the domain; use at(..., x0) or integral(...)"
            )
        return tree

    def integral(self, tree: Node) -> Node:
        if not any(name in self.pointwise or name[0] == "@" for name in tree.free):
            return (self.interval[1] - self.interval[0]) * tree
        return apply("integral", tree, WEIGHTS)

    def at(self, tree: Node, position: Node) -> Node:
        if position.free & self.pointwise:
            raise ValueError("the second argument of at is one position, and cannot use x or a field")
        (a, b), x0 = self.interval, position.value
        if x0 is not None:
            for side, end in enumerate(self.interval):
                if abs(x0 - end) <= 1e-9 * (b - a):
                    return self.at_side(tree, side)
            if self.is_placed and not a < x0 < b:
                raise ValueError(f"at(..., {x0:g}) lies outside the domain [{a:.15g}, {b:.15g}]")
            self.strays |= not a < x0 < b
        changes = {
            variable(name + suffix): node("sample", (position, READER), (name, order))
            for name in self.unknowns
            for order, suffix in enumerate(("", "_x"))
        }
        return substitute(tree, changes | {X: position}) if x0 is None else self._placed(tree, changes, x0)

    def at_side(self, tree: Node, side: int, from_inside: bool = False) -> Node:
        """``from_inside`` gives the limit of a coefficient that jumps just at the end."""
        if (tree, side, from_inside) not in self._at_sides:
            self._at_sides[tree, side, from_inside] = self._at_side(tree, side, from_inside)
        return self._at_sides[tree, side, from_inside]

    def _at_side(self, tree: Node, side: int, from_inside: bool) -> Node:
        changes = {variable(name): at_end(name, side) for name in self.pointwise}
        for slope, name in self.without_derivative.items():
            changes[slope] = node("sample", (constant(self.interval[side]), READER), (name, 1))
        x0, other = self.interval[side], self.interval[1 - side]
        return self._placed(
            tree, changes, x0 + from_inside * math.copysign(4 * np.spacing(abs(x0) + abs(other)), other - x0)
        )

    def _placed(self, tree: Node, changes: dict[Node, Node], x0: float) -> Node:
        (a, b), nodes = self.interval, walk([tree], ("integral", "sample"))
        of_x = [each for each in nodes if each.names == {"x"}]
        for x in (x0, x0 + math.copysign(_NUDGE * (b - a), a + b - 2 * x0)):
            values = values_of(of_x, {"x": np.float64(x)})
            placed = substitute(tree, changes | {each: constant(values[each]) for each in of_x})
            if all(math.isfinite(each.value or 0) for each in walk([placed])):
                break
        return placed

    def energy(self, weight: Node, fields: Sequence[str], states: Sequence[str]) -> Node:
        squares = self.integral(weight * total(variable(name) ** 2 for name in fields))
        return 0.5 * (squares + total(variable(name) ** 2 for name in states))
