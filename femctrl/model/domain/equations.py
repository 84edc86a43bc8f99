"""The equations of a plant on a mesh in any dimension: c u_t = div(a ∇u + C) + R, with an equation on each boundary."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import NamedTuple

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ZERO, Node, apply, substitute, total, variable, walk
from femctrl.model.answers.actuator import Actuator
from femctrl.model.answers.energy import Energy
from femctrl.model.domain.energy import DomainEnergy
from femctrl.model.domain.fields import (
    boundaries_with,
    boundary_equation,
    condition,
    domain_field,
    normal_conductance,
    part_of,
    through_boundary,
    transporting,
    where_given,
)
from femctrl.model.domain.scope import BOUNDARY, CELLS, Domain, DomainScope, on, only, over
from femctrl.model.forms.declared import GivenField
from femctrl.model.forms.elements import FieldElement
from femctrl.model.scope import X, rate_of
from femctrl.model.typed.equations import TypedEquations
from femctrl.model.typed.field import FieldEquation
from femctrl.model.typed.weakform import conducted, weak_form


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


def nodes_of(field: str) -> str:
    """The region of the nodes at which a field's value is given."""
    return f"@nodes:{field}"


class DomainEquations(TypedEquations):
    """``on_actuator`` is 1 on the boundaries of u in whose equations the first input stands."""

    scope: DomainScope
    #: Whether the mass matrix is symmetric and definite on the fields that have a time derivative
    has_plain_mass = True

    @property
    def elements(self) -> Mapping[str, FieldElement]:
        """Those that the user has chosen, by field. The others are Lagrange elements of the mesh's degree."""
        return {}

    @property
    def data(self) -> Mapping[str, GivenField]:
        """The given fields that the equations read."""
        return {}

    def element_of(self, component: str) -> FieldElement | None:
        """Return that of a field's component, or of its rate."""
        field = next((name for name, own in self.components.items() if {component, component[:-2]} & {*own}), None)
        return self.elements.get(field or "")

    @property
    def domain(self) -> Domain:
        assert self.declared.domain is not None
        return self.declared.domain

    def _new_scope(self) -> DomainScope:
        plant = self.declared
        if self.radial and self.radial + len(self.domain.box) > 3:
            raise ValueError(
                f"plant.geometry: a {plant.geometry} has {3 - self.radial} coordinates at most, "
                f"and this mesh has {len(self.domain.box)}; a body of revolution is a cylinder on a plane mesh"
            )
        scalars = [*self.state_tables, *self.foreign]
        return DomainScope(
            self.domain,
            plant.named_data,
            self.field_names,
            self.inputs,
            scalars,
            self._declared_outputs,
            self._whole_flux,
        )

    def _field(self, name: str) -> list[FieldEquation]:
        return [domain_field(name, *self.tables[name], self.scope, self.radial)]

    def _whole_flux(self, name: str) -> Node:
        return total(through_boundary(transporting(name, *self.tables[name], self.scope), self.scope))

    def _complete(self) -> None:
        super()._complete()
        first_names = self.domain.boundaries
        for field, name in product(self.fields, sorted(self.domain.interior)):
            has_equation = first_names[name] in map(first_names.get, field.boundaries)
            if (field.name, name) in self.scope.supplies and not has_equation:
                raise ValueError(
                    f"flux({field.name}, {name}): inside the domain a flux is what a boundary's equation supplies, and "
                    f"{name} has none. For what crosses it, integrate a slope there, "
                    f"as integral({field.name}_x, {name}) does"
                )

    @property
    def weight(self) -> Node:
        """x^m, which a body of revolution has in every integral of its weak form."""
        return X**self.radial

    def _unswitchable(self) -> set[str]:
        return super()._unswitchable() | self.scope.of_boundary

    @cached_property
    def actuated(self) -> list[str]:
        """The boundaries of u in whose equations the first input stands."""
        field = self.under(formula=None, continuous=False).fields[0] if self.law.is_prescribed else self.fields[0]
        return [name for name, tree in field.boundaries.items() if self.inputs[0] in tree.names]

    @property
    def on_actuator(self) -> Node:
        return total(part_of(self.fields[0].name, name) for name in self.actuated)

    @cached_property
    def actuator_shape(self) -> Node | None:
        """g on the actuator and zero elsewhere, if the equations there are u = v g."""
        u = variable(self.fields[0].name)
        v = variable(self.inputs[0])
        parts = []
        for name in self.actuated if not self.law.is_prescribed else ():
            tree = self.fields[0].boundaries[name]
            shape = -derivative(tree, v) / derivative(tree, u)
            is_fixed = all(each in self.domain.axes or each.startswith("@in:") for each in shape.names)
            if not (
                condition(self.fields[0], name) == "value" and is_fixed and substitute(tree, {u: ZERO, v: ZERO}) is ZERO
            ):
                return None
            parts.append(only(part_of(u.data, name), shape))
        return total(parts) if parts else None

    def fluxes(self, field: FieldEquation) -> list[Node]:
        """a ∇u + C along each axis, with what the user's terms add to u's."""
        added = self.terms[:-1] if field.name == "u" else [ZERO] * len(field.drift)
        diffusive = conducted(field, self.scope.gradient(field.name))
        return [own + C + more for own, C, more in zip(diffusive, field.drift, added, strict=True)]

    def inflow(self, field: FieldEquation) -> Node:
        """The flux in the weak form's integral over the boundary. Between periodic boundaries it cancels."""
        is_joined = where_given(field, "periodic")
        sheets = self.scope.outward(field.sheets) if is_joined is not ZERO else ZERO
        return apply("where", is_joined, sheets, total(through_boundary(field, self.scope)))

    def source(self, field: FieldEquation) -> Node:
        """R − c u_t, with what the user's terms add to u's."""
        form = weak_form(field)
        return form.source + self.terms[-1] * (field.name == "u") - form.inertia * rate_of(field.name)

    def missed_slope(self, field: FieldEquation) -> Node:
        """By how much the gradient misses a given u_n. That includes the flux which the user's terms add."""
        correction = variable(f"{field.name}@slope")
        added = self.scope.outward(self.terms[:-1]) if field.name == "u" else ZERO
        of_terms = only(where_given(field, "slope"), added / normal_conductance(field, self.scope))
        return self.scope.outer * (correction - of_terms)

    @cached_property
    def dynamics(self) -> DomainDynamics:
        """The equations as the sparse system solves them."""
        terms = []
        for field in self.fields:
            name = field.name
            terms += self._weak_terms(field, name, self.source(field))
            terms.append(Term(BOUNDARY, f"{name}@slope", boundary_equation(field, "slope")))
            unjoined = where_given(field, "periodic") * (variable(name) - variable(f"{name}@twin"))
            terms.append(Term(nodes_of(name), f"{name}@value", boundary_equation(field, "value") + unjoined))
        for field in self.rated:
            source = substitute(self.source(field), {rate_of(field.name): variable(field.rate)})
            terms += self._weak_terms(field, field.rate, source)
        names = (*(field.name for field in self.fields), *self.names.auxiliaries)
        kept = tuple(term for term in terms if term.tree is not ZERO)
        return DomainDynamics(names, kept, (*self.scalars.rates, *self.scalars.gaps))

    def _weak_terms(self, field: FieldEquation, test: str, source: Node, held: str | None = None) -> list[Term]:
        """A field's weak form, in the rows of the field ``test``. The multipliers are its own, or those of ``held``."""
        held = held or field.name
        fluxes = zip(self.domain.axes, self.fluxes(field), strict=True)
        exchanged = total(part_of(held, name) for name in boundaries_with(field, "periodic")) * variable(
            f"{held}@value"
        )
        return [
            Term(CELLS, test, self.weight * source),
            *(Term(CELLS, f"{test}_{axis}", -(self.weight * flux)) for axis, flux in fluxes),
            Term(BOUNDARY, test, self.weight * self.inflow(field)),
            Term(nodes_of(held), test, exchanged),
            Term(nodes_of(held), f"{test}@twin", -exchanged),
        ]

    def integrands(self, field: FieldEquation) -> list[tuple[str, str, Node]]:
        """Return the key, the region and the tree of a field's coefficients, and of the data for its flux."""
        diffusion = [entry for row in field.tensor for entry in row] or [field.diffusion]
        inside = {"capacity": [field.capacity], "diffusion": diffusion, "reaction": [field.reaction]}
        inside["convection"] = list(field.drift)
        found = [(f"{field.key}.{entry}", CELLS, tree) for entry, trees in inside.items() for tree in trees]
        for name in boundaries_with(field, "slope"):
            for data in _largest_parts(field.boundaries[name], {*self.domain.axes, "t"}):
                found.append((f"{field.key}.boundaries.{name}", BOUNDARY, only(part_of(field.name, name), data)))
        return found

    def energy_pairs(self) -> dict[str, dict[tuple[str, str], Node]]:
        """Return, by region, the factor of each product of two readings in 2 V."""
        return {CELLS: {(field.name, field.name): self.weight for field in self.fields if field.of_plant}}

    @cached_property
    def level_terms(self) -> tuple[Term, ...]:
        """Terms that are zero, and belong in the Jacobian alone.

        One half of each makes the sparse block regular where a field's level is free. The other takes that back in
        the border, whose unknowns for that and for the fields' means are the ``level_unknowns``.
        """
        return ()

    @cached_property
    def level_unknowns(self) -> frozenset[Node]:
        return frozenset()

    @property
    def _driven_fluxes(self) -> tuple[tuple[str, str], ...]:
        return tuple(
            (f"{field.name}_n", on(name).data)
            for field in self.fields
            for name, tree in field.boundaries.items()
            if condition(field, name) == "value" and not tree.names.isdisjoint(self.inputs)
        )

    @cached_property
    def actuator(self) -> Actuator:
        """Its slope is the mean of u's slope into the domain, times g where the equation there is u = v g."""
        driven = self._driven_fluxes
        if not self.actuated:
            return Actuator(driven_fluxes=driven)
        shape = self.actuator_shape
        slope = -over(BOUNDARY, (shape or self.on_actuator) * variable("u_n")) / over(BOUNDARY, self.on_actuator)
        if shape is None:
            return Actuator(slope=slope, driven_fluxes=driven)
        value = over(BOUNDARY, shape * variable("u")) / over(BOUNDARY, shape**2)
        return Actuator(True, value, slope, frozenset(["u_n"]), driven_fluxes=driven)

    @cached_property
    def energy(self) -> Energy:
        return DomainEnergy(self)


def _largest_parts(tree: Node, names: set[str]) -> list[Node]:
    """Return those that depend on these variables alone."""
    return [arg for each in walk([tree]) if not each.names <= names for arg in each.args if arg.names <= names]
