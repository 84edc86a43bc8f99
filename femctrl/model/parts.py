"""Fields, states, outputs and events as a user declares them, for a plant or a controller."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from femctrl.base import checks
from femctrl.base.sections import Entries, Section
from femctrl.expressions.lookup import Lookup
from femctrl.expressions.parser import CONSTANTS, FUNCTIONS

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
    def checked(cls, owner: str, fields: Any, states: Any, outputs: Any, events: Any = None) -> "Parts":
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
