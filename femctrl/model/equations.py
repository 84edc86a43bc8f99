"""A plant and its controller's parts, parsed into one set of equations.

``Equations`` has what every plant has: inputs, states, outputs, events, delays and a law, all as trees. Of the fields
it only answers questions. Their equations belong to a subclass, and only a back end reads those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import Any, Self

from femctrl.base.arrays import Array
from femctrl.expressions.callables import identity
from femctrl.expressions.kinds import fields_read
from femctrl.expressions.parser import Located
from femctrl.expressions.tree import ZERO, Node, call, names_of, substitute, variable
from femctrl.model.actuator import Actuator
from femctrl.model.balance import Assumed, Balance, Power
from femctrl.model.closure import Closure, Declaration
from femctrl.model.keys import Key, numbered
from femctrl.model.parts import FieldTables, Parts, require_distinct
from femctrl.model.scalars.delays import Delay
from femctrl.model.scalars.events import Event, parsed_event
from femctrl.model.scalars.laws import laws_by_key, parsed_laws
from femctrl.model.scalars.relays import Relay, find_relays
from femctrl.model.scalars.unknowns import Scalars, scalar_equations
from femctrl.model.scope import Scope, T
from femctrl.model.traits import FieldTraits, PositiveCoefficient

_REMEMBERED = 256  # expressions; a law may make a new function at every call


class Equations(ABC):
    """Those of a plant. Without a ``closure`` they are its own, in which a controller's names are unknown.

    Attributes
    ----------
    inputs, input_trees
        The inputs' names, and what stands for each: its variable, or its function of t if all are prescribed.
    laws
        The formula of each input, or nothing if the law is no expression.
    rates, outputs
        The tree of each state's rate, and of each output.
    """

    #: The m in the weight x^m of a cylinder or a sphere
    radial = 0
    #: The fields that expressions have added, and among them the fields' rates
    auxiliaries: Sequence[str] = ()
    rate_fields: Sequence[str] = ()

    def __init__(self, declared: Declaration, closure: Closure | None = None) -> None:
        self.declared = declared
        self.closure = closure or Closure()
        self._is_alone = closure is None
        self.inputs = declared.inputs
        self._owners = [declared.parts, self.closure.parts]
        require_distinct(declared.named_data, self._owners, self.inputs)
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
        self.relays: list[Relay] = []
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

    def _switchable(self) -> list[Node]:
        """Return the fields' trees in which a jump counts as a relay."""
        return []

    def _unswitchable(self) -> set[str]:
        """Return the names that may jump with a relay, and so cannot be what switches it."""
        return {*self.scope.pointwise, *self.inputs}

    # Parsing

    def _parse_law(self) -> None:
        scope = self.scope
        if self.closure.parsed_in:
            scope.adopt(self.closure.parsed_in)
        self.V = self._energy()
        scope.define("V", self.V)
        self.laws = parsed_laws(self.closure.formula, self.inputs, scope)
        reads_only_time = bool(self.laws) and all(law.names <= {"t"} for law in self.laws)
        self.is_prescribed = self.closure.continuous and reads_only_time
        self.input_trees = self.laws if self.is_prescribed else tuple(map(variable, self.inputs))
        for name, tree in zip(self.inputs, self.input_trees, strict=True):
            scope.define(name, tree)

    def _parse_parts(self) -> None:
        self.rates: dict[str, Node] = {}
        self.events: list[Event] = []
        used = self._parse(self.declared.parts)
        self.unused_inputs = [name for name in self.inputs if name not in used]
        self._parse(self.closure.parts)
        self.outputs = self._parsed_outputs()
        lacks_outputs = len(self.outputs) < len(self.declared.parts.outputs)
        is_partial = self.declared.controller_names or lacks_outputs or self.scope.strays
        self.is_whole = not (self._is_alone and is_partial)
        self.delays = list(self.scope.delays.values())
        self.scope.is_complete = True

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

    def _find_relays(self) -> tuple[list[Relay], dict[Node, Node]]:
        laws = self.laws if self.closure.continuous else ()
        return find_relays([*self.rates.values(), *laws, *self._switchable()], self._unswitchable())

    def _substitute(self, changes: Mapping[Node, Node]) -> None:
        """Put the relays' levels in place of their jumps."""
        self.laws = tuple(substitute(law, changes) for law in self.laws)
        self.rates = {name: substitute(tree, changes) for name, tree in self.rates.items()}
        self.outputs = {name: substitute(tree, changes) for name, tree in self.outputs.items()}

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
        for name in {*self.scope.rates} & fields_read([tree]) - {*self.auxiliaries}:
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

    # The unknowns

    @property
    def main_field(self) -> str:
        """The first field, which is u in a typed plant. Thresholds and the size of an input refer to it."""
        return self.field_names[0]

    @cached_property
    def traits(self) -> list[FieldTraits]:
        """What the solver needs to know of each field."""
        return [FieldTraits(name, key) for name, (key, _) in self.tables.items()]

    @cached_property
    def components(self) -> list[str]:
        """The fields and states, each of which is held to the tolerance."""
        return [*self.field_names, *self.state_tables]

    @cached_property
    def of_plant(self) -> list[str]:
        """The components that count in V."""
        return [*(field.name for field in self.traits if field.of_plant), *self.declared.parts.states]

    @cached_property
    def algebraic(self) -> list[str]:
        """The fields that follow from the others at each instant."""
        return [*(field.name for field in self.traits if field.is_algebraic), *self.auxiliaries]

    @cached_property
    def has_waves(self) -> bool:
        return any(field.is_wave for field in self.traits)

    @cached_property
    def scalars(self) -> Scalars:
        """The equations of the unknowns that are single numbers."""
        closure = self.closure
        pasts = {delay: self.delayed_value(delay) if closure.past else None for delay in self.delays}
        rates, gaps = scalar_equations(self.rates, self.relays, pasts, closure.delay_order)
        names = (*rates, *gaps, *self.inputs)
        if closure.continuous and not self.is_prescribed and not closure.holds_inputs:
            laws = self.laws or [ZERO] * len(self.inputs)
            gaps |= {name: law - variable(name) for name, law in zip(self.inputs, laws, strict=True)}
        return Scalars(names, tuple(rates.values()), tuple(gaps.values()))

    def scalars_under(self, laws: Sequence[Node]) -> Scalars:
        """Return the same with law − input = 0 as each input's equation. A law that is missing is zero."""
        others = self.scalars.gaps[: len(self.relays) + len(self.delays)]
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
        own = [tree for key, tree in self.coefficients().items() if not key.name.startswith("delayed")]
        read = names_of([*own, *self.laws])
        for delay in reversed(self.delays):
            if delay.name in read:
                read |= delay.signal.names
        return [delay for delay in self.delays if delay.name in read]

    # What the user wrote

    def coefficients(self) -> dict[Key, Node]:
        """Return every tree of the dynamics."""
        found = self._field_coefficients()
        found |= numbered("an integrand", self.scope.running)
        for number, delay in enumerate(self.delays):
            found[Key("delayed(...)", number)] = delay.signal
            if self.closure.past and delay.before.names:
                found[Key("delayed(..., before)", number)] = delay.switched_on(ZERO)
        for name, rate in self.rates.items():
            found[Key(f"{self.state_tables[name][0]}.rate")] = rate
        return found | (self.keyed_laws if self.closure.continuous else {})

    def coefficients_as_they_act(self) -> dict[Key, Node]:
        """Return the same, each times what it multiplies wherever that can make it smoother."""
        return self.coefficients()

    @cached_property
    def acting_names(self) -> frozenset[str]:
        """The variables that the dynamics read."""
        return names_of([*self.coefficients().values(), *self.scalars.gaps])

    @property
    def keyed_laws(self) -> dict[Key, Node]:
        return laws_by_key(self.laws, self.inputs)

    @property
    def conditions(self) -> dict[Key, Node]:
        """The functions whose signs set off an event or switch a relay."""
        found = {Key(f"events.{event.name}.when"): event.margin for event in self.events}
        return found | numbered("a switch", (relay.switching for relay in self.relays))

    @property
    def readings(self) -> list[Node]:
        """The outputs, and the law if it is typed."""
        return [*self.outputs.values(), *self.laws]

    def written(self) -> dict[Key, Node]:
        """Return every tree that is evaluated during a run."""
        found = self.coefficients() | self.keyed_laws | self.conditions
        found |= {Key(f"outputs.{name}"): tree for name, tree in self.outputs.items()}
        for event in self.events:
            found |= {Key(f"events.{event.name}.set.{name}"): tree for name, tree in event.assignments.items()}
        return found

    @cached_property
    def positive(self) -> dict[str, PositiveCoefficient]:
        """The coefficients that vary and must not turn negative, by their keys."""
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

    def reads_driven_flux(self, scalar: Node) -> bool:
        """Return whether a scalar is known to read the flux where an input sets the value."""
        return False

    @cached_property
    def balance(self) -> Balance | None:
        return None

    def required_balance(self) -> Balance:
        """Return the balance, for a law that cannot do without it."""
        if self.balance is None:
            raise ValueError(_NO_BALANCE)
        return self.balance

    @cached_property
    def phi_needs_rates(self) -> bool:
        """Whether Φ reads a time derivative, as it does where a capacity is not 1."""
        return self.balance is not None and any(name.endswith("'") for name in self.balance.phi.names)

    def polynomial_balance(self) -> Array | None:
        """Refuse a plant whose dV/dt is not Φ plus a polynomial in v. Return C's coefficients, if it is a scalar."""
        raise ValueError(_NO_BALANCE)

    def power(self, value: Callable[[Node], float], slope: float, assumed: Assumed) -> Power:
        """Return what v adds to dV/dt. ``value`` gives any scalar at a state, where the actuator has this slope."""
        raise ValueError(_NO_BALANCE)

    def phi_under(self, diffusion: float) -> Node:
        """Return what Φ would gain if the main field had this constant diffusion."""
        raise ValueError(_NO_BALANCE)


_NO_BALANCE = "this needs the plant's energy balance, and the plant has none"
