"""What the typed equations on a line and on a mesh share: a list of fields, each in femctrl's template."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property

from femctrl.base.sections import Section
from femctrl.expressions.kinds import fields_read
from femctrl.expressions.operations import STEPS
from femctrl.expressions.tree import ZERO, Node, variable, walk
from femctrl.model.answers.keys import Key, numbered
from femctrl.model.answers.symbol import Symbol
from femctrl.model.answers.traits import FieldTraits, PositiveCoefficient
from femctrl.model.closure import Closure, Declaration
from femctrl.model.domain.scope import AXES
from femctrl.model.equations import Equations
from femctrl.model.parts import FieldTables
from femctrl.model.scope import X
from femctrl.model.typed.field import FieldEquation
from femctrl.model.typed.rates import effective_capacity, require_sound_rates
from femctrl.model.typed.smallness import has_steep_sink, rounding_level
from femctrl.model.typed.symbol import typed_symbol
from femctrl.model.typed.terms import fluxes_and_source

GEOMETRIES = ("slab", "cylinder", "sphere")


class TypedEquations(Equations):
    """``fields`` has each field's equation, and ``rated`` those whose rates are read.

    ``radial`` is the m of a cylinder or a sphere. ``terms`` is what the user's weak-form terms add to u's flux along
    each axis, and last to its source.
    """

    def __init__(self, declared: Declaration, closure: Closure | None = None) -> None:
        self.interval = declared.interval
        self.radial = GEOMETRIES.index(declared.geometry)
        self.fields: list[FieldEquation] = []
        super().__init__(declared, closure)
        read = fields_read(self._everything().values())
        self.rated = [field for field in self.fields if field.rate in read and field.rate in self.scope.rates]
        require_sound_rates(self.rated, self._coefficients())

    def _auxiliaries(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(field.rate for field in self.rated), tuple(self.scope.running.values())

    @abstractmethod
    def _field(self, name: str) -> list[FieldEquation]:
        """Return a field's equation, followed by that of its velocity if it has one."""

    def _field_tables(self) -> FieldTables:
        tables: FieldTables = {self.declared.main: ("plant", self.declared.table)}
        for parts in self._owners:
            tables |= {name: (f"{parts.owner}.fields.{name}", table) for name, table in parts.fields.items()}
        return tables

    @property
    def _declared_outputs(self) -> Section:
        return {**self.declared.parts.outputs, **self.closure.parts.outputs}

    def _stored_energy(self) -> Node:
        """Return twice the density of any energy besides the fields' squares."""
        return ZERO

    def _energy(self) -> Node:
        own = self.declared.parts
        return self.scope.energy(X**self.radial, ["u", *own.fields], list(own.states), self._stored_energy())

    def _parse_fields(self, owner: str) -> None:
        names = ["u", *self.declared.parts.fields] if owner == "plant" else self.closure.parts.fields
        for name in names:
            self.fields += self._field(name)

    def _complete(self) -> None:
        domain = self.declared.domain
        self.terms = fluxes_and_source(self.declared.terms, domain.box if domain else [self.interval])

    def _field_coefficients(self) -> dict[Key, Node]:
        found: dict[Key, Node] = {}
        for field in self.fields:
            found |= field.coefficients()
        return found | numbered("plant.terms", self.terms)

    def _as_they_act(self, coefficients: Mapping[Key, Node]) -> Mapping[Key, Node]:
        trees = dict(coefficients)
        for field in (each for each in self.fields if not each.is_velocity):
            trees[Key(f"{field.key}.diffusion")] *= variable(f"{field.name}_x")
        return trees

    def _switchable(self) -> list[Node]:
        trees = [tree for field in self.fields for tree in (field.reaction, *field.ends[0], *field.ends[1])]
        trees += [tree for field in self.fields for tree in field.boundaries.values()]
        return trees + [source.strength for field in self.fields for source in field.point_sources]

    def _substitute_in_fields(self, names: Collection[str], changes: Mapping[Node, Node]) -> None:
        self.fields = [field.substituted(changes) if field.name in names else field for field in self.fields]

    @cached_property
    def traits(self) -> list[FieldTraits]:
        return [self._traits_of(field) for field in self.fields]

    @cached_property
    def symbol(self) -> Symbol:
        return typed_symbol(self.fields)

    def _traits_of(self, field: FieldEquation) -> FieldTraits:
        is_convected = any(C is not ZERO for C in (field.convection, *field.drift))
        reads_slopes = any(f"{field.name}_{axis}" in field.reaction.free for axis in AXES)
        return FieldTraits(
            field.name,
            field.key,
            is_algebraic=field.is_elliptic,
            diffuses=field.diffuses,
            is_wave=field.is_wave,
            is_velocity=field.is_velocity,
            travels=is_convected or reads_slopes or field.is_wave or bool(field.dispersion),
            extinguishes=has_steep_sink(field, self.interval),
            rounding=rounding_level(field, self.interval),
            has_constant_mass=all(name in AXES or name.startswith("@in:") for name in field.capacity.names),
        )

    def _positive(self) -> dict[str, PositiveCoefficient]:
        found = {}
        for field in self._positive_fields():
            trees = {"capacity": effective_capacity(field) if field in self.rated else field.capacity}
            if not field.hyperdiffusion:
                trees["diffusion"] = field.diffusion
            trees["inertia"] = field.inertia
            for entry, tree in trees.items():
                if tree.value is None:
                    found[f"{field.key}.{entry}"] = PositiveCoefficient(
                        tree, field.name, self._may_vanish(field, entry)
                    )
        return found

    def _positive_fields(self) -> list[FieldEquation]:
        """Return those whose coefficients the user has typed."""
        return [field for field in self.fields if not field.is_velocity]

    def _may_vanish(self, field: FieldEquation, entry: str) -> bool:
        """Return whether the back end can follow a field where this coefficient reaches zero."""
        return False

    @property
    def has_moving_jumps(self) -> bool:
        """Whether a capacity or a diffusion jumps at a place that moves with the state."""
        varying = walk(tree for field in self.fields for tree in (field.capacity, field.diffusion))
        in_space = [each for each in varying if each.op in STEPS and each.free & {*AXES, *self.field_names}]
        return any(each.names - {*AXES, "t"} for each in in_space)

    @cached_property
    def allows_long_first_steps(self) -> bool:
        """Whether a new layer may be crossed in a few long steps, whose polynomials are far from the solution.

        Events and delays read those polynomials, and a field that does not diffuse would keep their errors. Such steps
        would also damp oscillations between fields that act on each other.
        """
        if self.written.conditions or self.delays or self.rated or any(field.keeps_errors for field in self.fields):
            return False
        coupled = 0
        for field in self.fields:
            read = field.reaction.free.union(*(C.free for C in (field.convection, *field.drift)))
            others = [other.name for other in self.fields if other is not field]
            coupled += any(name + suffix in read for name in others for suffix in ("", "_x", "_y", "_z"))
        return coupled < 2

    @property
    def has_newer_terms(self) -> bool:
        is_special = any(field.point_sources or not field.spreads for field in self.fields)
        return is_special or self.scope.has_read_newer_terms or bool(self.names.auxiliaries)
