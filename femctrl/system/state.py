"""A discrete system's unknowns at one time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias

import numpy as np

from femctrl.base.arrays import Array
from femctrl.expressions.tree import Node
from femctrl.model.equations import Equations
from femctrl.system.field import Field
from femctrl.system.system import System
from femctrl.system.transport import Transport, time_scales
from femctrl.timestep.radau import Problem

if TYPE_CHECKING:  # a default for a type variable needs Python 3.13 at run time
    from typing_extensions import TypeVar

    SystemType = TypeVar("SystemType", bound=System, default=System, covariant=True)
else:
    from typing import TypeVar

    SystemType = TypeVar("SystemType")

#: In a protocol: a system of the back end that implements it
OwnSystem: TypeAlias = Any


class State(NamedTuple, Generic[SystemType]):
    system: SystemType
    t: float
    y: Array

    def field(self, name: str | None = None) -> Field:
        """Return a field, by default the main one."""
        return self.system.field(self.y, name or self.system.equations.names.main)

    def fields(self) -> dict[str, Field]:
        """Return the user's fields, without helpers."""
        return {name: self.system.field(self.y, name) for name in self.system.equations.names.fields}

    def scalars(self) -> dict[str, float]:
        """Return the unknowns that are no nodal values: the states, the inputs, and the slopes at a line's ends."""
        return {name: float(self.y[place]) for name, place in self.system.layout.named.items()}

    @property
    def inputs(self) -> list[float]:
        """Those in y, which prescribed inputs are not."""
        return self.y[self.system.inputs].tolist()

    def with_values(self, values: Mapping[str, float]) -> "State[SystemType]":
        """Return it with these scalars changed."""
        y = self.y.copy()
        for name, value in values.items():
            y[self.system.layout.places[name]] = value
        return State(self.system, self.t, y)

    def with_inputs(self, inputs: Sequence[float]) -> "State[SystemType]":
        return self.with_values(dict(zip(self.system.equations.names.inputs, inputs, strict=True)))

    def interpolated(self, other: OwnSystem) -> "State[SystemType]":
        """Return it on another mesh, for the same equations."""
        if other is self.system:
            return self
        return State(other, self.t, other.interpolate(self.y[None], self.system)[0])

    def under(self, equations: Equations) -> "State[SystemType]":
        """Return it for the same fields under another closure. The scalars that it lacks are zero."""
        system = self.system.under(equations)
        old = self.system.layout
        new = system.layout
        y = np.zeros(new.size)
        y[: old.first_scalar] = self.y[: old.first_scalar]
        for name in old.named.keys() & new.named.keys():
            y[new.named[name]] = self.y[old.named[name]]
        return State(system, self.t, y)

    def value(self, tree: Node) -> float:
        """Return a scalar's value, with its integrals taken accurately."""
        return self.system.value(tree, self.t, self.y)

    def read(self, trees: Sequence[Node]) -> Array:
        """Return each scalar's value as the equations take it."""
        return self.system.scalars(trees, np.array([self.t]), self.y[None])[0]

    def residual(self, problem: Problem) -> Array:
        """Return F."""
        return problem.residual(np.array([self.t]), self.y[None], np.zeros((1, len(self.y))))[0]

    def sizes(self, y: Array | None = None) -> Array:
        """Return max |·| of each field and state, in this state or in another vector of its system."""
        y = self.y if y is None else y
        slices = self.system.layout.slices
        return np.array([abs(y[slices[name]]).max() for name in self.system.equations.names.components])

    def transport(self) -> Transport:
        return self.system.transport(self.t, self.y)

    def time_scales(self) -> list[float]:
        """Return the time in which each field spreads or travels across the domain."""
        return time_scales(self.transport(), self.system.space.length)

    def time_scale(self) -> float:
        """Return that of the fastest field."""
        return min(self.time_scales())

    def positions(self, name: str) -> Array:
        """Return the position of each of a field's nodal values, as rows."""
        return np.concatenate([each.space.points for each in self.field(name).components()])

    def abscissae(self, name: str) -> Array:
        """Return a number between 0 and 1 for each of a field's nodal values, which changes smoothly in space."""
        points = self.positions(name)
        heights = points @ np.array([1, 0.61, 0.37])[: points.shape[1]]
        return (heights - heights.min()) / np.ptp(heights)


OwnState: TypeAlias = State[OwnSystem]


def at_rest(system: OwnSystem, t: float = 0.0) -> OwnState:
    """Return the state in which every unknown is zero."""
    return State(system, t, np.zeros(system.layout.size))
