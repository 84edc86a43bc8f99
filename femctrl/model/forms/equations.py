"""The equations of a plant whose fields obey the user's forms. A controller's own fields are typed, as ever."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from femctrl.base.sections import Section
from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ONE, ZERO, Node, apply, leaves, substitute, total, variable
from femctrl.model.answers.actuator import Actuator
from femctrl.model.answers.keys import Key
from femctrl.model.answers.symbol import Symbol
from femctrl.model.answers.traits import FieldTraits
from femctrl.model.domain.equations import DomainEquations, Term
from femctrl.model.domain.fields import NATURAL, OTHERS, part_of, where_given
from femctrl.model.domain.scope import BOUNDARY, CELLS, only, over
from femctrl.model.forms.boundaries import given_values
from femctrl.model.forms.declared import Context, Forms, GivenField, TracedForm
from femctrl.model.forms.elements import FieldElement
from femctrl.model.forms.energy import FormEnergy
from femctrl.model.forms.levels import imbalance, mean_gaps, pinning_terms, sink_of
from femctrl.model.forms.model import FormModel
from femctrl.model.forms.rows import FormField, Row, mean_diffusion, readings
from femctrl.model.forms.scope import FormScope
from femctrl.model.forms.tracing import vanishes
from femctrl.model.forms.traits import traits_of
from femctrl.model.parts import FieldTables
from femctrl.model.scalars.unknowns import Scalars
from femctrl.model.scope import T, rate_of
from femctrl.model.typed.field import FieldEquation, is_periodic


class FormEquations(DomainEquations):
    """``fields`` has an equation for each scalar component. ``functionals`` has the outputs that are forms, by key."""

    scope: FormScope
    has_waves = False  # those of a solid have no characteristics here
    has_plain_mass = False

    @property
    def _forms(self) -> Forms:
        return self.declared.forms

    @property
    def _context(self) -> Context:
        declared = self.declared
        return Context(self.domain, declared.parameters, self.inputs, list(declared.parts.states))

    @cached_property
    def model(self) -> FormModel:
        return FormModel(self._forms, self._context)

    @property
    def elements(self) -> dict[str, FieldElement]:
        return self.model.elements

    @property
    def data(self) -> dict[str, GivenField]:
        return self._forms.given_fields

    @cached_property
    def components(self) -> dict[str, tuple[str, ...]]:
        return {name: self.model.components.get(name, (name,)) for name in self.tables}

    @property
    def form_fields(self) -> list[FormField]:
        return [field for field in self.fields if isinstance(field, FormField)]

    # Parsing

    def _field_tables(self) -> FieldTables:
        own: FieldTables = {name: ("plant", {}) for name in self.model.elements}
        return own | {name: entry for name, entry in super()._field_tables().items() if name not in own}

    def _new_scope(self) -> FormScope:
        declared = self.declared
        scalars = [*self.state_tables, *self.foreign]
        taken = {*declared.named_data, *self.inputs, *scalars, *self._declared_outputs}
        for name in sorted(taken & {*self.tables, *self._forms.given_fields}):
            raise ValueError(f"the name {name} is that of a field or of data, and so is taken")
        names = [each for own in self.components.values() for each in own]
        outputs = self._declared_outputs
        scope = FormScope(self.domain, declared.named_data, names, self.inputs, scalars, outputs, self._whole_flux)
        given = [each.argument(name, self.domain.axes) for name, each in self._forms.given_fields.items()]
        data = {tree.data.removeprefix("@data:"): tree for argument in given for tree in argument.variables}
        without_rates = [name for own in self.model.components.values() for name in own] * (self._forms.order == 2)
        self.functionals: dict[str, TracedForm] = {}
        scope.take_forms(data, without_rates, self._functional, self._normal_slope)
        return scope

    def _functional(self, given: object, key: str) -> Node | None:
        """Return the integral that a ``skfem.Functional`` stands for, or None for anything else."""
        if type(given).__name__ != "Functional":
            return None
        if key not in self.functionals:
            self.functionals[key] = self._forms.functional(key, given, self._context)
        return over(CELLS, self._with_inputs(self.functionals[key].acting("")))

    def _with_inputs(self, tree: Node) -> Node:
        """Return a form's tree with each input as the law has it."""
        return substitute(tree, {variable(name): self.scope[name] for name in self.inputs if name in tree.names})

    def _energy(self) -> Node:
        squares = total(variable(name) ** 2 for name in self.declared.parts.states)
        return 0.5 * (self.model.twice_energy + squares)

    @cached_property
    def _given(self) -> dict[str, dict[str, str]]:
        """The text of each component's equation on each boundary that has one."""
        given = given_values(self.declared.table["boundaries"], self.model.components, self.domain)
        for field, element in self.model.elements.items():
            for name in () if element.is_continuous else self.model.components[field]:
                for boundary in (each for each, text in given[name].items() if not is_periodic(text)):
                    raise ValueError(f"plant.boundaries.{boundary}: {field} is discontinuous, and takes no value there")
                given[name] = {}
        return given

    def _parse_fields(self, owner: str) -> None:
        if owner != "plant":
            super()._parse_fields(owner)
            return
        for own in self.model.components.values():
            self.fields += [self._component(name, self._boundaries(name)) for name in own]

    def _component(self, name: str, boundaries: dict[str, Node]) -> FormField:
        """Return a component's equation, with the coefficients of the template that it amounts to."""
        model = self.model
        axes = self.domain.axes
        displacements = {velocity: own for own, velocity in model.velocities.items()}
        test = (model.velocities | displacements).get(name, name)
        if name in displacements:
            forces, inertial = (_pointwise(tree, len(axes)) for tree in (variable(name), rate_of(test)))
        else:
            forces, inertial = (row.mapped(self._with_inputs) for row in model.equation(name))
        capacity = derivative(inertial.inside[0], rate_of(test))
        if capacity is ZERO and not inertial.is_zero:
            capacity = ONE  # its mass lies on the boundary, in its slopes, or in another field's rate
        diffusion = mean_diffusion(forces, name, axes)
        diffusion = ZERO if vanishes(diffusion, self.domain.ranges) else diffusion
        slopes = self.scope.gradient(name)
        drift = tuple(-tree - diffusion * slope for tree, slope in zip(forces.inside[1:], slopes, strict=True))
        speed = apply("sqrt", apply("abs", diffusion / capacity)) if name in model.velocities else None
        number = [each for own in model.components.values() for each in own].index(name)
        return FormField(
            *(name, "plant", capacity, diffusion, ZERO, forces.inside[0], 0.0, 0.0, ((), ()), drift, boundaries),
            is_velocity=name in displacements,
            speed=ZERO if name in displacements else speed,
            test=test,
            forces=forces,
            inertial=inertial,
            number=number,
        )

    def _boundaries(self, name: str) -> dict[str, Node]:
        """Return what must vanish on each boundary. A boundary that is named anywhere is none of the others."""
        loaded = [
            form.name
            for form in self.model.traced
            if form.region == BOUNDARY
            and not form.trees.keys().isdisjoint(readings(self._tested(name), self.domain.axes))
        ]
        given = {boundary: self._value_gap(name, boundary, text) for boundary, text in self._given[name].items()}
        for displacement in (own for own, velocity in self.model.velocities.items() if velocity == name):
            for boundary, text in self._given[displacement].items():
                given.setdefault(boundary, self._rate_of_gap(self._value_gap(displacement, boundary, text), boundary))
        named = [each for each in (*self.declared.table["boundaries"], *loaded) if each not in (*given, OTHERS)]
        others = given.pop(OTHERS, NATURAL)
        return dict.fromkeys(named, NATURAL) | given | {OTHERS: others}

    def _tested(self, name: str) -> str:
        """Return the component whose test function the forms have for this one."""
        return next((own for own, velocity in self.model.velocities.items() if velocity == name), name)

    def _value_gap(self, name: str, boundary: str, text: str) -> Node:
        if is_periodic(text):
            return ZERO
        key = f"plant.boundaries.{boundary}"
        tree = self.scope.require_inside(self.scope.tree(text, key, equation=True), f"{key}, which gives a value,")
        if name not in tree.free:
            raise ValueError(f"{key} determines nothing: it must constrain {name} there")
        return tree

    def _rate_of_gap(self, gap: Node, boundary: str) -> Node:
        """Return the time derivative of a given displacement's equation, which is that of the velocity."""
        rates = {T: ONE} | {variable(own): variable(velocity) for own, velocity in self.model.velocities.items()}
        for name, table in self.declared.parts.states.items():
            if name in gap.names:
                rates[variable(name)] = self.scope.scalar(table.get("rate", 0), f"plant.states.{name}.rate")
        fixed = {*self.domain.axes, *self.inputs}
        for leaf in leaves([gap]):
            if leaf not in rates and not (leaf.op == "variable" and (leaf.data in fixed or leaf.data[0] == "@")):
                raise ValueError(
                    f"plant.boundaries.{boundary}: at second order a given value may use the coordinates, t and the "
                    "plant's states, whose rates are known; give the velocity instead, as in u_t = ..."
                )
        return total(derivative(gap, leaf) * rate for leaf, rate in rates.items())

    def _complete(self) -> None:
        super()._complete()
        for name, element in self.model.elements.items():
            for field in (each for each in self.form_fields if each.name in self.components[name]):
                slopes = readings(field.name, self.domain.axes)[1:]
                has_slopes = any(self.model.depends_on(tree, slope) for tree in field.row.inside for slope in slopes)
                if has_slopes and not element.is_continuous:
                    raise ValueError(
                        f"{name} is discontinuous, but its equation has its gradient, which would need terms on the "
                        "facets; use a continuous element"
                    )
        if self.closure.continuous:
            self.require_feedback()

    def require_feedback(self) -> None:
        for field in (each for each in self.fields if each.name in self.model.velocities):
            for boundary in (name for name, tree in field.boundaries.items() if not tree.names.isdisjoint(self.inputs)):
                raise ValueError(
                    f"plant.boundaries.{boundary}: at second order, feedback cannot give a displacement, since its "
                    "rate is unknown. Let the input give the velocity, as in u_t = v, or a force"
                )

    def scalars_under(self, laws: Sequence[Node]) -> Scalars:
        self.require_feedback()
        return super().scalars_under(laws)

    # The weak form

    def _whole_flux(self, name: str) -> Node:
        if name in self.closure.parts.fields:
            return super()._whole_flux(name)
        return self.inflow(self._component(name, {}))

    def _normal_slope(self, name: str) -> Node:
        """Return u_n, which the multiplier corrects where the value is given."""
        if name in self.closure.parts.fields:
            return variable(f"{name}_n")
        field = self._component(name, {})
        plain = self.scope.outward(self.scope.gradient(name))
        return plain + variable(f"{field.test}@correction") / field.diffusion if field.diffuses else plain

    def _where_held(self, name: str) -> Node:
        """1 where a component's value is given, and 0 elsewhere."""
        given = self._given[self._tested(name)] | self._given[name]
        return total(part_of(name, boundary) for boundary, text in given.items() if not is_periodic(text))

    def reaction_on_boundary(self, field: FormField) -> Node:
        """Return the flux that keeps a given value. The multiplier is only what the field's own flux lacks."""
        own = -self.scope.outer * self.scope.outward(field.forces.inside[1:])
        return only(self._where_held(field.test), own + variable(f"{field.test}@correction"))

    def fluxes(self, field: FieldEquation) -> list[Node]:
        return [-tree for tree in field.row.inside[1:]] if isinstance(field, FormField) else super().fluxes(field)

    def source(self, field: FieldEquation) -> Node:
        return field.row.inside[0] if isinstance(field, FormField) else super().source(field)

    def inflow(self, field: FieldEquation) -> Node:
        if not isinstance(field, FormField):
            return super().inflow(field)
        return field.row.on_boundary[0] + self.reaction_on_boundary(field)

    def missed_slope(self, field: FieldEquation) -> Node:
        if not isinstance(field, FormField):
            return super().missed_slope(field)
        is_natural = where_given(next(each for each in self.fields if each.name == field.test), "natural")
        missed = field.row.on_boundary[0] - self.scope.outward(self.fluxes(field))
        slope = only(field.diffusion, missed / field.diffusion)  # the diffusion is 0 on an axis
        return self.scope.outer * only(is_natural, slope)

    def _weak_terms(self, field: FieldEquation, test: str, source: Node, held: str | None = None) -> list[Term]:
        if not isinstance(field, FormField):
            return super()._weak_terms(field, test, source, held)
        test = field.test if test == field.name else test
        slopes = zip(readings(test, self.domain.axes)[1:], field.row.on_boundary[1:], strict=True)
        terms = super()._weak_terms(field, test, source, field.test)
        terms += [Term(BOUNDARY, name, tree) for name, tree in slopes]
        return terms + [Term(CELLS, test, -sink_of(test))] * (test in self.domain.floating)

    def _level_gaps(self) -> dict[str, Node]:
        return mean_gaps(self.domain.floating)

    @cached_property
    def level_terms(self) -> tuple[Term, ...]:
        return pinning_terms(self.domain.floating)

    @cached_property
    def level_unknowns(self) -> frozenset[Node]:
        at_points = [leaf for term in self.level_terms for leaf in leaves([term.tree]) if leaf.op == "integral"]
        return frozenset([*at_points, *map(variable, self._level_gaps()), *self._level_gaps().values()])

    @cached_property
    def imbalances(self) -> dict[str, Node]:
        floating = [field for field in self.form_fields if field.name in self.domain.floating]
        return {field.name: imbalance(field, self.scope.pointwise) for field in floating}

    def integrands(self, field: FieldEquation) -> list[tuple[str, str, Node]]:
        if not isinstance(field, FormField):
            return super().integrands(field)
        key = f"the weak form of {field.name}"
        inside = [field.capacity, *field.forces.inside]
        return [*((key, CELLS, tree) for tree in inside), *((key, BOUNDARY, tree) for tree in field.forces.on_boundary)]

    def energy_pairs(self) -> dict[str, dict[tuple[str, str], Node]]:
        return self.model.energy_pairs()

    # What the shared code asks

    def initial_data(self, table: Section) -> dict[str, tuple[Any, str]]:
        rates = self._forms.initial_rate
        rates = {} if rates is None else rates if isinstance(rates, dict) else {self.names.main: rates}
        for name in rates.keys() - {own for own in self.elements if f"{own}_t" in self.elements}:
            raise ValueError(f"plant.initial_rate.{name}: there is no field of that name and of second order")
        declared = {
            f"{name}_t": (given, "plant.initial_rate") for name, given in rates.items() if f"{name}_t" not in table
        }
        return super().initial_data(table) | declared

    @cached_property
    def traits(self) -> list[FieldTraits]:
        by_name = {field.name: field for field in self.fields}
        from_forms = {field.name: field for field in self.form_fields}
        return [
            traits_of(name, [from_forms[each] for each in own], self.model, self.domain.axes)
            if name in self.model.elements
            else self._traits_of(by_name[name])
            for name, own in self.components.items()
        ]

    @cached_property
    def symbol(self) -> Symbol:
        """The template has no place for a constraint such as div u = 0, nor for a second order in time."""
        is_unknown = self.model.velocities or any(field.is_multiplier for field in self.traits)
        return Symbol() if is_unknown else super().symbol

    def _as_they_act(self, coefficients: Mapping[Key, Node]) -> Mapping[Key, Node]:
        return coefficients

    def _positive_fields(self) -> list[FieldEquation]:
        return [field for field in self.fields if not isinstance(field, FormField)]

    @cached_property
    def actuator_shape(self) -> Node | None:
        main = self.traits[0]
        return None if main.is_vector or main.is_wave else super().actuator_shape

    @cached_property
    def actuator(self) -> Actuator:
        """Where a scalar has u = v g, its slope is the mean flux into the domain, times g, over a fixed diffusion."""
        driven = tuple((f"{flux.removesuffix('_n')}@correction", boundary) for flux, boundary in self._driven_fluxes)
        shape = self.actuator_shape
        if shape is None:
            return Actuator(driven_fluxes=driven)
        field = self.form_fields[0]
        is_fixed = field.diffuses and all(each in self.domain.axes or each[0] == "@" for each in field.diffusion.names)
        flux = self.reaction_on_boundary(field) / (field.diffusion if is_fixed else ONE)
        slope = -over(BOUNDARY, shape * flux) / over(BOUNDARY, self.on_actuator)
        value = over(BOUNDARY, shape * variable(field.name)) / over(BOUNDARY, shape**2)
        return Actuator(True, value, slope, frozenset([f"{field.name}@correction"]), driven_fluxes=driven)

    @cached_property
    def energy(self) -> FormEnergy:
        return FormEnergy(self)


def _pointwise(tree: Node, dimension: int) -> Row:
    """Return the row in which a tree multiplies the test function's value in the cells."""
    return Row((tree, *[ZERO] * dimension), (ZERO,) * (1 + dimension))
