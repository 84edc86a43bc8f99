"""A state from one mesh to another, by L² projection."""

from typing import TYPE_CHECKING

from femctrl.backends.line.ends import held_ends
from femctrl.backends.line.state import LineState, line_field

if TYPE_CHECKING:
    from femctrl.backends.line.elements.system import LineSystem

from collections.abc import Sequence

import numpy as np

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.base.arrays import Array
from femctrl.base.kernels import kernel, summed_at
from femctrl.system.state import State


def _pieces(nodes: Array, breaks: Array) -> tuple[Array, Array]:
    """The left ends and the sizes of the pieces into which further breakpoints cut a mesh."""
    cuts = np.concatenate([nodes, breaks])
    cuts.sort(kind="stable")  # of two sorted runs, so in linear time
    return _between(cuts, nodes[0], nodes[-1])


@kernel
def _between(cuts: Array, a: float, b: float) -> tuple[Array, Array]:
    left = cuts[:-1]
    right = cuts[1:]
    kept = (right > left) & (left >= a) & (right <= b)
    return left[kept], (right - left)[kept]


@kernel
def _shapes(left: Array, size: Array, points: Array, nodes: Array, formula: Array) -> tuple[Array, Array]:
    """For each of the pieces' points (rows): its element's degrees of freedom, and their shape functions."""
    index = np.searchsorted(nodes[1:-1], left, side="right")
    width = formula.shape[1]
    xi = ((left - nodes[index])[:, None] + size[:, None] * points) / (nodes[index + 1] - nodes[index])[:, None]
    dofs = (index * (width - 1)).repeat(len(points))[:, None] + np.arange(width)
    return dofs.ravel(), element.lagrange(formula, xi.ravel())


@kernel
def _values(u: Array, left: Array, size: Array, points: Array, nodes: Array, formula: Array) -> Array:
    dofs, shapes = _shapes(left, size, points, nodes, formula)
    return (u[dofs].reshape(shapes.shape) * shapes).dot(np.ones(shapes.shape[1])).reshape(len(left), -1)


@kernel
def _moments(values: Array, left: Array, size: Array, rule: tuple[Array, Array], nodes: Array, formula: Array) -> Array:
    dofs, shapes = _shapes(left, size, rule[0], nodes, formula)
    return summed_at(dofs, ((values * size[:, None] * rule[1]).reshape(-1, 1) * shapes).ravel(), dofs.max() + 1)


def project(field: LineField, space: LineSpace, held: Sequence[bool] = (True, True)) -> LineField:
    """The nearest field in L² that keeps the values at the ends that are ``held``."""
    old = field.space
    left, size = _pieces(space.nodes, old.nodes)
    rule = element.gauss((space.degree + old.degree) // 2 + 1)
    values = _values(field.u, left, size, rule[0], old.nodes, element.barycentric(old.degree))
    load = _moments(values, left, size, rule, space.nodes, element.barycentric(space.degree))
    return LineField(space, space.solve_mass(load, [field.u[-side] if held[side] else None for side in (0, 1)]))


def transferred(state: LineState, system: "LineSystem") -> LineState:
    """A state on another system. A free end is projected too, which conserves the field's integral."""
    old = state.system
    if system.space is old.space:
        return State(system, state.t, state.y)
    y = _resized(state.y, old, system)
    held = held_ends(state)
    free = [field.name for field in old.equations.fields if not field.is_velocity]
    for name in old.dynamics.fields:
        ends = [(name, side) in held or name not in free for side in (0, 1)]
        y[system.layout.slices[name]] = project(line_field(state, name), system.space, ends).u
    return State(system, state.t, y)


def interpolated(rows: Array, old: "LineSystem", new: "LineSystem") -> Array:
    """Vectors on another mesh, well enough for a guess."""
    moved = _resized(rows, old, new)
    for name in old.dynamics.fields:
        values = np.ascontiguousarray(rows[:, old.layout.slices[name]])
        moved[:, new.layout.slices[name]] = old.space.evaluate(values, new.space.x)
    return moved


def _resized(y: Array, old: "LineSystem", new: "LineSystem") -> Array:
    """With the slopes, the states and v in their new places."""
    moved = np.empty((*y.shape[:-1], new.layout.size))
    moved[..., new.layout.picks] = y[..., old.layout.picks]
    return moved
