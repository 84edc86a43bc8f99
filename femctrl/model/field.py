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
from femctrl.expressions.parser import has_unknown_names, parse
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import ZERO, Node, apply, constant, substitute, variable
from femctrl.model.scope import SIDES, Scope, at_end
from femctrl.model.sources import PointSource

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
    point_sources: tuple[PointSource, ...] = ()

    @property
    def is_elliptic(self) -> bool:
        return self.capacity is ZERO

    @property
    def diffuses(self) -> bool:
        """Whether it has a term of second or higher order. A field without one takes no ends."""
        return self.diffusion is not ZERO or bool(self.helper)

    @property
    def spreads(self) -> bool:
        """Whether a disturbance spreads in time, and so makes a layer."""
        return self.diffuses and not self.is_elliptic

    @property
    def rate(self) -> str:
        """The name of the field that is its time derivative."""
        return f"{self.name}_t"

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
        sources = tuple(each._replace(strength=substitute(each.strength, changes)) for each in self.point_sources)
        reaction = substitute(self.reaction, changes)
        return replace(self, reaction=reaction, ends=(left, right), boundaries=boundaries, point_sources=sources)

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


def only_reacts(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> bool:
    """Whether a field is declared with no diffusion and nothing of higher order."""
    given = table.get("diffusion", 1)
    is_constant = not callable(given) and not isinstance(given, Node)
    if isinstance(given, str):
        is_constant = not has_unknown_names(given, parameters)
    return (
        is_constant
        and number(f"{key}.diffusion", given, parameters) == 0
        and not any(higher_orders(key, table, parameters))
    )


def require_consistent(field: FieldEquation, table: Mapping[str, Any], axes: tuple[str, ...]) -> None:
    """The checks on a field that are the same on any mesh."""
    key, name = field.key, field.name
    for entry in ("capacity", "diffusion"):
        value = getattr(field, entry).value
        if value and not (entry == "diffusion" and field.hyperdiffusion):
            checks.positive(f"{key}.{entry}", value)
    if name != "u" and table.get("initial") is None and not field.is_elliptic:
        raise ValueError(f"{key}.initial is missing")
    if field.diffuses:
        return
    is_carried = any(C is not ZERO for C in (field.convection, *field.drift))
    if is_carried or field.reaction.free & {f"{name}_{axis}" for axis in axes}:
        raise ValueError(f"{key}.diffusion must be positive where the field has a convection or reads its own slope")
    for entry in (entry for entry in (*SIDES, "boundaries") if table.get(entry)):
        raise ValueError(f"{key}.{entry}: with diffusion = 0 the field only reacts, and takes no equation there")
    if field.point_sources:
        raise ValueError(f"{key}.reaction: without diffusion, delta would make {name} infinite at its point")


def field_equation(name: str, key: str, table: Mapping[str, Any], scope: Scope, radial: int) -> FieldEquation:
    """``radial`` is m."""
    d, k = higher_orders(key, table, scope.parameters)
    if table.get("boundaries"):
        raise ValueError(f"{key}.boundaries: u has left and right ends, and so must every field")
    if radial and (d or k):
        raise ValueError(f'{key}.{"hyperdiffusion" if d else "dispersion"} needs the geometry "slab"')
    c, a = (scope.tree(table.get(n, 1), f"{key}.{n}", (name, "x", "t")) for n in ("capacity", "diffusion"))
    C = scope.tree(table.get("convection", 0), f"{key}.convection", (name,), lone_by_name=False)
    R, sources = scope.reaction(table.get("reaction", 0), f"{key}.reaction", name)
    placed = tuple(_placed(each, f"{key}.reaction", scope, radial) for each in sources)
    # Without diffusion the ends' slopes are unused, and are set to zero.
    unused = (at_end(f"{name}_x", 0),), (at_end(f"{name}_x", 1),)
    field = FieldEquation(name, key, c, a, _tidied(C, name, radial), R, d, k, unused, point_sources=placed)
    require_consistent(field, table, scope.axes)
    if not field.diffuses:
        return field
    counts = (2, 2) if d else (1, 2) if k > 0 else (2, 1) if k else (1, 1)
    left, right = (_end(name, key, table, scope, side, counts, radial) for side in (0, 1))
    return replace(field, ends=(left, right))


def _placed(source: PointSource, key: str, scope: Scope, radial: int) -> PointSource:
    """With its strength taken at its point, and weighted by x^m there."""
    a, b = scope.interval
    if not a + 1e-9 * (b - a) < source.place < b - 1e-9 * (b - a):
        scope.strays = True
        if scope.is_placed:
            raise ValueError(
                f"{key}: delta at x = {source.place:g} must lie inside the domain ({a:.15g}, {b:.15g}); "
                "a source at an end is a flux in that end's equation"
            )
    if any(name.endswith("_x") for name in source.strength.free & scope.pointwise):
        raise ValueError(f"{key}: delta cannot multiply a slope, which jumps at its point")
    return source._replace(strength=source.place**radial * scope.at(source.strength, constant(source.place)))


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
