"""The parts of a loop that are single numbers, parsed: the law, the states, the outputs and the events.

They are the same on a line and on a mesh. The fields are parsed in their midst, since each may name the others.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from femctrl.base import checks
from femctrl.base.types import Array, Section
from femctrl.expressions.kinds import fields_read, has_extremes
from femctrl.expressions.parser import Located
from femctrl.expressions.tree import ZERO, Node, apply, call, leaves, substituted, total, variable, walk
from femctrl.model.parts import Declaration, FieldTables, Key, Parts, in_order, require_distinct
from femctrl.model.scalars import Delay, Relay, TypedLaw, find_relays
from femctrl.model.scope import Scope, T, Vocabulary

#: A function of t
Signal: TypeAlias = Callable[[Array], Array]
#: From a reading to its present error, as a function of t
SensorErrors = Callable[[Node], Signal]


class Remembered(Protocol):
    """A delayed signal as a function of t. ``start`` is its value at the first state, or None until that is known."""

    start: float | None

    def __call__(self, times: Array) -> Array: ...

    def first(self, times: Array) -> Array:
        """Return ``start`` at each time."""


class Closure(NamedTuple):
    """What a controller adds. In a ``continuous`` loop the inputs are unknowns.

    ``formula`` is the law, if it is an expression or a table of them by input. With ``tracks_relays``, each jump in a
    scalar function of the state gets unknowns of its own, as a run needs it. A run also gives the ``past`` of each
    delay, as a function of t. Without that, each equals its signal.
    ``holds_inputs`` keeps the law's equations out, and all else as it is. A formula that is a tree was ``parsed_in``
    a scope whose delays and running integrals it may name. ``sensor_errors`` are added to what the parts read of u.
    """

    parts: Parts = Parts("controller")
    formula: object = None
    continuous: bool = False
    tracks_relays: bool = False
    past: Callable[[Delay], Remembered] | None = None
    #: What the controller's fields and states read through unknowns of their own: the ``"inputs"``, the
    #: ``"readings"`` of the plant, or the states' whole ``"rates"``. In a sampled loop these taps are held.
    taps: frozenset[str] = frozenset()
    holds_inputs: bool = False
    parsed_in: Scope | None = None
    sensor_errors: SensorErrors | None = None
    #: What is added to these outputs, as functions of t, wherever the controller reads them
    output_errors: Mapping[str, Signal] | None = None
    #: The coefficients of the G in dV/dt, where a law has them from the user
    power: tuple[float, ...] = ()


class Event(NamedTuple):
    """The condition holds where ``margin`` is positive, and also where it is zero unless it ``is_strict``."""

    name: str
    margin: Node
    is_strict: bool
    assignments: dict[str, Node]
    stops: bool


class ParsedField(Protocol):
    """A field's equation in any form: the section that declares it, and the trees that the user wrote there."""

    @property
    def key(self) -> str: ...

    @property
    def written(self) -> Mapping[Key, Node]: ...


Parsed = TypeVar("Parsed", bound=ParsedField)


@dataclass(frozen=True, eq=False, kw_only=True)
class Loop:
    """What a plant and a controller have declared, and their scalar parts as trees.

    Attributes
    ----------
    tables, state_tables
        The key and the table of each field and each state, with the plant's first.
    foreign
        A controller's names, while the plant is alone.
    is_whole
        Whether it can be solved without a controller's parts, and without a mesh's interval.
    """

    declared: Declaration
    closure: Closure
    scope: Scope
    tables: FieldTables
    state_tables: FieldTables
    V: Node
    law: TypedLaw
    rates: dict[str, Node]
    outputs: dict[str, Node]
    events: list[Event]
    relays: list[Relay]
    has_relays: bool  # whether they are tracked or not
    delays: list[Delay]
    taps: dict[str, Node]
    unused_inputs: tuple[str, ...]
    foreign: tuple[str, ...]
    is_whole: bool


class LoopParser:
    """Parses a plant under a ``closure``. Without one the plant is alone, and a controller's names are unknown."""

    def __init__(self, declared: Declaration, closure: Closure | None) -> None:
        self.declared = declared
        self.closure = closure or Closure()
        self.is_alone = closure is None
        self.owners = [declared.parts, self.closure.parts]
        require_distinct(declared.named_data, self.owners, declared.inputs, declared.main)
        self.tables: FieldTables = {declared.main: ("plant", declared.table)}
        self._state_tables: FieldTables = {}
        for parts in self.owners:
            self.tables |= {name: (f"{parts.owner}.fields.{name}", table) for name, table in parts.fields.items()}
            self._state_tables |= {name: (f"{parts.owner}.states.{name}", each) for name, each in parts.states.items()}
        self._state_tables |= {name: (f"parameters.{name}", {"initial": p}) for name, p in declared.symbols.items()}
        foreign = declared.controller_names if self.is_alone else ()
        self._foreign = tuple(name + suffix for name in foreign for suffix in ("", "_x"))

    def vocabulary(self, fields: Iterable[str]) -> Vocabulary:
        """Return the loop's names, with these scalar fields."""
        outputs = {**self.declared.parts.outputs, **self.closure.parts.outputs}
        states = [*self._state_tables, *self._foreign]
        return Vocabulary(self.declared.named_data, list(fields), self.declared.inputs, states, outputs)

    def parse(
        self, scope: Scope, twice_energy: Node, parse_fields: Callable[[Parts], list[Parsed]]
    ) -> tuple[Loop, list[Parsed]]:
        """Return the loop and its fields. ``twice_energy`` is the fields' part of 2 V."""
        plant, controller = self.owners
        scope.radial = self.declared.radial
        if self.closure.parsed_in:
            scope.adopt(self.closure.parsed_in)
        V = 0.5 * (twice_energy + total(variable(name) ** 2 for name in plant.states))
        scope.define("V", V)
        errors = _output_errors(self.closure, scope)
        scope.read_with(errors)
        law = _parsed_law(self.closure, scope)
        scope.read_with({})
        for name, tree in zip(law.inputs, law.values, strict=True):
            scope.define(name, tree)

        with scope.noting_names() as used:
            of_plant = _Dynamics(parse_fields(plant), *self._scalar_parts(plant, scope))
        outputs = self._parsed_outputs(scope)
        scope.read_with(errors)  # the controller's parts, and whatever a law asks later, see them
        of_controller = _Dynamics(parse_fields(controller), *self._scalar_parts(controller, scope))
        scope.is_complete = True

        read = walk([*of_controller.trees, *law.formulas])
        for name in (name for name, error in errors.items() if law.formulas and error not in read):
            raise ValueError(f"controller.noise.{name}: the law does not read the output {name} by its name")
        if self.closure.sensor_errors:
            noise = _noisy_readings(of_controller.trees, self.declared.main, scope, self.closure.sensor_errors)
            of_controller = substituted(of_controller, noise)

        of_controller, taps = self._tapped(of_controller, scope)
        fields = of_plant.fields + of_controller.fields
        rates = of_plant.rates | of_controller.rates | dict.fromkeys(self.declared.symbols, ZERO)
        written = {key: tree for field in fields for key, tree in field.written.items()}
        for key in (key for key, tree in written.items() if has_extremes([tree])):
            raise ValueError(f"{key} reads a maximum or a minimum, which is for outputs, events and sampled laws")
        acting = [*rates.values(), *(law.formulas if law.is_continuous else ()), *written.values()]
        relays, levels = find_relays(acting, scope.jumping)
        if relays and self.closure.tracks_relays:
            fields, rates, outputs, law = substituted((fields, rates, outputs, law), levels)

        is_partial = self._foreign or len(outputs) < len(plant.outputs) or scope.strays
        loop = Loop(
            declared=self.declared,
            closure=self.closure,
            scope=scope,
            tables=self.tables,
            state_tables=self._state_tables,
            V=V,
            law=law,
            rates=rates,
            outputs=outputs,
            events=of_plant.events + of_controller.events,
            relays=relays if self.closure.tracks_relays else [],
            has_relays=bool(relays),
            delays=list(scope.delays.values()),
            taps=taps,
            unused_inputs=tuple(name for name in law.inputs if name not in used),
            foreign=self._foreign,
            is_whole=not (self.is_alone and is_partial),
        )
        return loop, fields

    def _tapped(self, own: "_Dynamics[Parsed]", scope: Scope) -> tuple["_Dynamics[Parsed]", dict[str, Node]]:
        """Return the controller's parts with their taps in place, and what feeds each tap. Events read no taps."""
        kinds = self.closure.taps
        controller = self.closure.parts
        of_plant = (self.tables.keys() | self._state_tables.keys()) - {*controller.fields, *controller.states}
        plant_name = re.compile(rf"({'|'.join(of_plant - {*self.declared.symbols})})(\[\d\])?(_[xyztn]+)?(\W.*)?")
        signals = {variable(delay.name): delay.signal for delay in scope.delays.values()}
        tapped = list(own.rates.values()) if "rates" in kinds else []
        for leaf in leaves(replace(own, events=[]).trees) if kinds - {"rates"} else ():
            is_reading = any(plant_name.fullmatch(name or "") for name in fields_read([signals.get(leaf, leaf)]))
            if "readings" in kinds and is_reading and leaf.op == "variable" and leaf.data in scope.pointwise:
                raise ValueError(
                    f"a field of a sampled controller reads {leaf.data} at every point, which no sample holds; "
                    "let it read through at, integral or an end, or set controller.continuous_states = true"
                )
            if ("readings" in kinds and is_reading) or ("inputs" in kinds and leaf.data in self.declared.inputs):
                tapped.append(leaf)
        names = {tree: variable(f"tap.{k}") for k, tree in enumerate(dict.fromkeys(tapped)) if tree.names}
        if not names:
            return own, {}
        return replace(substituted(own, names), events=own.events), {tap.data: tree for tree, tap in names.items()}

    def _scalar_parts(self, parts: Parts, scope: Scope) -> tuple[dict[str, Node], list[Event]]:
        """Return the rates of one owner's states, and its events."""
        rates = {
            name: scope.scalar(table.get("rate", 0), f"{parts.owner}.states.{name}.rate")
            for name, table in parts.states.items()
        }
        settable = [*self._state_tables, *self._foreign]
        return rates, [
            _parsed_event(f"{parts.owner}.events.{name}", table, scope, settable)
            for name, table in parts.events.items()
        ]

    def _parsed_outputs(self, scope: Scope) -> dict[str, Node]:
        outputs = {}
        for name in scope.outputs:
            try:
                outputs[name] = scope[name]
            except Located as error:
                if not (self.is_alone and error.unknown_name):  # it may be the name of a controller's field
                    raise
        return outputs


@dataclass(frozen=True)
class _Dynamics(Generic[Parsed]):
    """The parts of the plant, or those of the controller."""

    fields: list[Parsed]
    rates: dict[str, Node]
    events: list[Event]

    @property
    def trees(self) -> list[Node]:
        of_events = [tree for event in self.events for tree in (event.margin, *event.assignments.values())]
        return [*(tree for field in self.fields for tree in field.written.values()), *self.rates.values(), *of_events]


def _output_errors(closure: Closure, scope: Scope) -> dict[str, Node]:
    errors = closure.output_errors or {}
    for name in errors.keys() - scope.outputs.keys():
        raise ValueError(f"controller.noise.{name}: there is no such output{checks.hint(name, scope.outputs, 0)}")
    return {name: call(error, T) for name, error in errors.items()}


def _parsed_law(closure: Closure, scope: Scope) -> TypedLaw:
    """Parse one formula, or a table with one for each input."""
    inputs = tuple(scope.inputs)
    given = {} if closure.formula is None else {"controller.value": closure.formula}
    if isinstance(closure.formula, Mapping):
        keys = (f"controller.value.{name}" for name in inputs)
        given = dict(zip(keys, in_order("controller.value", closure.formula, inputs), strict=True))
    elif given and len(inputs) > 1:
        raise ValueError(f"controller.value must be a table with a value for each of {', '.join(inputs)}")
    return TypedLaw(inputs, tuple(scope.scalar(each, key) for key, each in given.items()), closure.continuous)


def _parsed_event(key: str, table: Section, scope: Scope, states: Collection[str]) -> Event:
    """``key`` is the section that declares it, and ``states`` are the names that it may set."""
    when = table["when"]
    found = comparisons(scope.scalar(when, f"{key}.when")) if isinstance(when, str) else []
    if not found:
        raise ValueError(
            f'{key}.when must be a comparison that can change, such as "at(u, 1) > 1", not {checks.shown(when)}'
        )
    margin = reduce(partial(apply, "minimum"), (each.args[1] - each.args[0] for each in found))
    is_strict = any(each.op == "less" for each in found)
    given = table.get("set", {})
    if not isinstance(given, Mapping):
        raise ValueError(f"{key}.set must map states to their new values, not {checks.shown(given)}")
    for name in given.keys() - set(states):
        known = f"the states are {', '.join(states)}" if states else "there are no states"
        raise ValueError(f"{key}.set.{name}: an event can only set a state, and {known}")
    assignments = {name: scope.scalar(value, f"{key}.set.{name}") for name, value in given.items()}
    stops = checks.flag(f"{key}.stop", table.get("stop", False))
    return Event(key.rpartition(".")[2], margin, is_strict, assignments, stops)


def comparisons(condition: Node) -> list[Node]:
    """Return those whose product the condition is, as it is in a < b < c. There are none if it is anything else."""
    if condition.op in ("less", "less_equal"):
        return [condition]
    if condition.op != "multiply":
        return []
    left, right = map(comparisons, condition.args)
    return left + right if left and right else []


def _noisy_readings(trees: Iterable[Node], main: str, scope: Scope, errors: SensorErrors) -> dict[Node, Node]:
    """Return each integral, point value or end value of the main field in these trees, with its error added."""
    names = {main + suffix for suffix in ("", "_x", "_y", "_z", "_n", "_xx", "_xxx")}
    readings = [leaf for leaf in leaves(tuple(trees)) if not names.isdisjoint(fields_read([leaf]))]
    for name in (leaf.data for leaf in readings if leaf.op == "variable" and leaf.data in scope.pointwise):
        raise ValueError(
            f"controller.noise: a field of the controller reads {name} at every point, and noise can be added only "
            "to what it reads through at, integral or an end"
        )
    return {leaf: leaf + call(errors(leaf), variable("t")) for leaf in readings}
