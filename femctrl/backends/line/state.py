"""A state on a line, on finer meshes that resolve its integrands."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.quadrature import EVERYWHERE
from femctrl.base.arrays import Array
from femctrl.expressions.search.features import features
from femctrl.expressions.tree import Node
from femctrl.system.state import State

if TYPE_CHECKING:
    from femctrl.backends.line.elements.system import LineSystem

LineState: TypeAlias = State["LineSystem"]

_ACCURACY = 1e-9  # of an integral, relative to that of the integrand's size
_MOST_PIECES = 2000  # added for one integral; an integrand that is rounding noise would take any number


def refined(state: LineState, places: Array) -> LineState:
    """Return the same state on a mesh that has nodes at these places too."""
    old = state.system.space
    index = old.locate(places)
    is_apart = np.minimum(places - old.nodes[index], old.nodes[index + 1] - places) > 1e-13 * old.length
    if not is_apart.any():
        return state
    return state.interpolated(state.system.on(np.union1d(old.nodes, places[is_apart])))


def resolving(state: LineState, rough: list[Node]) -> LineState:
    """Return it with its elements divided for as long as one of these integrands is not resolved."""
    found = features(rough, "x", state.system.equations.interval)
    state = refined(state, np.append(found.breaks[:, 1], found.narrow))
    most = state.system.space.elements + _MOST_PIECES
    while state.system.space.elements < most:
        finer = refined(state, unresolved_places(state, rough))
        if finer is state:
            break
        state = finer
    return state


def unresolved_places(state: LineState, integrands: list[Node], accuracy: float = _ACCURACY) -> Array:
    """Return the quarter points of the elements whose integrals change when they are cut in two."""
    space = state.system.space
    cut = refined(state, space.at(np.array([0.382])).ravel())  # off the middle, where symmetry could hide a change
    if cut.system.space.elements != 2 * space.elements:
        return np.empty(0)
    whole = _on_elements(state, integrands)
    parts = _on_elements(cut, integrands)
    changes = abs(whole - parts[:, ::2] - parts[:, 1::2])
    is_bad = changes > accuracy * abs(parts).sum(axis=1, keepdims=True)
    return space.at(np.array([0.25, 0.5, 0.75]))[is_bad.any(axis=0)].ravel()


def _on_elements(state: LineState, integrands: list[Node]) -> Array:
    space = state.system.space
    trees = tuple(tree * EVERYWHERE for tree in integrands)
    values = state.system.evaluate(trees, np.array([state.t]), state.y[None])
    return np.array([each.reshape(space.elements, -1) @ space.tables.weights * space.sizes for each in values])


def line_field(state: LineState, name: str = "u") -> LineField:
    """Return a field, as the line's own kind."""
    return state.system.field(state.y, name)
