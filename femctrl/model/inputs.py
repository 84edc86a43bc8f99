"""The names of a plant's inputs, and values that are given for each of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from femctrl.base import checks
from femctrl.model.parts import require_name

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


def for_each(key: str, given: object, names: Sequence[str], check: Callable[[str, Any], Value]) -> list[Value]:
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
