"""One field's equation, m u_tt + c u_t = −d u_xxxx − k u_xxx + x^-m (x^m (a u_x + C))_x + R, and its ends."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.base.sections import Section
from femctrl.expressions.calculus import polynomial
from femctrl.expressions.parser import has_unknown_names, parse
from femctrl.expressions.tree import ZERO, Node, apply, constant, substitute, variable
from femctrl.model.answers.keys import Key, numbered
from femctrl.model.scope import SIDES, at_end
from femctrl.model.sources import PointSource


@dataclass(frozen=True, eq=False)
class FieldEquation:
    """``key`` is the section that declares it. ``ends`` holds each end's equations, as trees that must vanish.

    On a mesh with named ``boundaries``, they take the place of the ends, and ``drift`` has C along each axis.
    A field with ``inertia`` is followed by its velocity, a field that ``is_velocity`` and has no equation of its own.
    ``speed`` is that of a field's waves, if it has any. Where the diffusion is a ``tensor``, ``diffusion`` is about
    its least eigenvalue. ``sheets`` is the part of the drift that stands for sources on lines or planes.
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
    tensor: tuple[tuple[Node, ...], ...] = ()
    sheets: tuple[Node, ...] = ()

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
    def constant_capacity(self) -> float:
        """Its capacity if that is a positive number, and otherwise 1."""
        return self.capacity.value or 1.0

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

    def coefficients(self) -> dict[Key, Node]:
        """Return every tree that a user wrote for it."""
        if self.is_velocity:
            return {}
        entries = {"capacity": self.capacity, "diffusion": self.diffusion}
        entries |= {"convection": self.convection, "reaction": self.reaction}
        if self.inertia is not ZERO:
            entries["inertia"] = self.inertia
        entries |= {f"boundaries.{name}": tree for name, tree in self.boundaries.items()}
        found = {Key(f"{self.key}.{entry}"): tree for entry, tree in entries.items()}
        for side, trees in zip(SIDES, self.ends, strict=True):
            found |= numbered(f"{self.key}.{side}", trees)
        found |= numbered(f"{self.key}.convection", self.drift)
        found |= numbered(f"{self.key}.diffusion", (entry for row in self.tensor for entry in row), first=1)
        return found | numbered(f"{self.key}.reaction", (source.flux for source in self.point_sources), first=1)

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


def is_periodic(equation: object) -> bool:
    """Whether this is the word that joins two ends or boundaries."""
    return isinstance(equation, str) and equation.strip().lower() == "periodic"


def number(key: str, given: object, parameters: Mapping[str, float]) -> float:
    """A number, or an expression of the parameters."""
    if isinstance(given, str):
        given = parse(given, {name: constant(value) for name, value in parameters.items()}, key).value
    return checks.finite(key, given)


def higher_orders(key: str, table: Section, parameters: Mapping[str, float]) -> tuple[float, float]:
    d, k = (number(f"{key}.{name}", table.get(name, 0), parameters) for name in ("hyperdiffusion", "dispersion"))
    return checks.between(f"{key}.hyperdiffusion", d, 0), k


def lacks_diffusion(key: str, table: Section, parameters: Mapping[str, float]) -> bool:
    """Whether a field is declared with no diffusion and nothing of higher order."""
    return _is_zero(key, table, "diffusion", parameters) and not any(higher_orders(key, table, parameters))


def has_inertia(key: str, table: Section, parameters: Mapping[str, float]) -> bool:
    return table.get("inertia") is not None and not _is_zero(key, table, "inertia", parameters)


def _is_zero(key: str, table: Section, entry: str, parameters: Mapping[str, float]) -> bool:
    given = table.get(entry, 1)
    if (
        callable(given)
        or isinstance(given, Node | list)
        or (isinstance(given, str) and has_unknown_names(given, parameters))
    ):
        return False
    return number(f"{key}.{entry}", given, parameters) == 0


def require_consistent(field: FieldEquation, table: Section, slopes: Collection[str]) -> bool:
    """The checks on a field that are the same on any mesh. Returns whether it is of first order.

    ``slopes`` are those of the fields without diffusion.
    """
    key = field.key
    name = field.name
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


def secant_rate(field: FieldEquation) -> Node:
    """(R(u) − R(0.99 u)) / (0.01 c), which over max |u| is a rate that stays finite where R is not Lipschitz."""
    u = variable(field.name)
    if field.name not in field.reaction.free:
        return ZERO
    return (field.reaction - substitute(field.reaction, {u: 0.99 * u})) * 100 / field.capacity
