"""A law that is typed as formulas."""

from collections.abc import Mapping, Sequence

from femctrl.expressions.tree import Node
from femctrl.model.inputs import in_order
from femctrl.model.keys import Key
from femctrl.model.scope import Scope


def parsed_laws(formula: object, inputs: Sequence[str], scope: Scope) -> tuple[Node, ...]:
    """Return a tree for each input, from one formula or a table of them. Without a formula there are none."""
    if formula is None:
        return ()
    if isinstance(formula, Mapping):
        formulas = in_order("controller.value", formula, inputs)
        return tuple(
            scope.scalar(each, f"controller.value.{name}") for name, each in zip(inputs, formulas, strict=True)
        )
    if len(inputs) > 1:
        raise ValueError(f"controller.value must be a table with a value for each of {', '.join(inputs)}")
    return (scope.scalar(formula, "controller.value"),)


def laws_by_key(laws: Sequence[Node], inputs: Sequence[str]) -> dict[Key, Node]:
    """Return each input's formula under the key that a case has for it."""
    if len(laws) == 1:
        return {Key("controller.value"): laws[0]}
    return {Key(f"controller.value.{name}"): law for name, law in zip(inputs, laws, strict=False)}
