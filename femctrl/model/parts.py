"""Fields, states, outputs, events and inputs as a user declares them, for a plant or a controller."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Entries, Section
from femctrl.expressions.lookup import Lookup
from femctrl.expressions.parser import CONSTANTS, FUNCTIONS
from femctrl.expressions.tree import Node
from femctrl.model.domain import Domain

if TYPE_CHECKING:
    import skfem

GEOMETRIES = ("slab", "cylinder", "sphere")
#: The keys of a field, of a state and of an event.
FIELD_KEYS = (
    "capacity",
    "diffusion",
    "convection",
    "reaction",
    "hyperdiffusion",
    "dispersion",
    "left",
    "right",
    "boundaries",
    "initial",
    "inertia",
    "initial_rate",
)
STATE_KEYS = ("rate", "initial")
EVENT_KEYS = ("when", "set", "stop")
KINDS = ("fields", "states", "outputs", "events")
#: The history's own columns. A plant's inputs take the place of v, and states and outputs are added.
COLUMNS = (
    *("t", "V", "v", "ux", "Phi", "max_abs_u", "dofs"),
    *("G", "flux_power", "captured", "dVdt", "alpha"),
    *("V_flow", "V_jumps", "V_transfers", "balance", "effort"),
)
DERIVATIVES = ("", "_x", "_xx", "_xxx")
_BUILT_IN = {"x", "t", "v", "V", "at", "integral", *CONSTANTS, *FUNCTIONS}
_IN_FRAMES = ("viscosity",)  # point data that every frame has


@dataclass(frozen=True, eq=False)
class Parts:
    """``owner`` is ``"plant"`` or ``"controller"``, with which their keys begin."""

    owner: str
    fields: Mapping[str, Section] = field(default_factory=dict)
    states: Mapping[str, Section] = field(default_factory=dict)
    outputs: Section = field(default_factory=dict)
    events: Mapping[str, Section] = field(default_factory=dict)

    @classmethod
    def checked(cls, owner: str, fields: object, states: object, outputs: object, events: object = None) -> "Parts":
        return cls(
            owner,
            _tables(f"{owner}.fields", fields, FIELD_KEYS, ("diffusion", "initial")),
            _tables(f"{owner}.states", states, STATE_KEYS, ("initial",)),
            named("outputs", outputs),
            _tables(f"{owner}.events", events, EVENT_KEYS, ("when",)),
        )

    def __bool__(self) -> bool:
        return any(self.by_kind().values())

    def by_kind(self) -> Entries:
        return {kind: getattr(self, kind) for kind in KINDS}

    def joined(self, other: "Parts") -> "Parts":
        own = self.by_kind()
        others = other.by_kind()
        for kind in KINDS:
            for name in own[kind].keys() & others[kind].keys():
                raise ValueError(f"{self.owner}.{kind}.{name}: the law has one of that name already")
        return Parts(self.owner, *({**own[kind], **others[kind]} for kind in KINDS))


def named(key: str, given: object) -> Entries:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{key} must map names to their values, not {checks.shown(given)}")
    for name in given or {}:
        require_name(f"{key}.{name}", name)
    return dict(given or {})


def require_name(key: str, name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w{0,63}", name):
        raise ValueError(f"{checks.shown(key)}: a name has up to 64 letters, digits and _, and starts with no digit")


def _tables(key: str, given: object, keys: tuple[str, ...], required: tuple[str, ...]) -> dict[str, Entries]:
    tables = {}
    for name, table in named(key, given).items():
        if not isinstance(table, Mapping):
            raise ValueError(f"{key}.{name} must map keys such as {keys[0]} to their values, not {checks.shown(table)}")
        for unknown in table.keys() - set(keys):
            raise ValueError(f"unknown key {checks.shown(f'{key}.{name}.{unknown}')}{checks.hint(unknown, keys, 0)}")
        may_be_elliptic = isinstance(table.get("capacity"), str) or table.get("capacity") == 0
        for missing in (each for each in required if table.get(each) is None):
            if missing == "initial" and may_be_elliptic:  # the equations decide
                continue
            raise ValueError(f"{key}.{name}.{missing} is missing")
        tables[name] = {each: value for each, value in table.items() if value is not None}
    return tables


def require_distinct(named_data: Section, owners: list[Parts], inputs: Sequence[str], main: str) -> None:
    """Refuse a name that is taken, and more parts than the limits allow. ``main`` is the first field."""
    limits = checks.MAX_FIELDS, checks.MAX_STATES, checks.MAX_OUTPUTS, checks.MAX_EVENTS
    for kind, limit in zip(KINDS, limits, strict=True):
        if (count := sum(len(getattr(parts, kind)) for parts in owners) + (kind == "fields")) > limit:
            raise ValueError(f"the plant and its controller have {count:,} {kind}; the limit is {limit}")
    taken = dict.fromkeys(_BUILT_IN, "femctrl's expressions")

    def claim(key: str, name: str, elsewhere: tuple[str, ...] = ()) -> None:
        if name in taken or name in elsewhere:
            raise ValueError(f"{key}: the name {name} is taken by {taken.get(name, 'the files of a run')}")
        taken[name] = key

    for suffix in DERIVATIVES:
        claim(f"the field {main}", main + suffix)
    for name in owners[0].events.keys() & owners[1].events.keys():
        raise ValueError(f"controller.events.{name}: the plant has an event of that name")
    for name in inputs:
        if name != "v":
            claim("plant.inputs", name, COLUMNS)
    for name, value in named_data.items():
        claim(f"{'tables' if isinstance(value, Lookup) else 'parameters'}.{name}", name)
    for parts in owners:
        for name in parts.fields:
            for suffix in DERIVATIVES:
                claim(f"{parts.owner}.fields.{name}", name + suffix, _IN_FRAMES)
            claim(f"{parts.owner}.fields.{name}", f"max_abs_{name}")
        for name in parts.states:
            claim(f"{parts.owner}.states.{name}", name, COLUMNS)
        for name in parts.outputs:
            claim(f"outputs.{name}", name, COLUMNS)


#: Each field's key and its table of coefficients, by its name.
FieldTables: TypeAlias = dict[str, tuple[str, Section]]


Value = TypeVar("Value")


def input_names(given: object) -> tuple[str, ...]:
    """Checked. A single name needs no list."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(f'plant.inputs must be a list of names, such as ["v", "w"], not {checks.shown(given)}')
    if len(names) > checks.MAX_INPUTS:
        raise ValueError(f"plant.inputs has {len(names):,} names; the limit is {checks.MAX_INPUTS}")
    for k, name in enumerate(names):
        require_name(f"plant.inputs: {name}", name)
        if name in names[:k]:
            raise ValueError(f"plant.inputs names {name} twice")
    return tuple(names)


def in_order(key: str, table: Mapping[str, Value], names: Sequence[str]) -> list[Value]:
    """A table's values in the order of the inputs. It must have each of them, and nothing else."""
    for name in (name for name in table if name not in names):
        raise ValueError(f"{key}.{name}: the plant has no such input; its inputs are {', '.join(names)}")
    for name in (name for name in names if name not in table):
        raise ValueError(f"{key}.{name} is missing: {key} needs a value for each input")
    return [table[name] for name in names]


def for_each(key: str, given: object, names: Sequence[str], check: Callable[[str, object], Value]) -> list[Value]:
    """From one number for all inputs, or a table by name, to a checked number for each."""
    if not isinstance(given, Mapping):
        return [check(key, given)] * len(names)
    return [check(f"{key}.{name}", value) for name, value in zip(names, in_order(key, given, names), strict=True)]


def input_values(key: str, given: object, names: Sequence[str]) -> list[float]:
    """From a mapping, a sequence in order, or a number if there is one input."""
    values = in_order(key, given, names) if isinstance(given, Mapping) else given
    try:
        numbers = np.asarray(values)
    except ValueError:  # a ragged sequence
        numbers = np.empty(0)
    if numbers.size != len(names) or numbers.dtype.kind not in "iuf":
        wanted = "one real number" if len(names) == 1 else f"a real number for each of {', '.join(names)}"
        raise ValueError(f"{key} must be {wanted}, not {checks.shown(given)}")
    return numbers.astype(float).ravel().tolist()


def require_one_input(names: Sequence[str], law: str) -> None:
    if len(names) > 1:
        raise ValueError(
            f"{law} drives one input, and plant.inputs has {len(names)}; "
            "several can be driven by a table of formulas, a Python law, LQR or a StateSpace"
        )


class Key(NamedTuple):
    """A dotted key of a case. ``number`` tells apart several expressions under one key, such as an end's equations."""

    name: str
    number: int = 0

    def __str__(self) -> str:
        return self.name


def numbered(name: str, trees: Iterable[Node], first: int = 0) -> dict[Key, Node]:
    """Return several trees that share a key."""
    return {Key(name, number): tree for number, tree in enumerate(trees, first)}


class Declaration(NamedTuple):
    """What a plant declares. ``table`` has the keys of its ``main`` field, as a further field would have them."""

    table: Section
    parts: Parts
    parameters: Mapping[str, float]
    named_data: Section  # the parameters and the tables
    inputs: tuple[str, ...]
    domain: Domain
    has_domain: bool  # false while a mesh may still change a line's interval
    controller_names: Sequence[str]
    geometry: str = "slab"
    actuator: str = "left"
    terms: Sequence["skfem.LinearForm"] = ()
    main: str = "u"
    notes: tuple[str, ...] = ()  # on its tables
    #: The parameters that stay symbols, with their values. Each is one more state, which never changes.
    symbols: Mapping[str, float] = {}

    @property
    def radial(self) -> int:
        """The m in the weight x^m of a cylinder or a sphere."""
        return GEOMETRIES.index(self.geometry)

    def with_symbols(self, names: Collection[str]) -> "Declaration":
        """Return a copy in which these parameters are not folded into the constants of the equations."""
        return self._replace(
            parameters={name: value for name, value in self.parameters.items() if name not in names},
            named_data={name: value for name, value in self.named_data.items() if name not in names},
            symbols={name: self.parameters[name] for name in names},
        )
