"""The keys of a case, and the check on each."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femctrl import checks
from femctrl.expressions import parse
from femctrl.functions import PYTHON_OBJECT, Function

Check = Callable[[str, Any], Any]

#: For each law, the keys that its design reads.
LAWS = {
    "none": (),
    "prescribed": ("value",),
    "universal": ("alpha", "branch", "assumed_diffusion"),
    "backstepping": ("decay", "assumed_diffusion"),
    "lqr": ("input_weight", "assumed_diffusion"),
    "sontag": ("modes", "assumed_diffusion"),
    "lin-sontag": ("modes", "bound", "assumed_diffusion"),
}
SAMPLING = ("on_demand", "limit", "delay", "noise", "seed", "trigger")
#: Keys of which a case may have only one.
ALTERNATIVES = (("plant.initial", "plant.initial_file"), ("mesh.elements", "mesh.file", "mesh.nodes"))


def _number(check: Callable[..., Any], *bounds: float) -> Check:
    """A number, or a constant expression such as "0.01/pi"."""

    def checked(key: str, value: Any) -> Any:
        return check(key, float(parse(value, (), key)[0]({})) if isinstance(value, str) else value, *bounds)

    return checked


def _numbers(key: str, value: Any) -> list[float]:
    values = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return [_number(checks.finite)(f"each of {key}", item) for item in values]


def _function(*variables: str) -> Check:
    def checked(key: str, value: Any) -> Any:
        if not callable(value) and (isinstance(value, bool) or not isinstance(value, str | int | float | np.number)):
            raise ValueError(f"{key} must be an expression in quotes or a number, not {checks.shown(value)}")
        return Function(value, variables, key).source

    return checked


def _choice(*options: str) -> Check:
    return lambda key, value: checks.choice(key, value.strip().lower() if isinstance(value, str) else value, options)


def _flag(key: str, value: Any) -> bool:
    words = {"true": True, "false": False}
    return checks.flag(key, words.get(value.lower(), value) if isinstance(value, str) else value)


def _path(key: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{key} must be a path in quotes, not {checks.shown(value)}")
    if not (path := os.fspath(value)).isprintable():
        raise ValueError(f"{key} = {checks.shown(path)} has a backslash escape; write the path with /")
    return str(path)


_POSITIVE, _NOT_NEGATIVE = _number(checks.positive), _number(checks.between, 0)
KEYS: dict[str, Check] = {
    "plant.diffusion": _POSITIVE,
    "plant.convection": _function("u"),
    "plant.reaction": _function("u", "x", "t"),
    "plant.initial": _function("x"),
    "plant.initial_file": _path,
    "plant.initial_scale": _number(checks.finite),
    "plant.actuator": _choice("left", "right"),
    "plant.domain": _numbers,
    "plant.exact": _function("x", "t"),
    "plant.terms": lambda _, value: value,
    "controller.law": lambda key, value: value if callable(value) else _choice(*LAWS)(key, value),
    "controller.value": _function("t"),
    "controller.alpha": _function("V"),
    "controller.branch": _choice("auto", "positive", "negative"),
    "controller.assumed_diffusion": _POSITIVE,
    "controller.decay": _NOT_NEGATIVE,
    "controller.input_weight": _POSITIVE,
    "controller.modes": _number(checks.whole, 1),
    "controller.bound": _POSITIVE,
    "controller.sample_period": _POSITIVE,
    "controller.on_demand": _flag,
    "controller.limit": _POSITIVE,
    "controller.delay": _number(checks.whole, 0, checks.MAX_SAMPLES),
    "controller.noise": _NOT_NEGATIVE,
    "controller.seed": _number(checks.whole, 0),
    "controller.trigger": _NOT_NEGATIVE,
    "solve.t_end": _POSITIVE,
    "solve.tolerance": _number(checks.between, *checks.TOLERANCES),
    "solve.times": _numbers,
    "solve.frames": _number(checks.whole, 2, checks.MAX_FRAMES),
    "solve.blow_up": _POSITIVE,
    "solve.step": _POSITIVE,
    "solve.stages": _number(checks.whole, 1, 7),
    "solve.max_steps": _number(checks.whole, 1),
    "mesh.elements": _number(checks.whole, 1, checks.MAX_ELEMENTS),
    "mesh.file": _path,
    "mesh.nodes": _numbers,
    "mesh.degree": _number(checks.whole, 1, checks.MAX_DEGREE),
    "mesh.adapt": _flag,
    "mesh.min_size": _POSITIVE,
}
SECTIONS = tuple(dict.fromkeys(key.partition(".")[0] for key in KEYS))


def known(key: str) -> str:
    if key not in KEYS:
        name = str(key).rpartition(".")[2].lower()
        elsewhere = [valid for valid in KEYS if valid.endswith(f".{name}")]
        raise ValueError(f"unknown key {checks.shown(key)}{checks.hint(key, elsewhere or KEYS, 0)}")
    return key


def checked(key: str, value: Any) -> Any:
    check = KEYS[known(key)]
    if isinstance(value, str) and value == PYTHON_OBJECT:
        raise ValueError(f"{key} was a Python object, which a run folder does not store; pass it again")
    return None if value is None else check(key, value)


def flattened(sections: Mapping[str, Any]) -> dict[str, Any]:
    """From sections, or dotted keys, to dotted keys."""
    flat: dict[str, Any] = {}
    for name, content in sections.items():
        if isinstance(content, Mapping):
            if name not in SECTIONS:
                raise ValueError(f"unknown section {checks.shown(name)}{checks.hint(name, SECTIONS, 0)}")
            flat |= {f"{name}.{key}": value for key, value in content.items()}
        elif name in SECTIONS:
            raise ValueError(f"{name} must be a section, written [{name}]")
        else:
            flat[name] = content
    return flat
