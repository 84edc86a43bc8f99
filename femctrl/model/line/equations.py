"""The equations of a plant on a line, with an equation at each end."""

from dataclasses import replace
from functools import cached_property, lru_cache

from femctrl.expressions.calculus import derivative
from femctrl.expressions.kinds import has_kinks
from femctrl.expressions.tree import ZERO, Node, names_of, substitute, total, variable
from femctrl.model.answers.actuator import Actuator
from femctrl.model.answers.traits import FieldTraits
from femctrl.model.line.characteristics import Characteristics
from femctrl.model.line.determined import require_determined
from femctrl.model.line.dynamics import Dynamics, line_dynamics
from femctrl.model.line.ends import field_equation, whole_flux
from femctrl.model.line.energy import LineEnergy
from femctrl.model.line.strings import stored_energy, velocity_equation, with_velocities
from femctrl.model.parts import FieldTables
from femctrl.model.scope import SIDES, Scope, X, at_end, viscosity_of
from femctrl.model.typed.equations import TypedEquations
from femctrl.model.typed.field import FieldEquation, has_inertia, higher_orders, lacks_diffusion


class LineEquations(TypedEquations):
    """``side`` is the actuated end, which is that of the first input: 0 on the left and 1 on the right."""

    def _field_tables(self) -> FieldTables:
        return with_velocities(super()._field_tables(), self.declared, self._owners)

    def _new_scope(self) -> Scope:
        plant = self.declared
        helpers = []
        without_diffusion = []
        without_derivative = {}
        for name, (key, table) in self.tables.items():
            hyperdiffusion, dispersion = higher_orders(key, table, plant.parameters)
            if hyperdiffusion or dispersion:
                helpers.append(f"{name}_xx")
            if dispersion and not hyperdiffusion:
                without_derivative[variable(f"{name}_xx_x")] = f"{name}_xx"
            if lacks_diffusion(key, table, plant.parameters):
                without_diffusion.append(name)
                without_derivative[variable(f"{name}_x")] = name
            if has_inertia(key, table, plant.parameters):
                without_derivative[variable(f"{name}_t_x")] = f"{name}_t"
        return Scope(
            self.interval,
            plant.named_data,
            self.field_names,
            helpers,
            self.inputs,
            [*self.state_tables, *self.foreign],
            self._declared_outputs,
            without_diffusion=without_diffusion,
            without_derivative=without_derivative,
            is_placed=not self._is_alone or plant.has_domain,
            whole_flux=self._whole_flux,
        )

    def _whole_flux(self, name: str) -> Node:
        return whole_flux(name, *self.tables[name], self.scope)

    def _stored_energy(self) -> Node:
        return total(stored_energy(name, *self.tables[name], self.scope) for name in ("u", *self.declared.parts.fields))

    def _field(self, name: str) -> list[FieldEquation]:
        field = field_equation(name, *self.tables[name], self.scope, self.radial)
        return [field] if field.inertia is ZERO else [field, velocity_equation(field)]

    def _complete(self) -> None:
        self.side = self._actuated_side()
        super()._complete()
        for key, tree in self._field_coefficients().items():
            self.scope.require_inside(tree, key.name)
        require_determined(self.fields, self.declared.controller_names)
        found = self._characteristics()
        self.fields = [replace(field, speed=found.speed) if field in found.carried else field for field in self.fields]

    def _characteristics(self) -> Characteristics:
        return Characteristics([field for field in self.fields if field.has_outer_values], self.scope)

    @cached_property
    def characteristics(self) -> Characteristics:
        """Those of the fields without diffusion."""
        return self._characteristics()

    def _unswitchable(self) -> set[str]:
        slopes = [f"{name}_x" for name in self.scope.unknowns]
        at_ends = {at_end(name, side).data for name in (*slopes, *self.scope.rates) for side in (0, 1)}
        return super()._unswitchable() | at_ends

    def _actuated_side(self) -> int:
        """Return the end of u in which the first input stands; the plant's ``actuator`` if in both or in neither."""
        if self.law.is_prescribed:
            return self.under(formula=None, continuous=False).side
        v = self.inputs[0]
        driving = {v, *(delay.name for delay in self.delays if v in delay.signal.names)}
        left, right = (bool(driving & names_of(end)) for end in self.fields[0].ends)
        if left != right:
            return int(right)
        has_centre = self.radial and self.interval[0] == 0
        return 1 if has_centre else SIDES.index(self.declared.actuator)

    @cached_property
    def actuator(self) -> Actuator:
        field = self.fields[0]
        u = self.scope.at_side(variable("u"), self.side)
        v = self.law.values[0]
        fluxes = () if field.keeps_errors else ("u_x", "u_xx", "u_xx_x")
        return Actuator(
            sets_value=u - v in field.ends[self.side] or v - u in field.ends[self.side],
            value=u,
            slope=self.scope.at_side(variable("u_x"), self.side),
            flux_names=frozenset(at_end(name, self.side).data for name in fluxes),
            end=SIDES[self.side],
            x=self.interval[self.side],
        )

    @cached_property
    def energy(self) -> LineEnergy:
        return LineEnergy(self)

    @property
    def is_periodic(self) -> bool:
        """Whether every equation of u's ends speaks of the other end."""
        ends = self.fields[0].ends
        return any(ends) and all(
            any(name.endswith(f"@{1 - side}") for name in tree.names) and tree.names.isdisjoint(self.inputs)
            for side in (0, 1)
            for tree in ends[side]
        )

    def _traits_of(self, field: FieldEquation) -> FieldTraits:
        traits = super()._traits_of(field)
        kinked_rows = []
        for side, (equation, *_) in enumerate(field.ends if field.diffuses else ()):
            factor = derivative(equation, at_end(field.name, side)).value if has_kinks([equation]) else None
            if factor:
                kinked_rows.append((f"{field.name}_x@{side}", abs(factor)))
        washes_out = traits.travels and field.spreads and not field.helper
        return traits._replace(washes_out=washes_out, kinked_rows=tuple(kinked_rows))

    def _may_vanish(self, field: FieldEquation, entry: str) -> bool:
        """All may, but what multiplies a wave's highest rate."""
        return entry == "diffusion" or (entry == "capacity" and not field.has_outer_values)

    @cached_property
    def steep_sinks(self) -> tuple[str, ...]:
        """The fields that a sink may take to zero in a finite time."""
        return tuple(field.name for field in self.traits if field.extinguishes)

    def inviscid(self, tree: Node) -> Node:
        """Return the tree with no shock viscosity."""
        return _without(tree, tuple(viscosity_of(field.name) for field in self.fields))

    def dynamics(self, viscous: bool) -> Dynamics:
        """Return the equations as the banded system solves them, with or without a shock viscosity."""
        return self._viscous if viscous else self._inviscid

    @cached_property
    def _inviscid(self) -> Dynamics:
        return line_dynamics(
            self.fields, self.rated, self.characteristics, self.scope, self.radial, self.terms, self.scalars
        )

    @cached_property
    def _viscous(self) -> Dynamics:
        fluxes = list(self._inviscid.fluxes)
        for field in self.fields:
            viscous = X**self.radial * viscosity_of(field.name) * variable(f"{field.name}_x")
            for row in (field.name, field.rate) if field in self.rated else (field.name,):
                fluxes[self._inviscid.fields.index(row)] += viscous
        return self._inviscid._replace(fluxes=tuple(fluxes))


@lru_cache
def _without(tree: Node, variables: tuple[Node, ...]) -> Node:
    return substitute(tree, dict.fromkeys(variables, ZERO), ())
