"""One field's equation, c u_t = −d u_xxxx − k u_xxx + x^-m (x^m (a u_x + C))_x + R, and its ends."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import from_powers, polynomial
from femctrl.expressions.callables import probing
from femctrl.expressions.parser import parse
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import ZERO, Node, apply, constant, substitute, variable
from femctrl.model.scope import SIDES, Scope, at_end

_COUNTS = ("no equation", "one equation", "two equations")


@dataclass(frozen=True, eq=False)
class FieldEquation:
    """``key`` is the section that declares it. ``ends`` holds each end's equations, as trees that must vanish.

    On a mesh with named ``boundaries``, they take the place of the ends, and ``drift`` has C along each axis.
    """

    name: str
    key: str
    capacity: Node
    diffusion: Node
    convection: Node
    reaction: Node
    hyperdiffusion: float
    dispersion: float
    ends: tuple[tuple[Node, ...], tuple[Node, ...]]
    drift: tuple[Node, ...] = ()
    boundaries: Mapping[str, Node] = dataclasses.field(default_factory=dict)

    @property
    def of_plant(self) -> bool:
        return self.key.startswith("plant")

    @property
    def helper(self) -> str | None:
        """The name of the second field, u_xx, that third and fourth order need."""
        return f"{self.name}_xx" if self.hyperdiffusion or self.dispersion else None

    @property
    def upstream(self) -> int | None:
        """Under dispersion alone, the end at which short waves enter. It takes two equations."""
        return None if self.hyperdiffusion or not self.dispersion else int(self.dispersion > 0)

    @property
    def higher_flux(self) -> Node:
        """−d u_xxx − k u_xx."""
        return -self.hyperdiffusion * variable(f"{self.helper}_x") - self.dispersion * variable(f"{self.helper}")

    def higher_flux_at(self, side: int) -> Node:
        """The same at an end. Upstream, a multiplier frees the equation that is tested there."""
        slope = -self.hyperdiffusion + (side == self.upstream)
        return slope * at_end(f"{self.helper}_x", side) - self.dispersion * at_end(f"{self.helper}", side)

    def guarded(self, coefficient: Node) -> Node:
        """|a| for a, or |c| for c. They are the same, but for the overshoot of a layer that the mesh does not hold."""
        return apply("abs", coefficient) if self.name in coefficient.free and not self.hyperdiffusion else coefficient

    def substituted(self, changes: Mapping[Node, Node]) -> "FieldEquation":
        """With these changes made in its reaction, its ends and its boundaries."""
        left, right = (tuple(substitute(tree, changes) for tree in end) for end in self.ends)
        boundaries = {name: substitute(tree, changes) for name, tree in self.boundaries.items()}
        return replace(self, reaction=substitute(self.reaction, changes), ends=(left, right), boundaries=boundaries)

    @cached_property
    def powers(self) -> Array | None:
        """C's coefficients, if it is a polynomial in this field alone."""
        return polynomial(self.convection, self.name)


def number(key: str, given: Any, parameters: Mapping[str, float]) -> float:
    """A number, or an expression of the parameters."""
    if isinstance(given, str):
        given = parse(given, {name: constant(value) for name, value in parameters.items()}, key).value
    return checks.finite(key, given)


def higher_orders(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> tuple[float, float]:
    d, k = (number(f"{key}.{name}", table.get(name, 0), parameters) for name in ("hyperdiffusion", "dispersion"))
    return checks.between(f"{key}.hyperdiffusion", d, 0), k


def field_equation(name: str, key: str, table: Mapping[str, Any], scope: Scope, radial: int) -> FieldEquation:
    """``radial`` is m."""
    d, k = higher_orders(key, table, scope.parameters)
    if table.get("boundaries"):
        raise ValueError(f"{key}.boundaries: u has left and right ends, and so must every field")
    if radial and (d or k):
        raise ValueError(f'{key}.{"hyperdiffusion" if d else "dispersion"} needs the geometry "slab"')
    c, a = (scope.tree(table.get(n, 1), f"{key}.{n}", (name, "x", "t")) for n in ("capacity", "diffusion"))
    C = scope.tree(table.get("convection", 0), f"{key}.convection", (name,), lone_by_name=False)
    R = scope.tree(table.get("reaction", 0), f"{key}.reaction", (name, "x", "t"), lone_by_name=False)
    if c.value is not None:
        checks.positive(f"{key}.capacity", c.value)
    if a.value is not None and not d and not (k and a.value == 0):
        checks.positive(f"{key}.diffusion", a.value)
    counts = (2, 2) if d else (1, 2) if k > 0 else (2, 1) if k else (1, 1)
    left, right = (_end(name, key, table, scope, side, counts, radial) for side in (0, 1))
    return FieldEquation(name, key, c, a, _tidied(C, name, radial), R, d, k, (left, right))


def _tidied(C: Node, name: str, radial: int) -> Node:
    """A constant in C does nothing in a slab, but its rounding error would act as a source."""
    if (powers := polynomial(C, name)) is not None:
        return from_powers(powers * (np.arange(len(powers)) + radial > 0), variable(name))
    if radial or C.names != {name}:
        return C
    with probing():
        at_zero = values_of([C], {name: np.zeros(1)})[C]
    return C - float(np.nan_to_num(at_zero, posinf=0, neginf=0)[0])


def _end(
    name: str, key: str, table: Mapping[str, Any], scope: Scope, side: int, counts: tuple[int, int], radial: int
) -> tuple[Node, ...]:
    given, end_key = table.get(SIDES[side]), f"{key}.{SIDES[side]}"
    if radial and side == 0 and scope.interval[0] == 0 and (scope.is_placed or given is None):
        if given is not None:
            raise ValueError(f"{end_key}: x = 0 is the centre, which takes no condition")
        return (at_end(f"{name}_x", 0),)
    scope.strays |= bool(radial and side == 0 and scope.interval[0] == 0)
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if len(listed) != counts[side]:
        why = {(2, 2): "with hyperdiffusion", (1, 2): "with dispersion > 0", (2, 1): "with dispersion < 0"}
        raise ValueError(
            f"{end_key} {f'has {len(listed)}' if listed else 'is missing'}: {why.get(counts, 'at second order')}, "
            f"the left end takes {_COUNTS[counts[0]]} and the right end {_COUNTS[counts[1]]}"
        )
    trees = [scope.tree(each, end_key, (name, f"{name}_x", scope.inputs[0]), equation=True) for each in listed]
    if sum(counts) == 3 and any(f"{name}_xx_x" in tree.free for tree in trees):
        raise ValueError(f"{end_key}: an end of a third-order equation cannot use {name}_xxx")
    return tuple(scope.at_side(tree, side) for tree in trees)


def secant_rate(field: FieldEquation) -> Node:
    """(R(u) − R(0.99 u)) / (0.01 c), which over max |u| is a rate that stays finite where R is not Lipschitz."""
    u = variable(field.name)
    if field.name not in field.reaction.free:
        return ZERO
    return (field.reaction - substitute(field.reaction, {u: 0.99 * u})) * 100 / field.capacity
