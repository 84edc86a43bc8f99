"""How fast each field spreads, travels and reacts on the elements of a line."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from femctrl.backends.line.elements.quadrature import EVERYWHERE
from femctrl.backends.line.elements.system import LineState
from femctrl.base.kernels import kernel, largest, row_max
from femctrl.base.types import TINY, Array
from femctrl.expressions.calculus import derivative
from femctrl.expressions.function import probing
from femctrl.expressions.tree import ONE, ZERO, Node, node, substitute, variable
from femctrl.model.line.equations import LineEquations
from femctrl.model.line.fields import LineTemplate
from femctrl.model.scope import ELEMENT_SIZE
from femctrl.system.system import FieldTransport, Transport

_DRIFT = 0.03  # of a field's size; a smaller change of the field hardly changes how it moves


@lru_cache
def _trees(field: LineTemplate) -> tuple[Node, ...]:
    if field.is_elliptic or field.inertia is not ZERO:
        field = replace(field, capacity=ONE if field.is_elliptic else field.inertia)
    drift = derivative(field.convection, variable(field.name)) + derivative(field.reaction, variable(f"{field.name}_x"))
    trees = field.diffusion / field.capacity, field.speed or drift / field.capacity, field.capacity, _secant_rate(field)
    return tuple(node("multiply", (tree, EVERYWHERE)) for tree in trees)  # not simplified, so that zero is wide too


def line_transport(state: LineState) -> Transport:
    system = state.system
    found = list[FieldTransport]()
    for field in system.equations.templates:
        if field.is_velocity:
            found.append(found[-1])
            continue
        with probing():  # the secant reaches below the state
            values = system.evaluate.stacked(_trees(field), 4, state.t, state.y, state.y * 0)[0]
        diffusivity, speed, capacity, secant = _on_elements(values, system.space.elements)
        size = largest(state.y[system.layout.slices[field.name]])
        highest = field.hyperdiffusion or abs(field.dispersion)
        order = 4 if field.hyperdiffusion else 3 if highest else 2
        spreading = highest / capacity.max() if highest else diffusivity.min()
        rate = size and secant.max() / size
        found.append(FieldTransport(diffusivity, speed, capacity, rate, order, spreading, field.spreads, field.is_wave))
    return found


@kernel
def _on_elements(values: Array, elements: int) -> tuple[Array, Array, Array, Array]:
    """Each element's least size in the first row, and its largest in the others."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0).reshape(4 * elements, -1)
    least = -row_max(-sizes[:elements])
    most = row_max(sizes[elements:]).reshape(3, -1)
    return np.maximum(least, TINY), most[0], most[1], most[2]


class RecentTransport:
    """``transport``, taken again only when the mesh is new or the field has changed, if it depends on nothing else."""

    def __init__(self, equations: LineEquations) -> None:
        known = {"x", "u", ELEMENT_SIZE.data}
        self._is_plain = all(tree.names <= known for field in equations.templates for tree in _trees(field))
        self._last: tuple[LineState, Transport] | None = None

    def __call__(self, state: LineState) -> Transport:
        if not self._last or not self._is_plain or not _is_near(self._last[0], state):
            self._last = state, state.transport()
        return self._last[1]


def _is_near(a: LineState, b: LineState) -> bool:
    u = a.system.layout.slices["u"]
    return a.system is b.system and largest(a.y[u] - b.y[u]) <= _DRIFT * largest(a.y[u])


def _secant_rate(field: LineTemplate) -> Node:
    """Return (R(u) − R(0.99 u)) / (0.01 c), which over max |u| is a rate that stays finite where R is not Lipschitz."""
    u = variable(field.name)
    if field.name not in field.reaction.free:
        return ZERO
    return (field.reaction - substitute(field.reaction, {u: 0.99 * u})) * 100 / field.capacity
