"""A plant and its controller's parts, parsed into one set of equations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, Self

from femctrl.expressions.callables import identity
from femctrl.expressions.parser import Located
from femctrl.expressions.tree import ZERO, Node, call, substitute, total, variable
from femctrl.model import terms as weak_terms
from femctrl.model.balance import Balance, balance
from femctrl.model.characteristics import Characteristics
from femctrl.model.closure import Closure, Declaration
from femctrl.model.delays import Delay
from femctrl.model.determined import require_determined
from femctrl.model.dynamics import Dynamics, Scalars, line_dynamics
from femctrl.model.events import Event, parsed_event
from femctrl.model.field import (
    FieldEquation,
    field_equation,
    has_inertia,
    higher_orders,
    lacks_diffusion,
)
from femctrl.model.inputs import in_order
from femctrl.model.parts import Parts, require_distinct
from femctrl.model.rates import effective_capacity, fields_read, require_sound_rates
from femctrl.model.relays import Relay, find_relays
from femctrl.model.scope import SIDES, Scope, T, X, at_end, viscosity_of
from femctrl.model.smallness import has_steep_sink
from femctrl.model.strings import stored_energy, velocity_equation, with_velocities

GEOMETRIES = ("slab", "cylinder", "sphere")
_REMEMBERED = 256  # expressions; a law may make a new function at every call


class Equations:
    """Those of a plant. Without a ``closure`` they are its own, in which a controller's names are unknown.

    Attributes
    ----------
    inputs, input_trees
        The inputs' names, and what stands for each: its variable, or its function of t if all are prescribed.
    laws
        The formula of each input, or nothing if the law is no expression.
    side
        The actuated end, which is that of the first input.
    delays, rated
        The delayed scalars, and the fields whose rates are read.
    """

    is_line = True  # whether the fields have two ends, and not named boundaries

    def __init__(self, declared: Declaration, closure: Closure | None = None) -> None:
        self.declared, self.closure, self._is_alone = declared, closure or Closure(), closure is None
        self.interval, self.inputs = declared.interval, declared.inputs
        self.radial = GEOMETRIES.index(declared.geometry)
        own, owners = declared.parts, [declared.parts, self.closure.parts]
        require_distinct(declared.named_data, owners, self.inputs)
        tables = {"u": ("plant", declared.table)}
        tables |= {n: (f"{p.owner}.fields.{n}", table) for p in owners for n, table in p.fields.items()}
        self.tables = with_velocities(tables, declared, owners) if self.is_line else tables
        self.state_tables = {n: (f"{p.owner}.states.{n}", table) for p in owners for n, table in p.states.items()}
        self.scope = scope = self._scope(owners, self._is_alone)
        if self.closure.parsed_in:
            scope.adopt(self.closure.parsed_in)
        stored = total(stored_energy(name, *tables[name], scope) for name in ("u", *own.fields) if self.is_line)
        self.V = scope.energy(X**self.radial, ["u", *own.fields], list(own.states), stored)
        scope.define("V", self.V)

        self.laws = self._laws(self.closure.formula)
        self.is_prescribed = self.closure.continuous and bool(self.laws) and all(f.names <= {"t"} for f in self.laws)
        self.input_trees = self.laws if self.is_prescribed else tuple(map(variable, self.inputs))
        for name, tree in zip(self.inputs, self.input_trees, strict=True):
            scope.define(name, tree)
        self.fields: list[FieldEquation] = []
        self.rates: dict[str, Node] = {}
        self.events: list[Event] = []
        used = self._add(["u", *own.fields], own)
        self.unused_inputs = [name for name in self.inputs if name not in used]
        self._add(list(self.closure.parts.fields), self.closure.parts)
        self.outputs = self._outputs(self._is_alone)
        is_partial = declared.controller_names or len(self.outputs) < len(own.outputs) or scope.strays
        self.is_whole = not (self._is_alone and is_partial)
        self.delays = list(scope.delays.values())
        scope.is_complete = True
        self.side = self._actuated_side()
        #: What the user's weak-form terms add to u's flux along each axis, and last to its source
        self.terms = self._user_terms()
        self._require_determined()
        self.relays: list[Relay] = []
        if self.closure.tracks_relays:
            self._track_relays()
        self.characteristics = self._find_characteristics()
        read = fields_read(self.written())
        self.rated = [field for field in self.fields if field.rate in read and field.rate in scope.rates]
        require_sound_rates(self.rated, self.coefficients())
        self._parsed: dict[Any, Node] = {}

    def _find_characteristics(self) -> Characteristics:
        """This also gives each field of first order its speed."""
        found = Characteristics([field for field in self.fields if field.has_outer_values], self.scope)
        self.fields = [replace(field, speed=found.speed) if field in found.carried else field for field in self.fields]
        return Characteristics([field for field in self.fields if field.has_outer_values], self.scope)

    @cached_property
    def has_waves(self) -> bool:
        return any(field.is_wave for field in self.fields)

    def under(self, **changes: Any) -> Self:
        """The same plant, with these changes to the closure."""
        if "formula" in changes:
            changes["parsed_in"] = None if changes["formula"] is None else self.scope
        return type(self)(self.declared, self.closure._replace(**changes))

    def written(self) -> list[Node]:
        """Every tree that is evaluated during a run."""
        assigned = [tree for event in self.events for tree in (event.margin, *event.assignments.values())]
        switches = [relay.switching for relay in self.relays]
        return [*self.coefficients().values(), *self.readings, *assigned, *switches]

    def _laws(self, formula: Any) -> tuple[Node, ...]:
        if formula is None:
            return ()
        if isinstance(formula, Mapping):
            formulas = zip(self.inputs, in_order("controller.value", formula, self.inputs), strict=True)
            return tuple(self.scope.scalar(each, f"controller.value.{name}") for name, each in formulas)
        if len(self.inputs) > 1:
            raise ValueError(f"controller.value must be a table with a value for each of {', '.join(self.inputs)}")
        return (self.scope.scalar(formula, "controller.value"),)

    def _find_relays(self) -> tuple[list[Relay], dict[Node, Node]]:
        acting = [*self.rates.values(), *(self.laws if self.closure.continuous else ())]
        acting += [tree for field in self.fields for tree in (field.reaction, *field.ends[0], *field.ends[1])]
        acting += [tree for field in self.fields for tree in field.boundaries.values()]
        acting += [each.strength for field in self.fields for each in field.point_sources]
        return find_relays(acting, self._unswitchable())

    def _unswitchable(self) -> set[str]:
        """An input or an end's slope may jump with a relay, and so cannot be what switches it."""
        slopes = [at_end(f"{name}_x", side).data for name in self.scope.unknowns for side in (0, 1)]
        rates = [at_end(name, side).data for name in self.scope.rates for side in (0, 1)]
        return {*self.scope.pointwise, *self.inputs, *slopes, *rates}

    def _user_terms(self) -> tuple[Node, ...]:
        return weak_terms.fluxes_and_source(self.declared.terms, [self.interval])

    def _field(self, name: str) -> FieldEquation:
        return field_equation(name, *self.tables[name], self.scope, self.radial)

    def _track_relays(self) -> None:
        self.relays, changes = self._find_relays()
        self.fields = [field.substituted(changes) for field in self.fields]
        self.laws = tuple(substitute(law, changes) for law in self.laws)
        self.rates = {name: substitute(tree, changes) for name, tree in self.rates.items()}
        self.outputs = {name: substitute(tree, changes) for name, tree in self.outputs.items()}

    @cached_property
    def for_a_run(self) -> Self:
        """With their relays tracked, if they have any."""
        return self.under(tracks_relays=True) if not self.relays and self._find_relays()[0] else self

    def _scope(self, owners: list[Parts], alone: bool) -> Scope:
        plant = self.declared
        orders = {name: higher_orders(key, table, plant.parameters) for name, (key, table) in self.tables.items()}
        self.foreign = foreign = [name + suffix for name in plant.controller_names for suffix in ("", "_x")] * alone
        scope = Scope(
            self.interval,
            plant.named_data,
            list(self.tables),
            [f"{name}_xx" for name, (d, k) in orders.items() if d or k],
            self.inputs,
            [*self.state_tables, *foreign],
            {**owners[0].outputs, **owners[1].outputs},
        )
        scope.without_derivative = {variable(f"{n}_xx_x"): f"{n}_xx" for n, (d, k) in orders.items() if k and not d}
        scope.without_diffusion = [
            n for n, (key, table) in self.tables.items() if lacks_diffusion(key, table, plant.parameters)
        ]
        velocities = [
            f"{name}_t" for name, (key, table) in self.tables.items() if has_inertia(key, table, plant.parameters)
        ]
        scope.without_derivative |= {variable(f"{name}_x"): name for name in (*scope.without_diffusion, *velocities)}
        scope.is_placed = not alone or plant.has_domain
        return scope

    def _add(self, names: list[str], parts: Parts) -> set[str]:
        """Parse these fields, and the states and events of ``parts``. Returns the names that they use."""
        self.scope.used = set()
        for field in map(self._field, names):
            self.fields += [field] if field.inertia is ZERO else [field, velocity_equation(field)]
        for name, table in parts.states.items():
            self.rates[name] = self.scope.scalar(table.get("rate", 0), f"{parts.owner}.states.{name}.rate")
        settable = [*self.state_tables, *self.foreign]
        for name, table in parts.events.items():
            self.events.append(parsed_event(f"{parts.owner}.events.{name}", table, self.scope, settable))
        return self.scope.used

    def _outputs(self, alone: bool) -> dict[str, Node]:
        outputs = {}
        for name in self.scope.outputs:
            try:
                outputs[name] = self.scope[name]
            except Located as error:
                if not (alone and error.unknown_name):  # it may be the name of a controller's field
                    raise
        return outputs

    def _actuated_side(self) -> int:
        """The end of u in which the first input stands; the plant's ``actuator`` if it stands in both or in neither."""
        if self.is_prescribed:
            return self.under(formula=None, continuous=False).side
        driving = {self.inputs[0], *(delay.name for delay in self.delays if self.inputs[0] in delay.signal.names)}
        left, right = (any(driving & tree.names for tree in end) for end in self.fields[0].ends)
        if left != right:
            return int(right)
        return 1 if self.radial and self.interval[0] == 0 else SIDES.index(self.declared.actuator)

    @cached_property
    def is_dirichlet(self) -> bool:
        """Whether the actuated end has the equation u = v."""
        u, v = self.scope.at_side(variable("u"), self.side), self.input_trees[0]
        return bool({u - v, v - u} & set(self.fields[0].ends[self.side]))

    @property
    def is_periodic(self) -> bool:
        """Whether every equation of u's ends speaks of the other end."""
        ends = self.fields[0].ends
        return any(ends) and all(
            any(name.endswith(f"@{1 - side}") for name in tree.names) and tree.names.isdisjoint(self.inputs)
            for side in (0, 1)
            for tree in ends[side]
        )

    @property
    def plant_fields(self) -> list[str]:
        """The names of the fields that count in V."""
        return [field.name for field in self.fields if field.of_plant]

    @property
    def plant_states(self) -> list[str]:
        return list(self.declared.parts.states)

    @cached_property
    def balance(self) -> Balance:
        fields, rates = [f for f in self.fields if f.of_plant], {s: self.rates[s] for s in self.plant_states}
        return balance(fields, rates, self.characteristics, self.scope, self.radial, self.side, self.terms)

    @cached_property
    def slope(self) -> Node:
        """u_x at the actuator."""
        return self.scope.at_side(variable("u_x"), self.side)

    def slope_unknown(self, value: float) -> dict[str, float]:
        """That slope by its name in y, if it is an unknown."""
        return {self.slope.data: value} if self.slope.op == "variable" else {}

    @cached_property
    def phi_needs_rates(self) -> bool:
        """As it does where a capacity is not 1."""
        return any(name.endswith("'") for name in self.balance.phi.names)

    def parse(self, given: Any, key: str, positional: tuple[str, ...] = ()) -> Node:
        """A further expression, such as one that a law asks of a measurement at every call."""
        if (same := identity(given)) is None:
            return self._further(given, key, positional)
        if (same, positional) not in self._parsed:
            if len(self._parsed) > _REMEMBERED:
                self._parsed.clear()
            self._parsed[same, positional] = self._further(given, key, positional)
        return self._parsed[same, positional]

    def _further(self, given: Any, key: str, positional: tuple[str, ...]) -> Node:
        tree = self.scope.tree(given, key, positional)
        for name in {*self.scope.rates} & fields_read([tree]) - {*self.auxiliaries}:
            raise ValueError(f"{key}: {name} must be known before the run starts; declare an output that uses it")
        return tree

    @cached_property
    def auxiliaries(self) -> list[str]:
        """The fields that expressions have added: rates and running integrals."""
        return [*(field.rate for field in self.rated), *self.scope.running.values()]

    @cached_property
    def algebraic(self) -> list[str]:
        """The fields that follow from the others at each instant."""
        return [*(field.name for field in self.fields if field.is_elliptic), *self.auxiliaries]

    @property
    def acting_delays(self) -> list[Delay]:
        """Those that a field, a state or the law reads, and not the outputs alone."""
        own = [tree for key, tree in self.coefficients().items() if not key.startswith("delayed")]
        read = frozenset[str]().union(*(tree.names for tree in (*own, *self.laws)))
        for delay in reversed(self.delays):
            read |= delay.signal.names if delay.name in read else set()
        return [delay for delay in self.delays if delay.name in read]

    @property
    def has_newer_terms(self) -> bool:
        """Whether they have what only format 3 of a run folder can hold."""
        is_special = any(field.point_sources or not field.spreads for field in self.fields)
        return is_special or self.scope.has_read_newer_terms or bool(self.auxiliaries)

    def delayed_value(self, delay: Delay) -> Node:
        """What the unknown of a delay equals: the past in a run, and otherwise its signal."""
        past = self.closure.past
        return delay.switched_on(call(past(delay), T)) if past else delay.signal

    @cached_property
    def initial_states(self) -> dict[str, Node]:
        """Each may read the initial fields, but no state."""
        trees = {}
        for name, (key, table) in self.state_tables.items():
            trees[name] = tree = self.scope.require_scalar(
                self.parse(table["initial"], f"{key}.initial"), f"{key}.initial"
            )
            if others := tree.names & {*self.inputs, *self.state_tables}:
                raise ValueError(f"{key}.initial cannot use {min(others)}")
        return trees

    @cached_property
    def steep_sinks(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields if has_steep_sink(field, self.interval))

    @cached_property
    def components(self) -> list[str]:
        """The fields and states, each of which is held to the tolerance."""
        return [*self.tables, *self.state_tables]

    def inviscid(self, tree: Node) -> Node:
        return _without(tree, tuple(viscosity_of(field.name) for field in self.fields))

    def dynamics(self, viscous: bool) -> Dynamics:
        return self._viscous if viscous else self._inviscid

    @cached_property
    def scalars(self) -> Scalars:
        """A relay's mode and offset are states that do not move."""
        rates = self.rates | {name: ZERO for relay in self.relays for name in (relay.mode, relay.offset)}
        gaps = {relay.level: relay.gap for relay in self.relays}
        for delay in self.delays:
            of_approximant, gaps[delay.name] = delay.approximated(self.closure.delay_order)
            rates |= of_approximant
            if self.closure.past:
                gaps[delay.name] = self.delayed_value(delay) - variable(delay.name)
        names = (*rates, *gaps, *self.inputs)
        if self.closure.continuous and not self.is_prescribed and not self.closure.holds_inputs:
            laws = self.laws or [ZERO] * len(self.inputs)
            gaps |= {name: law - variable(name) for name, law in zip(self.inputs, laws, strict=True)}
        return Scalars(names, tuple(rates.values()), tuple(gaps.values()))

    @cached_property
    def _inviscid(self) -> Dynamics:
        return line_dynamics(
            self.fields, self.rated, self.characteristics, self.scope, self.radial, self.terms, self.scalars
        )

    @cached_property
    def _viscous(self) -> Dynamics:
        fluxes = list(self._inviscid.fluxes)
        for field in self.fields:
            for row in (field.name, *[field.rate] * (field in self.rated)):
                viscous = X**self.radial * viscosity_of(field.name) * variable(f"{field.name}_x")
                fluxes[self._inviscid.fields.index(row)] += viscous
        return self._inviscid._replace(fluxes=tuple(fluxes))

    def coefficients(self) -> dict[str, Node]:
        """Every tree of the dynamics that a user wrote, by its key."""
        found: dict[str, Node] = {}
        for field in self.fields:
            found |= field.coefficients()
        found |= {"an integrand" + " " * k: tree for k, tree in enumerate(self.scope.running)}
        for k, delay in enumerate(self.delays):
            found["delayed(...)" + " " * k] = delay.signal
            if self.closure.past and delay.before.names:
                found["delayed(..., before)" + " " * k] = delay.switched_on(ZERO)
        found |= {f"{self.state_tables[name][0]}.rate": rate for name, rate in self.rates.items()}
        found |= {"plant.terms" + " " * k: tree for k, tree in enumerate(self.terms)}
        return found | (self.keyed_laws if self.closure.continuous else {})

    @property
    def keyed_laws(self) -> dict[str, Node]:
        if len(self.laws) == 1:
            return {"controller.value": self.laws[0]}
        return {f"controller.value.{name}": law for name, law in zip(self.inputs, self.laws, strict=False)}

    @property
    def conditions(self) -> dict[str, Node]:
        """The functions whose signs set off an event or switch a relay, by their keys."""
        found = {f"events.{event.name}.when": event.margin for event in self.events}
        return found | {"a switch" + " " * k: relay.switching for k, relay in enumerate(self.relays)}

    @cached_property
    def allows_leaps(self) -> bool:
        """Whether a new layer may be crossed in a few long steps, whose polynomials are far from the solution.

        Events and delays read those polynomials, and a field that does not diffuse would keep their errors.
        """
        return not (self.conditions or self.delays or self.rated) and not any(
            field.keeps_errors for field in self.fields
        )

    @property
    def readings(self) -> list[Node]:
        """The outputs, and the law if it is typed."""
        return [*self.outputs.values(), *self.laws]

    @cached_property
    def positive(self) -> Mapping[str, Node]:
        """The coefficients that vary and must not turn negative, by their keys."""
        found = {f"{field.key}.capacity": field.capacity for field in self.fields if not field.is_velocity}
        found |= {f"{field.key}.capacity": effective_capacity(field) for field in self.rated}
        found |= {f"{f.key}.diffusion": f.diffusion for f in self.fields if not (f.hyperdiffusion or f.is_velocity)}
        found |= {f"{field.key}.inertia": field.inertia for field in self.fields if not field.is_velocity}
        return {key: tree for key, tree in found.items() if tree.value is None}

    @cached_property
    def may_vanish(self) -> set[str]:
        """The keys of those that may reach zero: on a line, all but what multiplies a wave's highest rate."""
        strict = {f"{field.key}.inertia" for field in self.fields}
        strict |= {f"{field.key}.capacity" for field in self.characteristics.fields}
        return self.positive.keys() - strict if self.is_line else set()

    def _require_determined(self) -> None:
        require_determined(self.fields, self.declared.controller_names)


@lru_cache
def _without(tree: Node, variables: tuple[Node, ...]) -> Node:
    return substitute(tree, dict.fromkeys(variables, ZERO), ())
