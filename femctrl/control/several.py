"""A table of laws by input, joined into one law."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from femctrl.base import checks
from femctrl.control.protocol import Formula, Inputs, Law
from femctrl.expressions.function import Function
from femctrl.expressions.tree import Node, substitute, variable
from femctrl.model.parts import Parts
from femctrl.system.measurement import Measurement


def _renamed(given: Any, names: Collection[str], suffix: str) -> Any:
    """Return an expression, or a table of them, with a suffix on these names."""
    if isinstance(given, Mapping):
        return {key + suffix * (key in names): _renamed(each, names, suffix) for key, each in given.items()}
    if isinstance(given, Node):
        return substitute(given, {variable(name): variable(name + suffix) for name in names})
    if names and is_function(given):
        raise ValueError(
            f"in a table of laws, one with states or outputs of its own must be text, since {min(names)} is renamed to "
            f"{min(names)}{suffix}; or give one Formula for all inputs"
        )
    if isinstance(given, str):
        return re.sub(r"\w+", lambda word: word[0] + suffix * (word[0] in names), given)
    return given


@dataclass(frozen=True, eq=False)
class _EachInput:
    """Gives each input its expression's value, or what its Python function returns."""

    laws: dict[str, Any]

    def __call__(self, measurement: Measurement, /) -> Inputs:
        return {name: law(measurement) if is_function(law) else measurement[law] for name, law in self.laws.items()}


def is_function(law: object) -> bool:
    return callable(law) and not isinstance(law, Node | Function)


def joined(laws: Mapping[str, Any]) -> Formula:
    """Return one law for all inputs. The states, outputs and events of each get its input's name as a suffix."""
    values = {}
    parts = Parts("controller")
    for name, given in laws.items():
        law = given if isinstance(given, Law) else Formula(given)
        if hasattr(given, "start") or law.is_discrete or law.parts.fields or isinstance(law.expression, Mapping):
            raise ValueError(
                f"the law for {name} must give one value, and have no fields or sampling of its own, unlike "
                f"{checks.shown(given)}; wrap the whole table in Sampled"
            )
        own = [*law.parts.states, *law.parts.outputs, *law.parts.events]
        values[name] = _renamed(given if law.expression is None else law.expression, own, f"_{name}")
        parts = parts.joined(Parts("controller", **_renamed(law.parts.by_kind(), own, f"_{name}")))
    return Formula(_EachInput(values) if any(map(is_function, values.values())) else values, **parts.by_kind())
