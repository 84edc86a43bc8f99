"""A discrete system's unknowns at one time."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.features import features
from femctrl.expressions.operations import PIECEWISE
from femctrl.expressions.tree import Node, walk
from femctrl.fem.field import Field
from femctrl.fem.quadrature import EVERYWHERE
from femctrl.fem.space import Space
from femctrl.fem.system import System

_ACCURACY = 1e-9  # of an integral, relative to that of the integrand's size
_MOST_PIECES = 2000  # added for one integral; an integrand that is rounding noise would take any number
_POLYNOMIAL = ("constant", "variable", "add", "subtract", "multiply", "square", "integral", "sample")


@lru_cache(maxsize=256)
def integrands(tree: Node) -> list[Node]:
    """Those that are no polynomials, and that element quadrature may therefore miss."""
    found = [each.args[0] for each in walk([tree]) if each.op == "integral"]
    return [integrand for integrand in found if any(each.op not in _POLYNOMIAL for each in walk([integrand]))]


def switches_with_state(tree: Node) -> bool:
    """Whether an integrand has a jump or a kink that moves, so that no node can be put on it."""
    return any(map(has_moving_kinks, integrands(tree)))


def has_moving_kinks(integrand: Node) -> bool:
    return any(each.op in PIECEWISE and each.names - {"x"} for each in walk([integrand]))


class State(NamedTuple):
    """``system`` is the line's ``System``, or one on another mesh that offers the same."""

    system: Any
    t: float
    y: Array

    def field(self, name: str = "u") -> Field:
        return self.system.field(self.y, name)

    def fields(self) -> dict[str, Field]:
        """The user's, without helpers."""
        return {field.name: self.field(field.name) for field in self.system.equations.fields}

    def scalars(self) -> dict[str, float]:
        """The ends' slopes, the states and the inputs."""
        places = self.system.layout.places
        return {name: float(self.y[k]) for name, k in places.items() if "@" not in name or "_x@" in name}

    def changed(self, name: str, value: float) -> "State":
        y = self.y.copy()
        y[self.system.layout.places[name]] = value
        return State(self.system, self.t, y)

    def with_values(self, values: Mapping[str, float]) -> "State":
        """With these states or inputs changed."""
        y, places = self.y.copy(), self.system.layout.places
        for name, value in values.items():
            y[places[name]] = value
        return State(self.system, self.t, y)

    @property
    def inputs(self) -> list[float]:
        """Those in y, which prescribed inputs are not."""
        return self.y[self.system.inputs].tolist()

    def refined(self, places: Array) -> "State":
        """The same state, on a mesh that has nodes at these places too."""
        system, old = self.system, self.system.space
        index = old.locate(places)
        apart = np.minimum(places - old.nodes[index], old.nodes[index + 1] - places) > 1e-13 * old.length
        if not apart.any():
            return self
        space = Space(np.union1d(old.nodes, places[apart]), old.degree, old.count)
        viscosity = system.viscosity
        if viscosity is not None:
            viscosity = np.array([np.interp(space.nodes, old.nodes, row) for row in viscosity])
        return self.interpolated(System(system.equations, space, viscosity))

    def interpolated(self, other: Any) -> "State":
        """On another mesh, for the same equations."""
        if other is self.system:
            return self
        if not other.equations.is_line:
            return State(other, self.t, other.carried_from(self.system, self.y[None])[0])
        fields = {name: Field(other.space, self.field(name)(other.space.x)) for name in other.dynamics.fields}
        return State(other, self.t, other.vector(fields, self.scalars()))

    def value(self, tree: Node) -> float:
        """A scalar's value, with elements divided for as long as an integrand is not resolved."""
        state, is_line = self, self.system.equations.is_line
        known = self.system.finer if is_line else {}
        with np.errstate(all="ignore"):
            if tree in known:
                state = self.interpolated(known[tree])
            elif is_line and integrands(tree):
                state = self._resolving(integrands(tree))
                if self.y.any() and not switches_with_state(tree) and len(known) < 64:
                    known[tree] = state.system
            return float(state.system.scalars([tree], np.array([self.t]), state.y[None])[0, 0])

    def _resolving(self, rough: list[Node]) -> "State":
        found = features(rough, "x", self.system.equations.interval)
        state = self.refined(np.append(found.breaks[:, 1], found.narrow))
        most = state.system.space.elements + _MOST_PIECES
        while state.system.space.elements < most and (finer := state.refined(state.unresolved(rough))) is not state:
            state = finer
        return state

    def unresolved(self, integrands: list[Node], accuracy: float = _ACCURACY) -> Array:
        """The quarter points of the elements whose integrals change when they are cut in two."""
        space = self.system.space
        cut = self.refined(space.at(np.array([0.382])).ravel())  # off the middle, where symmetry could hide a change
        if cut.system.space.elements != 2 * space.elements:
            return np.empty(0)
        whole, parts = _on_elements(self, integrands), _on_elements(cut, integrands)
        bad = abs(whole - parts[:, ::2] - parts[:, 1::2]) > accuracy * abs(parts).sum(axis=1, keepdims=True)
        return space.at(np.array([0.25, 0.5, 0.75]))[bad.any(axis=0)].ravel()


def _on_elements(state: State, integrands: list[Node]) -> Array:
    space = state.system.space
    values = state.system.evaluate(tuple(tree * EVERYWHERE for tree in integrands), np.array([state.t]), state.y[None])
    return np.array([value.reshape(space.elements, -1) @ space.tables.weights * space.sizes for value in values])
