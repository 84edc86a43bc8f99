"""The equations of a plant on a mesh in any dimension: c u_t = div(a ∇u + C) + R, with an equation on each boundary."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from femctrl.base import checks
from femctrl.expressions.calculus import derivative, from_powers, polynomial
from femctrl.expressions.tree import ONE, ZERO, Node, constant, substitute, total, variable
from femctrl.model import terms as weak_terms
from femctrl.model.balance import Balance, power_coefficients
from femctrl.model.characteristics import Characteristics
from femctrl.model.domain import BOUNDARY, CELLS, Domain, DomainScope, normal, only, over
from femctrl.model.equations import Equations
from femctrl.model.field import FieldEquation, higher_orders, require_consistent
from femctrl.model.parts import Parts
from femctrl.model.scope import rate_of
from femctrl.model.sources import PointSource
from femctrl.model.weakform import weak_form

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


class DomainEquations(Equations):
    """``actuator`` is 1 on the boundaries of u in whose equations the first input stands."""

    is_line = False
    scope: DomainScope

    @property
    def domain(self) -> Domain:
        assert self.declared.domain is not None
        return self.declared.domain

    def _scope(self, owners: list[Parts], alone: bool) -> DomainScope:
        plant = self.declared
        if plant.geometry != "slab":
            raise ValueError(f"plant.geometry: a {plant.geometry} is for a plant with ends; mesh the body itself")
        self.foreign = [name + suffix for name in plant.controller_names for suffix in ("", "_x")] * alone
        outputs, scalars = {**owners[0].outputs, **owners[1].outputs}, [*self.state_tables, *self.foreign]
        return DomainScope(self.domain, plant.named_data, list(self.tables), self.inputs, scalars, outputs)

    def _field(self, name: str) -> FieldEquation:
        (key, table), scope, axes = self.tables[name], self.scope, self.domain.axes
        if any(higher_orders(key, table, scope.parameters)):
            raise ValueError(
                f"{key}: hyperdiffusion and dispersion are for a plant on a line, with left and right ends"
            )
        for end in (end for end in ("left", "right") if table.get(end) is not None):
            raise ValueError(f"{key}.{end} is for a line; on this mesh, give the equation in {key}.boundaries")

        def parsed(entry: str, given: Any, lone_by_name: bool = True) -> Node:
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
            raise ValueError(f"{key}: transport without diffusion, and inertia, are for a plant on a line")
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

    def _boundaries(self, name: str, key: str, table: Mapping[str, Any]) -> dict[str, Node]:
        given, known = table.get("boundaries"), self.domain.boundaries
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

    def _actuated_side(self) -> int:
        return 0

    def _find_characteristics(self) -> Characteristics:
        return Characteristics((), self.scope)

    def _user_terms(self) -> tuple[Node, ...]:
        return weak_terms.fluxes_and_source(self.declared.terms, self.domain.box)

    def _require_determined(self) -> None:
        """That is checked for each boundary, and on the mesh."""

    def _unswitchable(self) -> set[str]:
        return {*self.scope.pointwise, *self.scope.of_boundary, *self.inputs}

    @cached_property
    def actuated(self) -> list[str]:
        """The boundaries of u in whose equations the first input stands."""
        field = self.under(formula=None, continuous=False).fields[0] if self.is_prescribed else self.fields[0]
        return [name for name, tree in field.boundaries.items() if self.inputs[0] in tree.names]

    @property
    def actuator(self) -> Node:
        return total(part_of("u", name) for name in self.actuated)

    @cached_property
    def actuator_shape(self) -> Node | None:
        """g on the actuator and zero elsewhere, if the equations there are u = v g."""
        u, v, parts = variable("u"), variable(self.inputs[0]), []
        for name in self.actuated if not self.is_prescribed else ():
            tree = self.fields[0].boundaries[name]
            shape = -derivative(tree, v) / derivative(tree, u)
            is_fixed = all(each in self.domain.axes or each.startswith("@in:") for each in shape.names)
            if not (gives_value(self.fields[0], name) and is_fixed and substitute(tree, {u: ZERO, v: ZERO}) is ZERO):
                return None
            parts.append(only(part_of("u", name), shape))
        return total(parts) if parts else None

    @cached_property
    def is_dirichlet(self) -> bool:
        return self.actuator_shape is not None

    @property
    def is_periodic(self) -> bool:
        return False

    def fluxes(self, field: FieldEquation) -> list[Node]:
        """a ∇u + C along each axis, with what the user's terms add to u's."""
        form, added = weak_form(field), self.terms[:-1] if field.name == "u" else [ZERO] * len(field.drift)
        slopes = [variable(f"{field.name}_{axis}") for axis in self.domain.axes]
        return [form.conductance * slope + C + more for slope, C, more in zip(slopes, form.drift, added, strict=True)]

    def source(self, field: FieldEquation) -> Node:
        """R − c u_t, with what the user's terms add to u's."""
        form = weak_form(field)
        return form.source + self.terms[-1] * (field.name == "u") - form.inertia * rate_of(field.name)

    def _through_boundary(self, field: FieldEquation) -> tuple[Node, Node]:
        """a u_n and C · n."""
        form, scope = weak_form(field), self.scope
        convective = total(C * normal(axis) for C, axis in zip(form.drift, self.domain.axes, strict=True))
        return scope.on_boundary(form.conductance) * variable(f"{field.name}_n"), scope.on_boundary(convective)

    def dynamics(self, viscous: bool = False) -> DomainDynamics:  # type: ignore[override]
        return self._dynamics

    @cached_property
    def _dynamics(self) -> DomainDynamics:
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
        return DomainDynamics((*self.tables, *self.auxiliaries), kept, (*self.scalars.rates, *self.scalars.gaps))

    def _weak_terms(self, field: FieldEquation, test: str, source: Node) -> list[Term]:
        """A field's weak form, in the rows of the field ``test``."""
        fluxes = zip(self.domain.axes, self.fluxes(field), strict=True)
        inner = [Term(CELLS, f"{test}_{axis}", -flux) for axis, flux in fluxes]
        return [Term(CELLS, test, source), *inner, Term(BOUNDARY, test, total(self._through_boundary(field)))]

    @staticmethod
    def boundary_equation(field: FieldEquation, of_value: bool) -> Node:
        """What must vanish where the field's value is given, or else where its slope is."""
        parts = (name for name in field.boundaries if gives_value(field, name) == of_value)
        return total(only(part_of(field.name, name), field.boundaries[name]) for name in parts)

    def convective_power(self, k: int) -> Node | None:
        """The factor of uᵏ in (u C − ∫₀ᵘ C) · n, if u's convection is a polynomial in u."""
        powers = [polynomial(C, "u") for C in self.fields[0].drift]
        if any(each is None for each in powers):
            return None
        factors = (np.append(power_coefficients(each), np.zeros(k + 1))[k] for each in powers if each is not None)
        return total(float(factor) * normal(axis) for factor, axis in zip(factors, self.domain.axes, strict=True))

    @cached_property
    def balance(self) -> Balance:
        """The weak form tested with the fields themselves, so that it holds exactly on the mesh."""
        inner, outer = ZERO, ZERO
        for field in (each for each in self.fields if each.of_plant):
            u, slopes = variable(field.name), [variable(f"{field.name}_{axis}") for axis in self.domain.axes]
            form = weak_form(field)
            source = form.source + self.terms[-1] * (field.name == "u") + (1 - form.inertia) * rate_of(field.name)
            inner += u * source - total(flux * slope for flux, slope in zip(self.fluxes(field), slopes, strict=True))
            outer += u * total(self._through_boundary(field))
        u, (diffusive, convective) = variable("u"), self._through_boundary(self.fields[0])
        powers = [polynomial(C, "u") for C in self.fields[0].drift]
        carried = u * convective
        if all(each is not None for each in powers):
            surfaces = (from_powers(power_coefficients(each), u) for each in powers if each is not None)
            carried = total(each * normal(axis) for each, axis in zip(surfaces, self.domain.axes, strict=True))
        G, power = (over(BOUNDARY, self.actuator * tree) for tree in (carried, u * diffusive))
        phi = over(CELLS, inner) + over(BOUNDARY, outer - self.actuator * (carried + u * diffusive))
        phi += total(variable(name) * self.rates[name] for name in self.plant_states)
        return Balance(phi, G, power, ZERO, ONE, ZERO)

    @cached_property
    def slope(self) -> Node:
        """The mean over the actuator of u's slope into the domain, times g where the equation there is u = v g."""
        if not self.actuated:
            return ZERO
        return -over(BOUNDARY, (self.actuator_shape or self.actuator) * variable("u_n")) / over(BOUNDARY, self.actuator)

    @property
    def keyed_trees(self) -> dict[str, Node]:
        """Every tree that a user wrote, by its key: the dynamics, the laws, the conditions and the outputs."""
        outputs = {f"outputs.{name}": tree for name, tree in self.outputs.items()}
        return self.coefficients() | self.keyed_laws | self.conditions | outputs

    def coefficients(self) -> dict[str, Node]:
        found = super().coefficients()
        for field in self.fields:
            found |= {f"{field.key}.convection" + " " * k: C for k, C in enumerate(field.drift)}
            found |= {f"{field.key}.boundaries.{name}": tree for name, tree in field.boundaries.items()}
        return found
