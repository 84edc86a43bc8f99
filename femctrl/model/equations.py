"""A plant under its controller, as one weak form.

    text on a line   ─┐
    text on a mesh   ─┼─►  WeakEquations  ─►  a back end's System
    scikit-fem forms ─┘

Each front end is a function from what was declared to this value. The Jacobian, the energy balance and each field's
traits are derived from it, and so are written once.
"""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Array, Section
from femctrl.expressions.calculus import derivative, is_affine_in
from femctrl.expressions.function import identity
from femctrl.expressions.kinds import field_read, fields_read, has_extremes, jumps_with_state
from femctrl.expressions.tree import (
    FUNCTIONALS,
    STEPS,
    ZERO,
    Node,
    apply,
    call,
    leaves,
    names_of,
    total,
    variable,
    walk,
)
from femctrl.model.domain import BOUNDARY, CELLS, Domain, over, point_region
from femctrl.model.energy import Actuator, Energy
from femctrl.model.forms.declared import FieldElement, GivenField, TracedForm
from femctrl.model.loop import Closure, Loop
from femctrl.model.parts import Declaration, Key, numbered
from femctrl.model.scalars import Delay, Scalars, scalar_equations
from femctrl.model.scope import T, X, readings
from femctrl.model.weak import FieldEquation, FieldTraits, PositiveCoefficient, Symbol, Term, symbol_of, traits_of

_REMEMBERED = 256  # expressions; a law may make a new function at every call
#: The weight of the ``level_terms``. Any gives the same solution, but rounding grows with its ratio to the pressure's
#: own effect on its equation, which falls from about 1 in a long step to about 1e-16 in the instant of a jump.
_PIN = 1e-8


@dataclass(frozen=True, eq=False)
class Names:
    """Those of a loop's unknowns, each kind in its order in y."""

    inputs: tuple[str, ...]
    fields: tuple[str, ...]
    states: tuple[str, ...]
    #: The fields and states that count in V
    of_plant: tuple[str, ...]
    #: The fields that expressions have added, and among them the fields' rates
    auxiliaries: tuple[str, ...]
    rate_fields: tuple[str, ...]
    #: The fields that follow from the others at each instant, with the auxiliaries
    algebraic: tuple[str, ...]
    #: Those among them that hold a constraint, as a pressure does
    multipliers: tuple[str, ...]
    #: Those among them that stand for derivatives of other fields
    derivatives: tuple[str, ...]
    #: The inputs that stand nowhere in the plant
    unused_inputs: tuple[str, ...]
    #: A controller's fields and states, while the plant is alone
    foreign: tuple[str, ...]

    @property
    def main(self) -> str:
        """The first field, which is u in a typed plant. Thresholds and the size of an input refer to it."""
        return self.fields[0]

    @cached_property
    def components(self) -> tuple[str, ...]:
        """The fields and states, each of which is held to the tolerance."""
        return *self.fields, *self.states

    @cached_property
    def is_weighed(self) -> Array:
        """Whether each component counts in the error of a step or of Newton's method.

        A multiplier has index 2, and a derivative magnifies what is far below the tolerance in the others.
        """
        return np.array([name not in (*self.multipliers, *self.derivatives) for name in self.components])

    @property
    def size_columns(self) -> list[str]:
        """The history's column with the size of each component."""
        return [*(f"max_abs_{name}" for name in self.fields), *self.states]


class Written(NamedTuple):
    """Every tree that a user wrote, by its key."""

    #: Those of the dynamics, with a continuous law
    coefficients: Mapping[Key, Node]
    #: The same, each times what it multiplies wherever that can make it smoother
    as_they_act: Mapping[Key, Node]
    #: The functions whose signs set off an event or switch a relay
    conditions: Mapping[Key, Node]
    #: The outputs, and the law if it is typed
    readings: Sequence[Node]
    #: All of these, and what events assign
    everything: Mapping[Key, Node]
    #: The diffusions and capacities that vary, and must not turn negative
    positive: Mapping[str, PositiveCoefficient]
    #: The variables that the dynamics read
    acting_names: frozenset[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class WeakEquations(Loop):
    """The fields' weak equations, beside the scalar parts of the loop.

    Attributes
    ----------
    fields, helpers
        The equation of each scalar component of the user's fields, and of the fields that these need.
    components
        The names of the scalars that make up each field. Only a vector has others than its own.
    front_end
        The function that has made them, and makes them again under another closure.
    """

    fields: list[FieldEquation]
    components: Mapping[str, tuple[str, ...]]
    actuator: Actuator
    front_end: Callable[[Declaration, Closure | None], "WeakEquations"]
    helpers: Sequence[FieldEquation] = ()
    #: The elements that the user has chosen, by field. The others are Lagrange elements of the mesh's degree.
    elements: Mapping[str, FieldElement] = dataclasses.field(default_factory=dict)
    #: The given fields that the equations read
    data: Mapping[str, GivenField] = dataclasses.field(default_factory=dict)
    #: The forms that were traced, for a back end to check
    forms: Sequence[TracedForm] = ()
    has_balance: bool = True
    #: Whether they have waves that are followed along their characteristics
    has_waves: bool = False
    #: Whether nothing can leave the domain, since its ends are joined
    is_periodic: bool = False
    _parsed: dict[Hashable, Node] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        _require_sound_rates(self.rated, self._coefficients)
        if self.closure.continuous:
            self.require_feedback()

    @property
    def domain(self) -> Domain:
        return self.declared.domain

    @property
    def weight(self) -> Node:
        """x^m, which a cylinder, a sphere or a body of revolution has in every integral."""
        return X**self.declared.radial

    # Other forms of the same loop

    def under(self, **changes: Any) -> Self:
        """Return the same plant's equations, with these changes to the closure."""
        if "formula" in changes:
            changes["parsed_in"] = None if changes["formula"] is None else self.scope
        return cast(Self, self.front_end(self.declared, self.closure._replace(**changes)))

    def with_symbols(self, parameters: Collection[str]) -> Self:
        """Return the same loop in which these parameters are unknowns, so that it can be differentiated in them."""
        return cast(Self, self.front_end(self.declared.with_symbols(parameters), self.closure))

    @cached_property
    def for_a_run(self) -> Self:
        """The same loop with its relays tracked, if it has any."""
        return self.under(tracks_relays=True) if self.has_relays and not self.relays else self

    @cached_property
    def with_inputs_held(self) -> Self:
        """The same loop without the law's equations."""
        return self.under(holds_inputs=True) if self.scalars.is_closed else self

    def require_feedback(self) -> None:
        """Refuse a plant whose inputs can only be functions of time."""
        for field in (each for each in self.fields if each.test == each.rate):
            for name in (name for name, tree in field.boundaries.items() if not tree.names.isdisjoint(self.law.inputs)):
                raise ValueError(
                    f"plant.boundaries.{name}: at second order, feedback cannot give a displacement, since its "
                    "rate is unknown. Let the input give the velocity, as in u_t = v, or a force"
                )

    # Further expressions

    def parse(self, given: object, key: str, positional: tuple[str, ...] = ()) -> Node:
        """Return the tree of a further expression, such as one that a law asks of a measurement at every call."""
        same = identity(given)
        if same is None:
            return self._further(given, key, positional)
        if (same, positional) not in self._parsed:
            if len(self._parsed) > _REMEMBERED:
                self._parsed.clear()
            self._parsed[same, positional] = self._further(given, key, positional)
        return self._parsed[same, positional]

    def _further(self, given: object, key: str, positional: tuple[str, ...]) -> Node:
        tree = self.scope.tree(given, key, positional)
        for name in {*self.scope.rates} & fields_read([tree]) - {*self.names.auxiliaries}:
            raise ValueError(f"{key}: {name} must be known before the run starts; declare an output that uses it")
        return tree

    def scalar(self, given: object, key: str) -> Node:
        """Return the tree of a further expression that must be one number."""
        return self.scope.require_scalar(self.parse(given, key), key)

    # The weak form

    @cached_property
    def rated(self) -> list[FieldEquation]:
        """The fields whose rates are read."""
        read = fields_read(self._everything.values())
        return [field for field in self.fields if field.rate in read and field.rate in self.scope.rates]

    @cached_property
    def solved(self) -> list[FieldEquation]:
        """The equations of all fields that are unknowns, in their order in y."""
        by_test = {field.test: field for field in self.fields}
        return [*self.fields, *self.helpers, *(by_test[field.name].for_rate() for field in self.rated)]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms whose sum must vanish for every test function.

        A field whose level nothing fixes, as the pressure in a closed box, has the mean zero. The multiplier of that
        condition is an even sink in the field's equation, which is zero if the equation has a solution.
        """
        sinks = [Term(CELLS, field.name, -field.home * _sink_of(field.name)) for field in self._floating]
        return (*(term for field in self.solved for term in field.terms), *sinks)

    @cached_property
    def level_terms(self) -> tuple[Term, ...]:
        """At a point of each field of free level, its value less itself: once as a scalar, and once as the field.

        They are zero, and belong in the Jacobian alone. One half of each makes the sparse block regular, and the other
        takes that back in the border.
        """
        points = {name: point_region(point) for name, point in self.domain.floating.items()}
        return tuple(Term(at, name, _PIN * (over(at, variable(name)) - variable(name))) for name, at in points.items())

    @cached_property
    def level_unknowns(self) -> frozenset[Node]:
        """The unknowns of the border that only fix the level of a field."""
        at_points = [leaf for term in self.level_terms for leaf in leaves([term.tree]) if leaf.op == "integral"]
        return frozenset([*at_points, *map(variable, self._means), *self._means.values()])

    @property
    def _floating(self) -> list[FieldEquation]:
        return [field for field in self.fields if field.name in self.domain.floating]

    @property
    def _means(self) -> dict[str, Node]:
        return {_sink_of(field.name).data: over(CELLS, field.home * variable(field.name)) for field in self._floating}

    @cached_property
    def imbalances(self) -> dict[str, Node]:
        """For each field whose level is free: its whole sink, over the size of the terms of its equation."""
        found = {}
        for field in self._floating:
            varying = [leaf for leaf in leaves([field.source]) if leaf.data in self.scope.pointwise]
            terms = [field.source, *(leaf * derivative(field.source, leaf) for leaf in varying)]
            size = over(CELLS, total(apply("abs", term) for term in terms)) + over(BOUNDARY, apply("abs", field.inflow))
            found[field.name] = _sink_of(field.name) * over(CELLS, field.home) / size
        return found

    @cached_property
    def scalars(self) -> Scalars:
        """The equations of the unknowns that are single numbers."""
        closure = self.closure
        inputs = self.law.inputs
        values = {delay.name: self.delayed_value(delay) for delay in self.delays}
        held_taps = {} if closure.continuous else dict.fromkeys(self.taps, ZERO)
        values |= {name: tree for name, tree in self.taps.items() if name not in held_taps}
        rates, algebraic = scalar_equations(self.rates | held_taps, self.relays, values)
        algebraic |= self._means
        held = Scalars((*rates, *algebraic, *inputs), tuple(rates.values()), tuple(algebraic.values()))
        is_closed = closure.continuous and not self.law.is_prescribed and not closure.holds_inputs
        return held.under(inputs, self.law.formulas) if is_closed else held

    def scalars_under(self, laws: Sequence[Node]) -> Scalars:
        """Return the scalars' equations with law − input = 0 for each input. A law that is missing is zero."""
        self.require_feedback()
        if has_extremes([*laws, *self.scalars.rates, *self.scalars.algebraic]):
            raise ValueError("a maximum or a minimum over the domain cannot be linearised")
        return self.scalars.under(self.law.inputs, laws)

    @cached_property
    def energy(self) -> Energy:
        return Energy(self, self.fields, self.actuator, self.has_balance)

    @cached_property
    def symbol(self) -> Symbol:
        """How the fields answer a wave. That is not known under a constraint, nor at second order in time."""
        is_unknown = any(field.is_velocity or field.is_multiplier for field in self.fields)
        return Symbol() if is_unknown else symbol_of([*self.fields, *self.helpers])

    # The unknowns

    @cached_property
    def traits(self) -> list[FieldTraits]:
        """What the solver needs to know of each field."""
        by_name = {field.name: field for field in self.fields}
        return [
            traits_of(name, [by_name[each] for each in own], self.domain.box[0])
            for name, own in self.components.items()
        ]

    @cached_property
    def names(self) -> Names:
        rate_fields = tuple(field.rate for field in self.rated)
        auxiliaries = (*rate_fields, *self.scope.running.values())
        return Names(
            inputs=self.law.inputs,
            fields=tuple(self.components),
            states=tuple(self.state_tables),
            of_plant=(*(field.name for field in self.traits if field.of_plant), *self.declared.parts.states),
            auxiliaries=auxiliaries,
            rate_fields=rate_fields,
            multipliers=tuple(field.name for field in self.traits if field.is_multiplier),
            derivatives=tuple(field.name for field in self.traits if field.is_derivative),
            algebraic=(*(field.name for field in self.traits if field.is_algebraic), *auxiliaries),
            unused_inputs=self.unused_inputs,
            foreign=self.foreign,
        )

    @cached_property
    def is_linear(self) -> bool:
        """Whether the whole loop is affine in its unknowns."""
        trees = [*(term.tree for term in self.terms), *self.scalars.residuals()]
        is_affine = all(is_affine_in(tree, self.domain.is_unknown) for tree in trees)
        return is_affine and not (self.events or self.has_relays)

    @property
    def has_moving_jumps(self) -> bool:
        """Whether a capacity or a diffusion jumps at a place that moves with the state."""
        varying = walk(tree for field in self.fields for tree in (field.capacity, field.diffusion))
        in_space = [each for each in varying if each.op in STEPS and each.free & {*self.domain.axes, *self.components}]
        return jumps_with_state(in_space, self.domain.axes)

    @cached_property
    def allows_long_first_steps(self) -> bool:
        """Whether a new layer may be crossed in a few long steps, whose polynomials are far from the solution.

        Events and delays read those polynomials, and a field that does not diffuse would keep their errors. Such steps
        would also damp oscillations between fields that act on each other.
        """
        keeps_errors = any(field.is_wave or not field.diffuses for field in self.fields)
        if self.written.conditions or self.delays or self.rated or keeps_errors:
            return False
        coupled = 0
        for field in self.fields:
            read = field.source.free.union(*(flux.free for flux in field.fluxes))
            others = (name for other in self.fields if other is not field for name in readings(other.name, other.axes))
            coupled += not read.isdisjoint(others)
        return coupled < 2

    def initial_data(self, table: Section) -> dict[str, tuple[Any, str]]:
        """Return each field's data and their key: those in this table, or else those that the field declares."""
        for name in table.keys() - self.tables.keys():
            known = ", ".join(self.tables)
            raise ValueError(
                f"initial.{name}: there is no such field; there are {known}{checks.hint(name, self.tables)}"
            )
        found = {}
        for name, (key, own) in self.tables.items():
            entry = "initial_rate" if name.removesuffix("_t") in self.tables.keys() - {name} else "initial"
            given_key = "initial" if name == self.names.main else f"initial.{name}"
            found[name] = (table[name], given_key) if name in table else (own.get("initial", 0), f"{key}.{entry}")
        return found

    @cached_property
    def initial_states(self) -> dict[str, tuple[str, Node]]:
        """The key and the tree of each state's initial value. It may read the initial fields, but no state."""
        found = {}
        for name, (section, table) in self.state_tables.items():
            key = f"{section}.initial"
            tree = self.scalar(table["initial"], key)
            if others := tree.names & {*self.law.inputs, *self.state_tables}:
                raise ValueError(f"{key} cannot use {min(others)}")
            found[name] = key, tree
        return found

    def delayed_value(self, delay: Delay) -> Node:
        """Return what the unknown of a delay equals: the past in a run, and otherwise its signal."""
        past = self.closure.past
        if past is None:
            return delay.signal
        return delay.switched_on(call(past(delay), T), call(past(delay).first, T) if delay.reads_start else None)

    @property
    def acting_delays(self) -> list[Delay]:
        """The delays that a field, a state or the law reads, and not the outputs alone."""
        own = [tree for key, tree in self.written.coefficients.items() if not key.name.startswith("delayed")]
        read = names_of([*own, *self.law.formulas, *self.taps.values()])
        for delay in reversed(self.delays):
            if delay.name in read:
                read |= delay.signal.names
        return [delay for delay in self.delays if delay.name in read]

    @cached_property
    def goals(self) -> list[Node]:
        """The scalars that users and the controller read off the fields, for which the tolerance holds."""
        trees = [self.energy.V, *self.written.readings, *self.taps.values(), *self.rates.values()]
        trees += [*self.written.conditions.values(), *(delay.signal for delay in self.delays)]
        return [tree for tree in dict.fromkeys(trees) if any(each.op in FUNCTIONALS for each in walk([tree]))]

    # What the user wrote

    @cached_property
    def _coefficients(self) -> dict[Key, Node]:
        found = {key: tree for field in self.fields for key, tree in field.written.items()}
        found |= numbered("an integrand", self.scope.running)
        for number, delay in enumerate(self.delays):
            found[Key("delayed(...)", number)] = delay.signal
            if self.closure.past and delay.before.names and not delay.reads_start:
                found[Key("delayed(..., before)", number)] = delay.switched_on(ZERO)
        found |= numbered("what the controller reads", self.taps.values() if self.closure.continuous else ())
        for name, rate in self.rates.items():
            found[Key(f"{self.state_tables[name][0]}.rate")] = rate
        return found | (self.law.by_key if self.law.is_continuous else {})

    @cached_property
    def _conditions(self) -> dict[Key, Node]:
        found = {Key(f"events.{event.name}.when"): event.margin for event in self.events}
        return found | numbered("a switch", (relay.switching for relay in self.relays))

    @cached_property
    def _everything(self) -> dict[Key, Node]:
        found = self._coefficients | self.law.by_key | self._conditions
        found |= numbered("what the controller reads", self.taps.values())
        found |= {Key(f"outputs.{name}"): tree for name, tree in self.outputs.items()}
        for event in self.events:
            found |= {Key(f"events.{event.name}.set.{name}"): tree for name, tree in event.assignments.items()}
        return found

    @cached_property
    def written(self) -> Written:
        """Every tree that a user wrote."""
        as_they_act = dict(self._coefficients)
        for field in self.fields:
            if (key := Key(f"{field.key}.diffusion")) in field.written:
                as_they_act[key] *= variable(f"{field.name}_x")
        return Written(
            coefficients=self._coefficients,
            as_they_act=as_they_act,
            conditions=self._conditions,
            readings=(*self.outputs.values(), *self.law.formulas),
            everything=self._everything,
            positive={key: each for field in self.fields for key, each in field.positive.items()},
            acting_names=names_of([*self._coefficients.values(), *self.scalars.algebraic]),
        )


def _sink_of(name: str) -> Node:
    return variable(f"{name}.sink")


def _require_sound_rates(rated: Collection[FieldEquation], acting: Mapping[Key, Node]) -> None:
    """``rated`` are the fields whose rates are read, and ``acting`` the trees of the dynamics by their keys."""
    names = {field.rate for field in rated}
    for field in rated:
        if field.is_elliptic:
            raise ValueError(f"{field.rate} cannot be used, since {field.key}.capacity = 0 gives it no equation")
        capacity = (field.capacity - derivative(field.source, variable(field.rate))).value
        if capacity is not None and capacity <= 0 and field.test == field.name:
            raise ValueError(f"{field.key}.reaction has so much of {field.rate} that no positive capacity is left")
    for key, tree in acting.items() if names else ():
        for name in () if key.name.startswith("delayed") else names & fields_read([tree]):
            if key.name.endswith((".capacity", ".diffusion", ".convection")):
                raise ValueError(f"{key} cannot use {name}; a rate can stand in an end, a reaction or a law")
            if not is_affine_in(tree, lambda each: field_read(each) in names):
                raise ValueError(f"{key} must be linear in {name} and in any other rate")
