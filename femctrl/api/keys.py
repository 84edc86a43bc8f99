"""The keys of a case, and the check on each. Names in an expression are checked when the plant is built."""

import dataclasses
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from femctrl.base import checks
from femctrl.base.types import Entries, Section
from femctrl.control.limits import Limit
from femctrl.control.statespace import is_linear_system
from femctrl.expressions.function import PYTHON_OBJECT
from femctrl.expressions.lookup import BETWEEN
from femctrl.expressions.parser import names_in
from femctrl.expressions.tables import declared
from femctrl.model.domain import NamedMesh
from femctrl.model.forms.declared import Forms
from femctrl.model.parts import GEOMETRIES, input_names, require_name
from femctrl.model.typed import number
from femctrl.system.settings import SETTINGS

#: From a key, its value and the parameters, to the checked value. Without parameters, text that needs them stays text.
Check = Callable[[str, Any, Mapping[str, float] | None], Any]

_SET_POINT = ("output", "set_point", "guess")
#: For each law, the keys that its design reads.
LAWS = {
    "none": (),
    "prescribed": ("value",),
    "formula": ("value",),
    "universal": ("alpha", "branch", "assumed_diffusion", "G"),
    "backstepping": ("decay", "assumed_diffusion"),
    "lqr": ("input_weight", "integral_weight", "cost", "assumed_diffusion", *_SET_POINT),
    "lqg": ("sensors", "input_weight", "integral_weight", "cost", "sensor_noise", "assumed_diffusion", *_SET_POINT),
    "sontag": ("modes", "assumed_diffusion", *_SET_POINT),
    "lin-sontag": ("modes", "bound", "assumed_diffusion", *_SET_POINT),
    "pid": ("kp", "ki", "kd", "limit", "filter_time", "output", "set_point"),
    "predictive": ("sample_period", "horizon", "moves", "cost", "final_cost", "constraints", "limit", "model_elements"),
}
SAMPLING = ("on_demand", "limit", "delay", "noise", "seed", "trigger", "continuous_states")
#: Keys of which a case may have only one.
ALTERNATIVES = (("plant.initial", "plant.initial_file"), ("mesh.elements", "mesh.file", "mesh.nodes"))
SECTIONS = ("parameters", "tables", "plant", "controller", "outputs", "solve", "mesh")


@dataclass(frozen=True)
class DesignModel:
    """The keys of the plant for which a law is designed, where the case's own plant may differ.

    ``laws`` keeps those that have been designed on it, by the controller's keys. As text it is JSON.
    """

    values: Entries
    laws: dict[str, object] = dataclasses.field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, key: str, text: object) -> "DesignModel":
        try:
            return cls(flattened(json.loads(str(text))))
        except (json.JSONDecodeError, AttributeError):
            raise ValueError(f"{key} is written by femctrl; to fix a model, use controller.designed_for") from None


def has_names(key: str, value: object) -> bool:
    try:
        return isinstance(value, str) and bool(names_in(value[: checks.MAX_EXPRESSION_LENGTH + 1]))
    except ValueError as error:
        raise ValueError(f"{key} = {checks.shown(value)}: {error}") from None


def _number(check: Callable[..., object], *bounds: float) -> Check:
    """A number, or an expression of the parameters, such as "0.01/pi"."""

    def checked(key: str, value: object, parameters: Mapping[str, float] | None) -> Any:
        if parameters is None and has_names(key, value):
            return value
        return check(key, number(key, value, parameters or {}) if isinstance(value, str) else value, *bounds)

    return checked


_FINITE = _number(checks.finite)
_POSITIVE = _number(checks.positive)
_NOT_NEGATIVE = _number(checks.between, 0)


def _numbers(key: str, value: object, parameters: Mapping[str, float] | None) -> list[float]:
    values = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return [_FINITE(f"each of {key}", item, parameters) for item in values]


def _expression(key: str, value: object, _: object = None) -> object:
    if not callable(value) and (isinstance(value, bool) or not isinstance(value, str | int | float | np.number)):
        raise ValueError(f"{key} must be an expression in quotes or a number, not {checks.shown(value)}")
    if not callable(value) and not has_names(key, value):
        number(key, value, {})
    return value


def _components(key: str, value: object, _: object) -> Any:
    """An expression, or one for each axis."""
    return [_expression(key, each) for each in value] if isinstance(value, list | tuple) else _expression(key, value)


def _domain(key: str, value: object, parameters: Mapping[str, float] | None) -> list[Any]:
    """Two ends, or two for each axis."""
    if isinstance(value, list | tuple | np.ndarray) and any(
        isinstance(each, list | tuple | np.ndarray) for each in value
    ):
        return [_numbers(key, each, parameters) for each in value]
    return _numbers(key, value, parameters)


def _forms(key: str, value: object) -> Forms:
    if not isinstance(value, Forms):
        raise ValueError(f"{key} cannot be set: forms are Python, and come into a case by Case.of(FormPlant(...), ...)")
    return value


def _coefficient(key: str, value: object, _: object) -> object:
    """A constant is kept as a number, so that studies can halve it."""
    return value if callable(_expression(key, value)) or has_names(key, value) else number(key, value, {})


def _tensor(key: str, value: object, _: object) -> object:
    """A coefficient, or a list of them, or a list of such lists."""
    if isinstance(value, list | tuple | np.ndarray):
        return [_tensor(key, each, None) for each in value]
    return _coefficient(key, value, None)


def _limit(key: str, value: object, parameters: Mapping[str, float] | None) -> object:
    """A bound on |v|, or the least and the greatest v."""
    if not isinstance(value, list | tuple | np.ndarray):
        return _POSITIVE(key, value, parameters)
    ends = [_FINITE(key, end, parameters) if isinstance(end, str) else end for end in value]
    return ends if any(isinstance(end, str) for end in ends) else Limit.of(key, ends).as_given


def _data(key: str, value: object, _: object) -> object:
    """Initial data; of a vector, a list of them."""
    if isinstance(value, list):
        return [_data(key, each, None) for each in value]
    return value if isinstance(value, tuple | os.PathLike) else _expression(key, value)


def _end(key: str, value: object, _: object) -> object:
    for each in value if isinstance(value, list | tuple) else [value]:
        if not isinstance(each, str) and not callable(each):
            raise ValueError(f'{key} must be an equation in quotes, such as "u = 0", not {checks.shown(each)}')
    return value


def _choice(*options: str) -> Check:
    return lambda key, value, _: checks.choice(key, value.strip().lower() if isinstance(value, str) else value, options)


def _names(key: str, value: object, _: object) -> list[str]:
    return list(input_names(value))


def _sensors(key: str, value: object, _: object) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not names or not all(isinstance(each, str) for each in names):
        raise ValueError(f'{key} must list the names of outputs, as in ["far"], not {checks.shown(value)}')
    return list(names)


def _law(key: str, value: object, _: object) -> object:
    return value if callable(value) or is_linear_system(value) else _choice(*LAWS)(key, value, None)


def _flag(key: str, value: object, _: object) -> bool:
    words = {"true": True, "false": False}
    return checks.flag(key, words.get(value.lower(), value) if isinstance(value, str) else value)


def _path(key: str, value: object, _: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{key} must be a path in quotes, not {checks.shown(value)}")
    if not (path := os.fspath(value)).isprintable():
        raise ValueError(f"{key} = {checks.shown(path)} has a backslash escape; write the path with /")
    return str(path)


def _of_setting(setting: dataclasses.Field[object]) -> Check:
    """Return a setting's own check, for a value that may be text."""
    check = setting.metadata["check"]
    if isinstance(setting.default, bool):
        return _flag
    if isinstance(setting.default, str):
        return lambda key, value, _: check(key, value.strip().lower() if isinstance(value, str) else value)
    return _numbers if setting.default == () else _number(check)


_FIELD: dict[str, Check] = {
    "capacity": _coefficient,
    "diffusion": _tensor,
    "convection": _components,
    "reaction": _expression,
    "hyperdiffusion": _NOT_NEGATIVE,
    "dispersion": _FINITE,
    "left": _end,
    "right": _end,
    "initial": _data,
    "inertia": _coefficient,
    "initial_rate": _data,
}
_STATE: dict[str, Check] = {"rate": _expression, "initial": _coefficient}
_EVENT: dict[str, Check] = {"when": _expression, "stop": _flag}
_DATA: dict[str, Check] = {
    "file": _path,
    "column": lambda key, value, _: declared.column_of(key, value),
    "argument": lambda key, value, _: declared.column_of(key, value),
    **dict.fromkeys(("start", "first_row", "date_format", "columns"), lambda key, value, _: str(value)),
    "between": _choice(*BETWEEN),
    "source": lambda key, value, _: str(value),
    **dict.fromkeys(("x", "values"), lambda key, value, _: declared.numbers(key, value).tolist()),
}
_SECTION_KEYS = {"fields": _FIELD, "states": _STATE, "events": _EVENT}
#: The keys whose value may also be a table, by input, output, parameter, field or state.
_TABLES = (
    "plant.initial",
    "controller.value",
    "controller.guess",
    "controller.limit",
    "controller.input_weight",
    "controller.integral_weight",
    "controller.set_point",
    "controller.noise",
    "controller.sensor_noise",
    "controller.designed_for",
    "solve.absolute_tolerance",
)
#: The keys whose values are whole numbers, with their ranges.
_WHOLE: dict[str, tuple[float, ...]] = {
    "controller.modes": (1,),
    "controller.horizon": (1,),
    "controller.moves": (1,),
    "controller.model_elements": (2,),
    "controller.delay": (0, checks.MAX_SAMPLES),
    "controller.seed": (0,),
    "mesh.elements": (1, checks.MAX_ELEMENTS),
}
KEYS: dict[str, Check] = {
    **{key: _of_setting(each) for key, each in SETTINGS.items()},
    **{f"plant.{name}": check for name, check in _FIELD.items()},
    **{key: _number(checks.whole, *bounds) for key, bounds in _WHOLE.items()},
    "plant.geometry": _choice(*GEOMETRIES),
    "plant.initial_file": _path,
    "plant.initial_scale": _FINITE,
    "plant.actuator": _choice("left", "right"),
    "plant.domain": _domain,
    "plant.inputs": _names,
    "plant.exact": _expression,
    "plant.forms": lambda key, value, _: _forms(key, value),
    "plant.terms": lambda key, value, _: value,
    "controller.law": _law,
    "controller.value": _expression,
    "controller.alpha": _expression,
    "controller.G": _expression,
    "controller.designed_for": _FINITE,
    "controller.sensors": _sensors,
    "controller.sensor_noise": _POSITIVE,
    "controller.branch": _choice("auto", "positive", "negative"),
    "controller.assumed_diffusion": _POSITIVE,
    "controller.decay": _NOT_NEGATIVE,
    "controller.input_weight": _POSITIVE,
    "controller.integral_weight": _POSITIVE,
    **dict.fromkeys(("controller.cost", "controller.final_cost"), _expression),
    "controller.constraints": lambda key, value, _: [
        _expression(key, each, _) for each in np.atleast_1d(value).tolist()
    ],
    "controller.bound": _POSITIVE,
    "controller.output": _expression,
    "controller.set_point": _coefficient,
    **dict.fromkeys(("controller.kp", "controller.ki", "controller.kd"), _FINITE),
    "controller.filter_time": _POSITIVE,
    "controller.observer": _choice("left", "right"),
    "controller.observer_decay": _NOT_NEGATIVE,
    "controller.observer_initial": _expression,
    "controller.sample_period": _POSITIVE,
    **dict.fromkeys(("controller.on_demand", "controller.continuous_states", "controller.redesign"), _flag),
    "controller.model": lambda key, value, _: value if isinstance(value, DesignModel) else DesignModel.of(key, value),
    "controller.guess": _data,
    "controller.limit": _limit,
    "controller.noise": _NOT_NEGATIVE,
    "controller.trigger": _NOT_NEGATIVE,
    "solve.t_end": _POSITIVE,
    "mesh.file": _path,
    "mesh.nodes": lambda key, value, parameters: (
        value if isinstance(value, NamedMesh) else _numbers(key, value, parameters)
    ),
}
_NAMED = re.compile(
    r"(parameters|outputs)\.(.*)|((?:plant|controller)\.(fields|states|events))\.([^.]*)(?:\.(.*))?", re.DOTALL
)

_BOUNDARY = re.compile(r"(plant|(?:plant|controller)\.fields\.[^.]*)\.boundaries(\..+)?", re.DOTALL)


def _check(key: str) -> Check:
    if key in KEYS:
        return KEYS[key]
    if isinstance(key, str) and key.startswith("tables."):
        name, _, entry = key.removeprefix("tables.").partition(".")
        require_name(key, name)
        if entry and entry not in _DATA:
            raise ValueError(f"unknown key {checks.shown(key)}{checks.hint(entry, _DATA, 0)}")
        return _DATA[entry or "file"]
    if isinstance(key, str) and (match := _BOUNDARY.fullmatch(key)):
        if not match[2]:
            raise ValueError(f'{key} must be a section, written [{key}], with equations such as others = "u = 0"')
        return _end
    if isinstance(key, str) and key.rpartition(".")[0] in _TABLES:
        require_name(key, key.rpartition(".")[2])
        return KEYS[key.rpartition(".")[0]]
    if isinstance(key, str) and (match := _NAMED.fullmatch(key)):
        require_name(key, match[2] if match[1] else match[5])
        if match[1]:
            return _FINITE if match[1] == "parameters" else _expression
        table = _SECTION_KEYS[match[4]]
        is_event = match[4] == "events"
        if is_event and match[6] == "set":
            raise ValueError(f"{key} must map states to their new values, as in set = {{ on = 0 }}")
        if is_event and (match[6] or "").startswith("set."):
            return _coefficient
        if match[6] is None:
            raise ValueError(
                f"{key} must be a section, written [{key}], with the keys {', '.join([*table, *['set'] * is_event])}"
            )
        if match[6] not in table:
            raise ValueError(
                f"unknown key {checks.shown(key)}{checks.hint(match[6], [*table, *['set'] * is_event], 0)}"
            )
        return table[match[6]]
    name = str(key).rpartition(".")[2].lower()
    elsewhere = [valid for valid in KEYS if valid.endswith(f".{name}")]
    raise ValueError(f"unknown key {checks.shown(key)}{checks.hint(key, elsewhere or KEYS, 0)}")


def rivals(key: str, others: Iterable[str]) -> list[str]:
    """The keys that a value of this one replaces: itself, and the entries or the single number of its table."""
    table = key.rpartition(".")[0]
    if key.startswith("tables.") and key.endswith((".file", ".x", ".values")):
        return [
            key,
            *(
                f"{table}.{name}"
                for name in (("x", "values", "source", "columns", "first_row") if key.endswith(".file") else ("file",))
            ),
        ]
    if key in _TABLES or (table == "tables"):
        return [key, *(other for other in others if other.startswith(f"{key}."))]
    return [key, table] if table in _TABLES else [key]


def known(key: str) -> str:
    _check(key)
    return key


def is_whole(key: str) -> bool:
    """Return whether a key's values are whole numbers."""
    return key in _WHOLE or (key in SETTINGS and SETTINGS[key].metadata["is_whole"])


def checked(key: str, value: object, parameters: Mapping[str, float] | None = None) -> Any:
    if any(isinstance(each, str) and each == PYTHON_OBJECT for each in (value if isinstance(value, list) else [value])):
        raise ValueError(f"{key} was a Python object, which a run folder does not store; pass it again")
    check = _check(key)
    return None if value is None else check(key, value, parameters)


def flattened(sections: Section, prefix: str = "") -> Entries:
    """From sections, or dotted keys, to dotted keys."""
    flat: Entries = {}
    for name, content in sections.items():
        key = f"{prefix}{name}" if prefix else name
        if str(key).rpartition(".")[0] == "tables" and content is not None:
            content = declared.with_dates_counted(declared.in_full(key, content))
        if not isinstance(content, Mapping):
            if key in SECTIONS:
                raise ValueError(f"{key} must be a section, written [{key}]")
            flat[key] = content
        elif str(key).partition(".")[0] not in SECTIONS:
            raise ValueError(f"unknown section {checks.shown(key)}{checks.hint(key, SECTIONS, 0)}")
        elif key.count(".") > 2 + ((key.endswith(".set") and ".events." in key) or key.endswith(".boundaries")) or (
            not content and key.count(".") == 2
        ):
            flat[key] = content  # which its check refuses
        else:
            flat |= flattened(content, f"{key}.")
    return flat
