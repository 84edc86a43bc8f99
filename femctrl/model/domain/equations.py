"""The equations of a plant on a mesh in any dimension: c u_t = div(a ∇u + C) + R, with an equation on each boundary."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from femctrl.base import checks
from femctrl.base.sections import Section
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, constant, substitute, total, variable
from femctrl.model.abilities import refusal_of
from femctrl.model.answers.actuator import Actuator
from femctrl.model.domain.energy import DomainEnergy
from femctrl.model.domain.scope import BOUNDARY, CELLS, Domain, DomainScope, normal, on, only, over
from femctrl.model.scope import rate_of
from femctrl.model.sources import PointSource
from femctrl.model.typed.equations import TypedEquations
from femctrl.model.typed.field import FieldEquation, higher_orders, require_consistent
from femctrl.model.typed.weakform import weak_form

OTHERS = "others"


class Term(NamedTuple):
    """∫ ``tree`` · ``test`` over a region. A test is a field's value or slope, or its boundary equations' rows."""

    region: str
    test: str
    tree: Node


class DomainDynamics(NamedTuple):
    """The fields' names, and the terms whose sum must vanish."""

    fields: tuple[str, ...]
    terms: tuple[Term, ...]
    others: tuple[Node, ...]

    def trees(self) -> list[Node]:
        return [*(term.tree for term in self.terms), *self.others]


def part_of(field: str, boundary: str) -> Node:
    """1 where a field obeys its equation for this boundary, and 0 elsewhere."""
    return variable(f"@part:{field}:{boundary}")


def nodes_of(field: str) -> str:
    """The region of the nodes at which a field's value is given."""
    return f"@nodes:{field}"


def gives_value(field: FieldEquation, boundary: str) -> bool:
    """Whether that boundary's equation is for the field's value, and not for its normal slope."""
    return f"{field.name}_n" not in field.boundaries[boundary].free


class DomainEquations(TypedEquations):
    """``on_actuator`` is 1 on the boundaries of u in whose equations the first input stands."""

    scope: DomainScope

    @property
    def domain(self) -> Domain:
        assert self.declared.domain is not None
        return self.declared.domain

    def _new_scope(self) -> DomainScope:
        plant = self.declared
        if plant.geometry != "slab":
            raise refusal_of("geometry", f"plant.geometry: a {plant.geometry}")
        scalars = [*self.state_tables, *self.foreign]
        return DomainScope(
            self.domain, plant.named_data, self.field_names, self.inputs, scalars, self._declared_outputs
        )

    def _field(self, name: str) -> list[FieldEquation]:
        return [self._parsed_field(name)]

    def _parsed_field(self, name: str) -> FieldEquation:
        key, table = self.tables[name]
        scope = self.scope
        axes = self.domain.axes
        if any(higher_orders(key, table, scope.parameters)):
            raise refusal_of("higher orders", f"{key}: hyperdiffusion or dispersion")
        for end in (end for end in ("left", "right") if table.get(end) is not None):
            raise ValueError(f"{key}.{end} is for a line; on this mesh, give the equation in {key}.boundaries")

        def parsed(entry: str, given: object, lone_by_name: bool = True) -> Node:
            tree = scope.tree(given, f"{key}.{entry}", (name, "x", "t"), lone_by_name)
            return scope.require_inside(tree, f"{key}.{entry}")

        c, a = (parsed(entry, table.get(entry, 1)) for entry in ("capacity", "diffusion"))
        given = table.get("convection", 0)
        components = list(given) if isinstance(given, list | tuple) else [given] + [0] * (len(axes) - 1)
        if len(components) != len(axes):
            raise ValueError(f"{key}.convection has {len(components)} components, but the mesh has {len(axes)} axes")
        C = tuple(parsed("convection", each, False) for each in components)
        R, sources = scope.reaction(table.get("reaction", 0), f"{key}.reaction", name)
        scope.require_inside(R, f"{key}.reaction")
        field = FieldEquation(name, key, c, a, ZERO, R, 0.0, 0.0, ((), ()), C, point_sources=tuple(sources))
        is_first_order = require_consistent(field, table, [f"{name}_{axis}" for axis in axes])
        if is_first_order or table.get("inertia") or table.get("initial_rate") is not None:
            raise refusal_of("waves", f"{key}: inertia, or transport without diffusion,")
        if not field.diffuses:  # its u_n is that of its gradient
            gradient = total(variable(f"{name}_{axis}") * normal(axis) for axis in axes)
            return replace(field, boundaries={OTHERS: variable(f"{name}_n") - gradient})
        drift = tuple(
            each + total(self._sheet(source, key) for source in sources if source.axis == axis)
            for each, axis in zip(C, axes, strict=True)
        )
        return replace(field, drift=drift, boundaries=self._boundaries(name, key, table), point_sources=())

    def _sheet(self, source: PointSource, key: str) -> Node:
        """The flux whose divergence is a source on a line in the plane, or on a plane in space."""
        low, high = self.domain.box[self.domain.axes.index(source.axis)]
        if not low < source.place < high:
            raise ValueError(f"{key}.reaction: delta at {source.axis} = {source.place:g} must lie inside the domain")
        if not (source.strength.free & self.scope.pointwise) <= {*self.domain.axes}:
            raise ValueError(f"{key}.reaction: on this mesh, delta can multiply coordinates and scalars, but no field")
        return source._replace(
            strength=substitute(source.strength, {variable(source.axis): constant(source.place)})
        ).flux

    def _boundaries(self, name: str, key: str, table: Section) -> dict[str, Node]:
        given = table.get("boundaries")
        known = self.domain.boundaries
        existing = f"the mesh has {', '.join(known)}" if known else "the mesh names none"
        if not isinstance(given, Mapping) or not given:
            raise ValueError(
                f'{key}.boundaries must give each boundary an equation, as others = "u = 0" does; {existing}'
            )
        trees = {}
        for boundary in sorted(given, key=lambda each: each == OTHERS):
            own = f"{key}.boundaries.{boundary}"
            if boundary not in (*known, OTHERS):
                raise ValueError(f"{own}: there is no such boundary; {existing}{checks.hint(boundary, known)}")
            tree = self.scope.tree(given[boundary], own, (name, f"{name}_n", self.inputs[0]), equation=True)
            trees[boundary] = tree = self.scope.on_boundary(tree)
            if tree.free.isdisjoint((name, f"{name}_n", f"{name}_t")):
                raise ValueError(f"{own} determines nothing: it must constrain {name} or {name}_n there")
            if f"{name}_n" not in tree.free:
                self.scope.require_inside(tree, f"{own}, which gives a value,")
        return trees

    def _unswitchable(self) -> set[str]:
        return super()._unswitchable() | self.scope.of_boundary

    @cached_property
    def actuated(self) -> list[str]:
        """The boundaries of u in whose equations the first input stands."""
        field = self.under(formula=None, continuous=False).fields[0] if self.law.is_prescribed else self.fields[0]
        return [name for name, tree in field.boundaries.items() if self.inputs[0] in tree.names]

    @property
    def on_actuator(self) -> Node:
        return total(part_of("u", name) for name in self.actuated)

    @cached_property
    def actuator_shape(self) -> Node | None:
        """g on the actuator and zero elsewhere, if the equations there are u = v g."""
        u = variable("u")
        v = variable(self.inputs[0])
        parts = []
        for name in self.actuated if not self.law.is_prescribed else ():
            tree = self.fields[0].boundaries[name]
            shape = -derivative(tree, v) / derivative(tree, u)
            is_fixed = all(each in self.domain.axes or each.startswith("@in:") for each in shape.names)
            if not (gives_value(self.fields[0], name) and is_fixed and substitute(tree, {u: ZERO, v: ZERO}) is ZERO):
                return None
            parts.append(only(part_of("u", name), shape))
        return total(parts) if parts else None

    def fluxes(self, field: FieldEquation) -> list[Node]:
        """a ∇u + C along each axis, with what the user's terms add to u's."""
        form = weak_form(field)
        added = self.terms[:-1] if field.name == "u" else [ZERO] * len(field.drift)
        slopes = [variable(f"{field.name}_{axis}") for axis in self.domain.axes]
        return [form.conductance * slope + C + more for slope, C, more in zip(slopes, form.drift, added, strict=True)]

    def source(self, field: FieldEquation) -> Node:
        """R − c u_t, with what the user's terms add to u's."""
        form = weak_form(field)
        return form.source + self.terms[-1] * (field.name == "u") - form.inertia * rate_of(field.name)

    def through_boundary(self, field: FieldEquation) -> tuple[Node, Node]:
        """a u_n and C · n."""
        form = weak_form(field)
        scope = self.scope
        convective = total(C * normal(axis) for C, axis in zip(form.drift, self.domain.axes, strict=True))
        return scope.on_boundary(form.conductance) * variable(f"{field.name}_n"), scope.on_boundary(convective)

    def missed_slope(self, field: FieldEquation) -> Node:
        """By how much the gradient misses a given u_n. That includes the flux which the user's terms add."""
        correction = variable(f"{field.name}@slope")
        if field.name != "u":
            return correction
        added = total(flux * normal(axis) for flux, axis in zip(self.terms, self.domain.axes, strict=False))
        has_slope = total(part_of("u", name) for name in field.boundaries if not gives_value(field, name))
        return correction - only(has_slope, added / weak_form(field).conductance) if added is not ZERO else correction

    @cached_property
    def dynamics(self) -> DomainDynamics:
        """The equations as the sparse system solves them."""
        terms = []
        for field in self.fields:
            name = field.name
            terms += self._weak_terms(field, name, self.source(field))
            terms.append(Term(BOUNDARY, f"{name}@slope", self.boundary_equation(field, False)))
            terms.append(Term(nodes_of(name), f"{name}@value", self.boundary_equation(field, True)))
        for field in self.rated:
            source = substitute(self.source(field), {rate_of(field.name): variable(field.rate)})
            terms += self._weak_terms(field, field.rate, source)
        kept = tuple(term for term in terms if term.tree is not ZERO)
        return DomainDynamics((*self.tables, *self.names.auxiliaries), kept, (*self.scalars.rates, *self.scalars.gaps))

    def _weak_terms(self, field: FieldEquation, test: str, source: Node) -> list[Term]:
        """A field's weak form, in the rows of the field ``test``."""
        fluxes = zip(self.domain.axes, self.fluxes(field), strict=True)
        inner = [Term(CELLS, f"{test}_{axis}", -flux) for axis, flux in fluxes]
        return [Term(CELLS, test, source), *inner, Term(BOUNDARY, test, total(self.through_boundary(field)))]

    @staticmethod
    def boundary_equation(field: FieldEquation, of_value: bool) -> Node:
        """What must vanish where the field's value is given, or else where its slope is."""
        parts = (name for name in field.boundaries if gives_value(field, name) == of_value)
        return total(only(part_of(field.name, name), field.boundaries[name]) for name in parts)

    @cached_property
    def actuator(self) -> Actuator:
        """Its slope is the mean of u's slope into the domain, times g where the equation there is u = v g."""
        driven = tuple(
            (f"{field.name}_n", on(name).data)
            for field in self.fields
            for name, tree in field.boundaries.items()
            if gives_value(field, name) and not tree.names.isdisjoint(self.inputs)
        )
        if not self.actuated:
            return Actuator(driven_fluxes=driven)
        shape = self.actuator_shape
        slope = -over(BOUNDARY, (shape or self.on_actuator) * variable("u_n")) / over(BOUNDARY, self.on_actuator)
        if shape is None:
            return Actuator(slope=slope, driven_fluxes=driven)
        value = over(BOUNDARY, shape * variable("u")) / over(BOUNDARY, shape**2)
        return Actuator(True, value, slope, frozenset(["u_n"]), driven_fluxes=driven)

    @cached_property
    def energy(self) -> DomainEnergy:
        return DomainEnergy(self)
