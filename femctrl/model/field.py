"""One field's equation, m u_tt + c u_t = −d u_xxxx − k u_xxx + x^-m (x^m (a u_x + C))_x + R, and its ends."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import derivative, from_powers, polynomial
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
    A field with ``inertia`` is followed by its velocity, a field that ``is_velocity`` and has no equation of its own.
    ``speed`` is that of a field's waves, if it has any.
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
    inertia: Node = ZERO
    is_velocity: bool = False
    speed: Node | None = None

    @property
    def is_wave(self) -> bool:
        return self.speed is not None

    @property
    def has_outer_values(self) -> bool:
        """Whether its ends are those of ``model.characteristics``."""
        return not self.diffuses and not self.is_velocity

    @property
    def keeps_errors(self) -> bool:
        """Whether an error stays, and is not smoothed away."""
        return self.is_wave or not self.diffuses

    @property
    def has_moving_coefficients(self) -> bool:
        """Whether its diffusion or its capacity depends on it, and so may make a sharp edge."""
        return self.name in self.diffusion.free | self.capacity.free

    @property
    def is_elliptic(self) -> bool:
        return self.capacity is ZERO and self.inertia is ZERO

    @property
    def diffuses(self) -> bool:
        """Whether it has a term of second or higher order."""
        return self.diffusion is not ZERO or bool(self.helper)

    @property
    def spreads(self) -> bool:
        """Whether a disturbance spreads in time, and so makes a layer."""
        return not (self.keeps_errors or self.is_elliptic)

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

    def coefficients(self) -> dict[str, Node]:
        """Every tree that a user wrote for it, by its key. Several under one key differ in trailing spaces."""
        if self.is_velocity:
            return {}
        names = ("capacity", "diffusion", "convection", "reaction", *["inertia"] * (self.inertia is not ZERO))
        found = {f"{self.key}.{name}": getattr(self, name) for name in names}
        for side, trees in zip(SIDES, self.ends, strict=True):
            found |= {f"{self.key}.{side}" + " " * k: tree for k, tree in enumerate(trees)}
        return found | {f"{self.key}.reaction" + " " * k: each.flux for k, each in enumerate(self.point_sources, 1)}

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


def lacks_diffusion(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> bool:
    """Whether a field is declared with no diffusion and nothing of higher order."""
    return _is_zero(key, table, "diffusion", parameters) and not any(higher_orders(key, table, parameters))


def has_inertia(key: str, table: Mapping[str, Any], parameters: Mapping[str, float]) -> bool:
    return table.get("inertia") is not None and not _is_zero(key, table, "inertia", parameters)


def _is_zero(key: str, table: Mapping[str, Any], entry: str, parameters: Mapping[str, float]) -> bool:
    given = table.get(entry, 1)
    if callable(given) or isinstance(given, Node) or (isinstance(given, str) and has_unknown_names(given, parameters)):
        return False
    return number(f"{key}.{entry}", given, parameters) == 0


def require_consistent(field: FieldEquation, table: Mapping[str, Any], slopes: Collection[str]) -> bool:
    """The checks on a field that are the same on any mesh. Returns whether it is of first order.

    ``slopes`` are those of the fields without diffusion.
    """
    key, name = field.key, field.name
    for entry in ("capacity", "diffusion"):
        value = getattr(field, entry).value
        if value and not (entry == "diffusion" and field.hyperdiffusion):
            checks.positive(f"{key}.{entry}", value)
    if name != "u" and table.get("initial") is None and not field.is_elliptic:
        raise ValueError(f"{key}.initial is missing")
    if field.diffuses:
        return False
    if field.point_sources:
        raise ValueError(f"{key}.reaction: without diffusion, delta would make {name} infinite at its point")
    if any(C is not ZERO for C in (field.convection, *field.drift)) or not field.reaction.free.isdisjoint(slopes):
        return True
    for entry in (entry for entry in (*SIDES, "boundaries") if table.get(entry)):
        raise ValueError(
            f"{key}.{entry}: with no diffusion and no convection the field only reacts, and takes no equation there"
        )
    return False


def _require_first_order(field: FieldEquation, scope: Scope, radial: int) -> None:
    if radial:
        raise ValueError(f'{field.key}: a field of first order needs the geometry "slab"; put the term m C / x in R')
    if field.is_elliptic:
        raise ValueError(f"{field.key} has neither a capacity nor a diffusion; write it as integral(f, 0, x)")
    for name in field.convection.free & scope.pointwise - {"x", *scope.unknowns}:
        raise ValueError(f"{field.key}.convection cannot use the slope {name} while the diffusion is 0")


def inertia_of(name: str, key: str, table: Mapping[str, Any], scope: Scope) -> Node:
    """m, which is zero unless the field is a string or a beam."""
    if not has_inertia(key, table, scope.parameters):
        if table.get("initial_rate") is not None:
            raise ValueError(f"{key}.initial_rate is for a field with inertia")
        return ZERO
    dispersion = higher_orders(key, table, scope.parameters)[1]
    if dispersion or lacks_diffusion(key, table, scope.parameters):
        raise ValueError(f"{key}.inertia needs a diffusion or a hyperdiffusion, and no dispersion")
    m = scope.tree(table["inertia"], f"{key}.inertia", ("x",))
    if not m.names <= {"x"}:
        raise ValueError(f"{key}.inertia must be a number or a function of x")
    if m.value is not None:
        checks.positive(f"{key}.inertia", m.value)
    return m


def field_equation(name: str, key: str, table: Mapping[str, Any], scope: Scope, radial: int) -> FieldEquation:
    """``radial`` is m."""
    d, k = higher_orders(key, table, scope.parameters)
    if table.get("boundaries"):
        raise ValueError(f"{key}.boundaries: u has left and right ends, and so must every field")
    if radial and (d or k):
        raise ValueError(f'{key}.{"hyperdiffusion" if d else "dispersion"} needs the geometry "slab"')
    m = inertia_of(name, key, table, scope)
    defaults = {"capacity": float(m is ZERO), "diffusion": 1}
    c, a = (scope.tree(table.get(n, usual), f"{key}.{n}", (name, "x", "t")) for n, usual in defaults.items())
    C = scope.tree(table.get("convection", 0), f"{key}.convection", (name,), lone_by_name=False)
    R, sources = scope.reaction(table.get("reaction", 0), f"{key}.reaction", name)
    placed = tuple(_placed(each, f"{key}.reaction", scope, radial) for each in sources)
    field = FieldEquation(name, key, c, a, _tidied(C, name, radial), R, d, k, ((), ()), point_sources=placed, inertia=m)
    is_first_order = require_consistent(field, table, [f"{each}_x" for each in scope.without_diffusion])
    if is_first_order:
        _require_first_order(field, scope, radial)
    if not field.diffuses:
        left, right = (_equations(name, key, table, scope, side) for side in (0, 1))
        return replace(field, ends=(left, right))
    if m is not ZERO:
        field = replace(
            field,
            speed=apply("sqrt", apply("abs", a + derivative(a, variable(f"{name}_x")) * variable(f"{name}_x")) / m),
        )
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
    listed = _listed(given)
    if len(listed) != counts[side]:
        why = {(2, 2): "with hyperdiffusion", (1, 2): "with dispersion > 0", (2, 1): "with dispersion < 0"}
        raise ValueError(
            f"{end_key} {f'has {len(listed)}' if listed else 'is missing'}: {why.get(counts, 'at second order')}, "
            f"the left end takes {_COUNTS[counts[0]]} and the right end {_COUNTS[counts[1]]}"
        )
    return _equations(name, key, table, scope, side, is_third_order=sum(counts) == 3)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _equations(
    name: str, key: str, table: Mapping[str, Any], scope: Scope, side: int, is_third_order: bool = False
) -> tuple[Node, ...]:
    """Those that a field's table has for an end."""
    end_key, positional = f"{key}.{SIDES[side]}", (name, f"{name}_x", scope.inputs[0])
    trees = [scope.tree(each, end_key, positional, equation=True) for each in _listed(table.get(SIDES[side]))]
    if is_third_order and any(f"{name}_xx_x" in tree.free for tree in trees):
        raise ValueError(f"{end_key}: an end of a third-order equation cannot use {name}_xxx")
    if name in scope.without_diffusion and any(f"{name}_x" in tree.free for tree in trees):
        raise ValueError(f"{end_key}: a field of first order takes equations for values, and not for {name}_x")
    return tuple(scope.at_side(tree, side) for tree in trees)


def secant_rate(field: FieldEquation) -> Node:
    """(R(u) − R(0.99 u)) / (0.01 c), which over max |u| is a rate that stays finite where R is not Lipschitz."""
    u = variable(field.name)
    if field.name not in field.reaction.free:
        return ZERO
    return (field.reaction - substitute(field.reaction, {u: 0.99 * u})) * 100 / field.capacity
