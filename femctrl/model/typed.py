"""A field's equation as it is typed, on a line or on a mesh:

m u_tt + c u_t = −d u_xxxx − k u_xxx + x^-m div(x^m (a ∇u + C)) + R.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING

from femctrl.base import checks
from femctrl.base.types import Section
from femctrl.expressions.calculus import derivative
from femctrl.expressions.parser import has_unknown_names, parse
from femctrl.expressions.tree import ONE, ZERO, Node, apply, constant, rate_of, total, variable
from femctrl.model.domain import AXES, SIDES, Domain
from femctrl.model.forms.tracing import Argument, Form, integrands
from femctrl.model.parts import Declaration, Key, numbered
from femctrl.model.scope import ELEMENT_SIZE, PointSource, Scope, T, readings
from femctrl.model.weak import FieldEquation, PositiveCoefficient, eigenvalue_bounds

if TYPE_CHECKING:
    import skfem


@dataclass(frozen=True, eq=False, kw_only=True)
class TypedField:
    """The coefficients of a field, which the section ``key`` declares.

    ``drift`` has C along each axis. Where a is a ``tensor``, ``diffusion`` is about its least eigenvalue. ``added``
    is what the user's own weak-form terms add to the source, and to the flux along each axis.
    """

    name: str
    key: str
    capacity: Node = ONE
    diffusion: Node = ZERO
    drift: tuple[Node, ...] = (ZERO,)
    reaction: Node = ZERO
    tensor: tuple[tuple[Node, ...], ...] = ()
    point_sources: tuple[PointSource, ...] = ()
    added: tuple[Node, ...] = ()
    hyperdiffusion: float = 0.0

    @property
    def diffuses(self) -> bool:
        """Whether it has a term of second or higher order."""
        return self.diffusion is not ZERO

    @property
    def is_elliptic(self) -> bool:
        return self.capacity is ZERO

    def guarded(self, coefficient: Node) -> Node:
        """Return |a| for a, or |c| for c, if that depends on the field.

        They are the same wherever the equation is well posed. But the overshoot of a layer that the mesh does not
        hold must not diffuse backward.
        """
        return apply("abs", coefficient) if self.name in coefficient.free and not self.hyperdiffusion else coefficient

    def conducted(self, vector: Sequence[Node]) -> list[Node]:
        """Return the diffusion times a vector."""
        if self.tensor:
            return [total(entry * each for entry, each in zip(row, vector, strict=True)) for row in self.tensor]
        return [self.guarded(self.diffusion) * each for each in vector]

    @property
    def written(self) -> dict[Key, Node]:
        """Every tree that a user wrote for it."""
        entries = {"capacity": self.capacity, "diffusion": self.diffusion, "reaction": self.reaction}
        found = {Key(f"{self.key}.{entry}"): tree for entry, tree in entries.items()}
        found |= numbered(f"{self.key}.convection", self.drift)
        found |= numbered(f"{self.key}.diffusion", (entry for row in self.tensor for entry in row), first=1)
        found |= numbered(f"{self.key}.reaction", (source.flux for source in self.point_sources), first=1)
        return found | numbered("plant.terms", self.added)

    @property
    def positive(self) -> dict[str, Node]:
        """The coefficients that must not turn negative. The capacity is less what the reaction has of u_t."""
        capacity = self.capacity - derivative(self.reaction, variable(f"{self.name}_t"))
        return {"capacity": capacity} | ({} if self.hyperdiffusion else {"diffusion": self.diffusion})

    def equation(self, weight: Node, may_vanish: Collection[str] = ()) -> FieldEquation:
        """Return its weak equation inside the domain. The back end can follow it where some coefficients vanish."""
        axes = AXES[: len(self.drift)]
        added_source, *added_fluxes = self.added or [ZERO] * (1 + len(axes))
        diffusive = self.conducted([variable(f"{self.name}_{axis}") for axis in axes])
        return FieldEquation(
            name=self.name,
            test=self.name,
            key=self.key,
            source=self.reaction + added_source - self.guarded(self.capacity) * rate_of(self.name),
            fluxes=tuple(map(total, zip(diffusive, self.drift, added_fluxes, strict=True))),
            weight=weight,
            written=self.written,
            positive={
                f"{self.key}.{entry}": PositiveCoefficient(tree, self.name, entry in may_vanish)
                for entry, tree in self.positive.items()
                if tree.value is None
            },
            energy_factor=self.capacity.value or 0.0,
            diffuses=self.diffuses,
        )


def transporting(name: str, key: str, table: Section, scope: Scope) -> TypedField:
    """Parse a field's diffusion and its convection, which make its flux."""

    def parsed(entry: str, given: object) -> Node:
        tree = scope.tree(given, f"{key}.{entry}", (name, "x", "t"), lone_by_name=entry != "convection")
        return scope.require_inside(tree, f"{key}.{entry}")

    dimension = len(scope.axes)
    given = table.get("convection", 0)
    components = list(given) if isinstance(given, list | tuple) else [given] + [0] * (dimension - 1)
    if len(components) != dimension:
        raise ValueError(f"{key}.convection has {len(components)} components, but the mesh has {dimension} axes")
    drift = tuple(parsed("convection", each) for each in components)
    given = table.get("diffusion", 1)
    if not isinstance(given, list | tuple):
        return TypedField(name=name, key=key, diffusion=parsed("diffusion", given), drift=drift)
    tensor = _parsed_tensor(given, f"{key}.diffusion", dimension, partial(parsed, "diffusion"))
    bounds = eigenvalue_bounds(tensor)
    if any(each.value is not None and not each.value > 0 for each in bounds):
        raise ValueError(f"{key}.diffusion must be positive definite, so that it conducts in every direction")
    least = reduce(partial(apply, "minimum"), bounds)
    return TypedField(name=name, key=key, diffusion=least, tensor=tensor, drift=drift)


def _parsed_tensor(
    given: Sequence[object], key: str, dimension: int, parse: Callable[[object], Node]
) -> tuple[tuple[Node, ...], ...]:
    """Return the tensor that has these rows, or these entries on its diagonal."""
    rows = [row for row in given if isinstance(row, list | tuple)]
    if len(given) != dimension or len(rows) not in (0, dimension) or any(len(row) != dimension for row in rows):
        raise ValueError(
            f"{key} as a tensor needs {dimension} entries, or {dimension} rows of {dimension}, on this mesh"
        )
    if rows:
        return tuple(tuple(map(parse, row)) for row in rows)
    return tuple(tuple(parse(entry) if i == j else ZERO for j in range(dimension)) for i, entry in enumerate(given))


def typed_field(name: str, key: str, table: Section, scope: Scope, declared: Declaration) -> TypedField:
    """Parse all coefficients that a field may have on any domain."""
    usual_capacity = float(not has_inertia(key, table, scope.parameters))
    capacity = scope.tree(table.get("capacity", usual_capacity), f"{key}.capacity", (name, "x", "t"))
    field = transporting(name, key, table, scope)
    reaction, sources = scope.reaction(table.get("reaction", 0), f"{key}.reaction", name)
    return replace(
        field,
        capacity=scope.require_inside(capacity, f"{key}.capacity"),
        reaction=scope.require_inside(reaction, f"{key}.reaction"),
        point_sources=tuple(sources),
        added=_added_by(declared.terms, scope.domain) if name == declared.main else (),
    )


def _added_by(terms: Sequence["skfem.LinearForm"], domain: Domain) -> tuple[Node, ...]:
    """Return what some forms add to u's source, and to its flux along each axis."""
    u = Argument.of(["u"], False, domain.axes)
    w: dict[str, Argument | Node] = {
        "u": u,
        "x": Argument([*map(variable, domain.axes)]),
        "h": Argument(ELEMENT_SIZE),
        "t": T,
    }
    traced = [integrands(Form("plant.terms", term.form, [], [u], w, {}), domain) for term in terms]
    source, *of_slopes = (total(trees.get(test, ZERO) for trees in traced) for test in readings("u", domain.axes))
    return (source, *(-tree for tree in of_slopes)) if terms else ()


def squares_of(fields: Iterable[str]) -> Node:
    """Return the density of 2 V that these typed fields have."""
    return total(variable(name) ** 2 for name in fields)


def is_periodic(equation: object) -> bool:
    """Return whether this is the word that joins two ends or boundaries."""
    return isinstance(equation, str) and equation.strip().lower() == "periodic"


def number(key: str, given: object, parameters: Mapping[str, float]) -> float:
    """Return a number, or the value of an expression of the parameters."""
    if isinstance(given, str):
        given = parse(given, {name: constant(value) for name, value in parameters.items()}, key).value
    return checks.finite(key, given)


def higher_orders(key: str, table: Section, parameters: Mapping[str, float]) -> tuple[float, float]:
    d, k = (number(f"{key}.{name}", table.get(name, 0), parameters) for name in ("hyperdiffusion", "dispersion"))
    return checks.between(f"{key}.hyperdiffusion", d, 0), k


def lacks_diffusion(key: str, table: Section, parameters: Mapping[str, float]) -> bool:
    """Return whether a field is declared with no diffusion and nothing of higher order."""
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


def require_consistent(field: TypedField, table: Section, slopes: Collection[str]) -> bool:
    """Make the checks on a field that are the same on any mesh, and return whether it is of first order.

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
    if any(C is not ZERO for C in field.drift) or not field.reaction.free.isdisjoint(slopes):
        return True
    for entry in (entry for entry in (*SIDES, "boundaries") if table.get(entry)):
        raise ValueError(
            f"{key}.{entry}: with no diffusion and no convection the field only reacts, and takes no equation there"
        )
    return False
