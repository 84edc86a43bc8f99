"""The readings of the plant's main field in a controller's own equations, and their noise."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

from femctrl.expressions.kinds import fields_read
from femctrl.expressions.tree import Node, call, leaves, variable

#: From a reading to its present error, as a function of t
SensorErrors = Callable[[Node], Callable[..., Any]]


def noisy_readings(
    trees: Iterable[Node], main: str, pointwise: Collection[str], errors: SensorErrors
) -> dict[Node, Node]:
    """Return each integral, point value or end value of the main field in these trees, with its error added."""
    names = {main + suffix for suffix in ("", "_x", "_y", "_z", "_n", "_xx", "_xxx")}
    readings = [leaf for leaf in leaves(tuple(trees)) if not names.isdisjoint(fields_read([leaf]))]
    for name in (leaf.data for leaf in readings if leaf.op == "variable" and leaf.data in pointwise):
        raise ValueError(
            f"controller.noise: a field of the controller reads {name} at every point, and noise can be added only "
            "to what it reads through at, integral or an end"
        )
    return {leaf: leaf + call(errors(leaf), variable("t")) for leaf in readings}
