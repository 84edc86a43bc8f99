"""How a field's equation behaves where the field is nearly zero."""

from functools import lru_cache

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.callables import probing
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import ZERO, Node, leaves, substitute
from femctrl.model.typed.field import FieldEquation

_SMALL = np.array([0.0, 1e-12, 1e-20, 1e-60])


@lru_cache
def _near_zero(tree: Node, name: str, interval: tuple[float, float]) -> Array:
    """The tree at ``_SMALL`` values of the field (columns) and some x (rows), less its value at zero."""
    x = np.linspace(*interval, 17)[:, None]
    tree = substitute(tree, {leaf: ZERO for leaf in leaves([tree]) if leaf.data not in (name, "x")})
    with probing():
        values = values_of([tree], {name: _SMALL + 0 * x, "x": x})[tree] + 0 * (x + _SMALL)
        return values[:, 1:] - values[:, :1]


def rounding_level(field: FieldEquation, interval: tuple[float, float]) -> float:
    """The size of the field that is lost to rounding in C or R, as in exp(u) − 1; zero if none is."""
    probes = (_near_zero(tree, field.name, interval) for tree in (field.convection, field.reaction))
    return 1e-15 * any(((abs(p[:, 0]) > 1e-15) & (p[:, 1] == 0)).any() for p in probes)


def has_steep_sink(field: FieldEquation, interval: tuple[float, float]) -> bool:
    """Whether R is a sink that is not Lipschitz at zero, so that the field can vanish in finite time."""
    rates = -_near_zero(field.reaction, field.name, interval)[:, 1:] / _SMALL[2:]
    return bool(((rates[:, 0] > 0) & (rates[:, 1] > 2 * rates[:, 0])).any())
