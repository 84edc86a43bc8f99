"""A law that is typed as formulas."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from femctrl.expressions.tree import Node, variable
from femctrl.model.answers.keys import Key
from femctrl.model.inputs import in_order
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


class TypedLaw(NamedTuple):
    """What the equations know of the law. ``formulas`` has one for each input, or none if it is no expression."""

    inputs: tuple[str, ...]
    formulas: tuple[Node, ...]
    is_continuous: bool

    @property
    def is_prescribed(self) -> bool:
        """Whether the inputs are given functions of t."""
        return self.is_continuous and bool(self.formulas) and all(each.names <= {"t"} for each in self.formulas)

    @property
    def values(self) -> tuple[Node, ...]:
        """What stands for each input in the equations: its variable, or its function of t."""
        return self.formulas if self.is_prescribed else tuple(map(variable, self.inputs))

    @property
    def by_key(self) -> dict[Key, Node]:
        """Each formula under the key that a case has for it."""
        if len(self.formulas) == 1:
            return {Key("controller.value"): self.formulas[0]}
        return {Key(f"controller.value.{name}"): each for name, each in zip(self.inputs, self.formulas, strict=False)}
