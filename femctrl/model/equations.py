"""A plant and its controller's parts, parsed into one set of equations.

``Equations`` has what every plant has: inputs, states, outputs, events, delays and a law, all as trees. Of the fields
it only answers questions. Their equations belong to a subclass, and only a back end reads those.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import Any, Self

from femctrl.base import checks
from femctrl.base.sections import Section
from femctrl.expressions.callables import identity
from femctrl.expressions.kinds import fields_read, has_extremes
from femctrl.expressions.parser import Located
from femctrl.expressions.tree import ZERO, Node, call, names_of, substitute, variable, walk
from femctrl.model.answers.actuator import Actuator
from femctrl.model.answers.energy import Energy
from femctrl.model.answers.keys import Key, numbered
from femctrl.model.answers.names import Names
from femctrl.model.answers.symbol import Symbol
from femctrl.model.answers.traits import FieldTraits, PositiveCoefficient
from femctrl.model.answers.written import Written
from femctrl.model.closure import Closure, Declaration
from femctrl.model.parts import FieldTables, Parts, require_distinct
from femctrl.model.scalars.delays import Delay
from femctrl.model.scalars.events import Event, parsed_event
from femctrl.model.scalars.laws import TypedLaw, parsed_laws
from femctrl.model.scalars.relays import Relay, find_relays
from femctrl.model.scalars.sensors import SensorErrors, noisy_readings
from femctrl.model.scalars.unknowns import Scalars, scalar_equations
from femctrl.model.scope import Scope, T

_REMEMBERED = 256  # expressions; a law may make a new function at every call


class Equations(ABC):
    """Those of a plant. Without a ``closure`` they are its own, in which a controller's names are unknown.

    Attributes
    ----------
    names, traits
        What the unknowns are called, and how each field behaves.
    law, actuator, energy
        How the inputs are given, where the first one acts, and V with its balance if there is one.
    written
        The trees that a user wrote, for the searches and checks on them.
    rates, outputs, events, relays, delays
        The scalar parts, as trees.
    """

    def __init__(self, declared: Declaration, closure: Closure | None = None) -> None:
        self.declared = declared
        self.closure = closure or Closure()
        self._is_alone = closure is None
        self.inputs = declared.inputs
        self._owners = [declared.parts, self.closure.parts]
        require_distinct(declared.named_data, self._owners, self.inputs, declared.main)
        self.tables = self._field_tables()
        self.field_names = tuple(self.tables)
        self.state_tables = {
            name: (f"{parts.owner}.states.{name}", table)
            for parts in self._owners
            for name, table in parts.states.items()
        }
        #: The controller's names, while the plant is alone
        self.foreign = [name + suffix for name in declared.controller_names for suffix in ("", "_x")] * self._is_alone
        self.scope = self._new_scope()
        self._parse_law()
        self._parse_parts()
        self._complete()
        for key in (key for key, tree in self._field_coefficients().items() if has_extremes([tree])):
            raise ValueError(f"{key.name} reads a maximum or a minimum, which is for outputs, events and sampled laws")
        if self.closure.sensor_errors:
            self._add_noise(self.closure.sensor_errors)
        self.relays: list[Relay] = []
        if self._output_errors:
            self._require_noise_read()
        if self.closure.tracks_relays:
            self.relays, changes = self._find_relays()
            self._substitute(changes)
        self._parsed: dict[Hashable, Node] = {}

    # What a kind of plant supplies

    @abstractmethod
    def _field_tables(self) -> FieldTables:
        """Return the key and the table of each field, with the plant's first."""

    @abstractmethod
    def _new_scope(self) -> Scope:
        """Return the names that expressions may use."""

    @abstractmethod
    def _energy(self) -> Node:
        """Return V."""

    def _parse_fields(self, owner: str) -> None:  # noqa: B027
        """Parse the equations of the plant's fields, or of the controller's."""

    def _complete(self) -> None:  # noqa: B027
        """Check and finish the fields' equations, once all expressions are parsed."""

    def _field_coefficients(self) -> dict[Key, Node]:
        """Return every tree that a user wrote for a field."""
        return {}

    def _as_they_act(self, coefficients: Mapping[Key, Node]) -> Mapping[Key, Node]:
        """Return each coefficient times what it multiplies, wherever that can make it smoother."""
        return coefficients

    def _positive(self) -> dict[str, PositiveCoefficient]:
        """Return the coefficients that vary and must not turn negative, by their keys."""
        return {}

    def _auxiliaries(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the fields that expressions have added: the fields' rates, and any others."""
        return (), ()

    def _level_gaps(self) -> dict[str, Node]:
        """Return what must vanish to fix the level of some fields, by the name of an unknown for each."""
        return {}

    def _switchable(self) -> list[Node]:
        """Return the fields' trees in which a jump counts as a relay."""
        return []

    def _substitute_in_fields(self, names: Collection[str], changes: Mapping[Node, Node]) -> None:  # noqa: B027
        """Make these changes in the equations of these fields."""

    def _unswitchable(self) -> set[str]:
        """Return the names that may jump with a relay, and so cannot be what switches it."""
        return {*self.scope.pointwise, *self.inputs}

    # Parsing

    @cached_property
    def _output_errors(self) -> dict[str, Node]:
        errors = self.closure.output_errors or {}
        for name in errors.keys() - self.scope.outputs.keys():
            raise ValueError(
                f"controller.noise.{name}: there is no such output{checks.hint(name, self.scope.outputs, 0)}"
            )
        return {name: call(error, T) for name, error in errors.items()}

    def _require_noise_read(self) -> None:
        """Refuse noise on an output that a typed law never reads by its name."""
        own = [tree for key, tree in self._everything().items() if not key.name.startswith(("plant.", "outputs."))]
        read = walk([*own, *self.law.formulas])
        for name, error in self._output_errors.items() if self.closure.formula is not None else ():
            if error not in read:
                raise ValueError(f"controller.noise.{name}: the law does not read the output {name} by its name")

    def _parse_law(self) -> None:
        scope = self.scope
        if self.closure.parsed_in:
            scope.adopt(self.closure.parsed_in)
        self.V = self._energy()
        scope.define("V", self.V)
        scope.read_with(self._output_errors)
        formulas = parsed_laws(self.closure.formula, self.inputs, scope)
        scope.read_with({})
        self.law = TypedLaw(self.inputs, formulas, self.closure.continuous)
        for name, tree in zip(self.inputs, self.law.values, strict=True):
            scope.define(name, tree)

    def _parse_parts(self) -> None:
        self.rates: dict[str, Node] = {}
        self.events: list[Event] = []
        used = self._parse(self.declared.parts)
        self._unused_inputs = tuple(name for name in self.inputs if name not in used)
        self.outputs = self._parsed_outputs()
        self.scope.read_with(self._output_errors)  # the controller's parts, and whatever a law asks later, see them
        self._parse(self.closure.parts)
        lacks_outputs = len(self.outputs) < len(self.declared.parts.outputs)
        is_partial = self.declared.controller_names or lacks_outputs or self.scope.strays
        self.is_whole = not (self._is_alone and is_partial)
        self.delays = list(self.scope.delays.values())
        self.scope.complete()

    def _parse(self, parts: Parts) -> set[str]:
        """Parse the fields, states and events of one owner, and return the names that they use."""
        with self.scope.noting_names() as used:
            self._parse_fields(parts.owner)
            for name, table in parts.states.items():
                self.rates[name] = self.scope.scalar(table.get("rate", 0), f"{parts.owner}.states.{name}.rate")
            settable = [*self.state_tables, *self.foreign]
            for name, table in parts.events.items():
                self.events.append(parsed_event(f"{parts.owner}.events.{name}", table, self.scope, settable))
        return used

    def _parsed_outputs(self) -> dict[str, Node]:
        outputs = {}
        for name in self.scope.outputs:
            try:
                outputs[name] = self.scope[name]
            except Located as error:
                if not (self._is_alone and error.unknown_name):  # it may be the name of a controller's field
                    raise
        return outputs

    def _add_noise(self, errors: SensorErrors) -> None:
        """Let the controller's states, events and fields read the main field with its errors."""
        parts = self.closure.parts
        events = [event for event in self.events if event.name in parts.events]
        trees = [self.rates[name] for name in parts.states]
        trees += [tree for event in events for tree in (event.margin, *event.assignments.values())]
        trees += [tree for key, tree in self._field_coefficients().items() if key.name.startswith("controller.")]
        changes = noisy_readings(trees, self.field_names[0], self.scope.pointwise, errors)
        self.rates |= {name: substitute(self.rates[name], changes) for name in parts.states}
        self.events = [event.substituted(changes) if event in events else event for event in self.events]
        self._substitute_in_fields(parts.fields, changes)

    def _find_relays(self) -> tuple[list[Relay], dict[Node, Node]]:
        laws = self.law.formulas if self.law.is_continuous else ()
        return find_relays([*self.rates.values(), *laws, *self._switchable()], self._unswitchable())

    def _substitute(self, changes: Mapping[Node, Node]) -> None:
        """Put the relays' levels in place of their jumps."""
        self.law = self.law._replace(formulas=tuple(substitute(each, changes) for each in self.law.formulas))
        self.rates = {name: substitute(tree, changes) for name, tree in self.rates.items()}
        self.outputs = {name: substitute(tree, changes) for name, tree in self.outputs.items()}
        self._substitute_in_fields(self.field_names, changes)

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

    def under(self, **changes: Any) -> Self:
        """Return the same plant's equations, with these changes to the closure."""
        if "formula" in changes:
            changes["parsed_in"] = None if changes["formula"] is None else self.scope
        return type(self)(self.declared, self.closure._replace(**changes))

    @cached_property
    def for_a_run(self) -> Self:
        """The same with their relays tracked, if they have any."""
        if self.relays or not self._find_relays()[0]:
            return self
        return self.under(tracks_relays=True)

    @cached_property
    def with_inputs_held(self) -> Self:
        """The same without the law's equations."""
        return self.under(holds_inputs=True) if self.scalars.is_closed else self

    def require_feedback(self) -> None:  # noqa: B027
        """Refuse a plant whose inputs can only be functions of time."""

    # The unknowns

    @cached_property
    def components(self) -> dict[str, tuple[str, ...]]:
        """The names of the scalars that make up each field. Only a vector has others than its own."""
        return {name: (name,) for name in self.tables}

    def initial_data(self, table: Section) -> dict[str, tuple[Any, str]]:
        """Return each field's data and their key: those in this table, or else those that the field declares."""
        for name in table.keys() - self.tables.keys():
            known = ", ".join(self.tables)
            raise ValueError(
                f"initial.{name}: there is no such field; there are {known}{checks.hint(name, self.tables)}"
            )
        declared = {name: (own.get("initial", 0), f"{key}.initial") for name, (key, own) in self.tables.items()}
        main = self.names.main
        return declared | {
            name: (data, "initial" if name == main else f"initial.{name}") for name, data in table.items()
        }

    @cached_property
    def traits(self) -> list[FieldTraits]:
        """What the solver needs to know of each field."""
        return [FieldTraits(name, key) for name, (key, _) in self.tables.items()]

    @cached_property
    def names(self) -> Names:
        """Those of the unknowns."""
        rate_fields, others = self._auxiliaries()
        auxiliaries = (*rate_fields, *others)
        return Names(
            inputs=self.inputs,
            fields=self.field_names,
            states=tuple(self.state_tables),
            of_plant=(*(field.name for field in self.traits if field.of_plant), *self.declared.parts.states),
            auxiliaries=auxiliaries,
            rate_fields=rate_fields,
            multipliers=tuple(field.name for field in self.traits if field.is_multiplier),
            derivatives=tuple(field.name for field in self.traits if field.is_derivative),
            algebraic=(*(field.name for field in self.traits if field.is_algebraic), *auxiliaries),
            unused_inputs=self._unused_inputs,
            foreign=tuple(self.foreign),
        )

    @cached_property
    def has_waves(self) -> bool:
        return any(field.is_wave for field in self.traits)

    @cached_property
    def scalars(self) -> Scalars:
        """The equations of the unknowns that are single numbers."""
        closure = self.closure
        pasts = {delay: self.delayed_value(delay) if closure.past else None for delay in self.delays}
        rates, gaps = scalar_equations(self.rates, self.relays, pasts, closure.delay_order)
        gaps |= self._level_gaps()
        names = (*rates, *gaps, *self.inputs)
        if closure.continuous and not self.law.is_prescribed and not closure.holds_inputs:
            laws = self.law.formulas or [ZERO] * len(self.inputs)
            gaps |= {name: law - variable(name) for name, law in zip(self.inputs, laws, strict=True)}
        return Scalars(names, tuple(rates.values()), tuple(gaps.values()))

    def scalars_under(self, laws: Sequence[Node]) -> Scalars:
        """Return the same with law − input = 0 as each input's equation. A law that is missing is zero."""
        if has_extremes([*laws, *self.scalars.rates, *self.scalars.gaps]):
            raise ValueError("a maximum or a minimum over the domain cannot be linearised")
        others = self.scalars.gaps[: len(self.scalars.names) - len(self.scalars.rates) - len(self.inputs)]
        pairs = zip(self.inputs, chain(laws, repeat(ZERO)), strict=False)
        return self.scalars._replace(gaps=(*others, *(law - variable(name) for name, law in pairs)))

    @cached_property
    def initial_states(self) -> dict[str, tuple[str, Node]]:
        """The key and the tree of each state's initial value. It may read the initial fields, but no state."""
        found = {}
        for name, (section, table) in self.state_tables.items():
            key = f"{section}.initial"
            tree = self.scalar(table["initial"], key)
            if others := tree.names & {*self.inputs, *self.state_tables}:
                raise ValueError(f"{key} cannot use {min(others)}")
            found[name] = key, tree
        return found

    def delayed_value(self, delay: Delay) -> Node:
        """Return what the unknown of a delay equals: the past in a run, and otherwise its signal."""
        past = self.closure.past
        return delay.switched_on(call(past(delay), T)) if past else delay.signal

    @property
    def acting_delays(self) -> list[Delay]:
        """Those that a field, a state or the law reads, and not the outputs alone."""
        own = [tree for key, tree in self.written.coefficients.items() if not key.name.startswith("delayed")]
        read = names_of([*own, *self.law.formulas])
        for delay in reversed(self.delays):
            if delay.name in read:
                read |= delay.signal.names
        return [delay for delay in self.delays if delay.name in read]

    # What the user wrote

    def _coefficients(self) -> dict[Key, Node]:
        """Return every tree of the dynamics."""
        found = self._field_coefficients()
        found |= numbered("an integrand", self.scope.running)
        for number, delay in enumerate(self.delays):
            found[Key("delayed(...)", number)] = delay.signal
            if self.closure.past and delay.before.names:
                found[Key("delayed(..., before)", number)] = delay.switched_on(ZERO)
        for name, rate in self.rates.items():
            found[Key(f"{self.state_tables[name][0]}.rate")] = rate
        return found | (self.law.by_key if self.law.is_continuous else {})

    def _conditions(self) -> dict[Key, Node]:
        found = {Key(f"events.{event.name}.when"): event.margin for event in self.events}
        return found | numbered("a switch", (relay.switching for relay in self.relays))

    def _everything(self) -> dict[Key, Node]:
        found = self._coefficients() | self.law.by_key | self._conditions()
        found |= {Key(f"outputs.{name}"): tree for name, tree in self.outputs.items()}
        for event in self.events:
            found |= {Key(f"events.{event.name}.set.{name}"): tree for name, tree in event.assignments.items()}
        return found

    @cached_property
    def written(self) -> Written:
        """Every tree that a user wrote."""
        coefficients = self._coefficients()
        return Written(
            coefficients=coefficients,
            as_they_act=self._as_they_act(coefficients),
            conditions=self._conditions(),
            readings=(*self.outputs.values(), *self.law.formulas),
            everything=self._everything(),
            positive=self._positive(),
            acting_names=names_of([*coefficients.values(), *self.scalars.gaps]),
        )

    @cached_property
    def symbol(self) -> Symbol:
        """How the fields answer a wave."""
        return Symbol()

    @cached_property
    def imbalances(self) -> dict[str, Node]:
        """For each field whose level is free: the share of its equation's terms that no solution can balance."""
        return {}

    @property
    def is_periodic(self) -> bool:
        """Whether nothing can leave the domain, since its ends are joined."""
        return False

    @property
    def has_newer_terms(self) -> bool:
        """Whether they have what only format 3 of a run folder can hold."""
        return True

    # The actuator and the energy balance, all of which a plant may lack

    @cached_property
    def actuator(self) -> Actuator:
        return Actuator()

    @cached_property
    def energy(self) -> Energy:
        return Energy(self.V)
