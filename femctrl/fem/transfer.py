"""Integrals across two meshes, and the L² projection from one to the other."""

from collections.abc import Callable

import numpy as np

from femctrl.fem import element
from femctrl.fem.field import Field
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.kernels import kernel


def _pieces(nodes: Array, breaks: Array) -> tuple[Array, Array]:
    """The left ends and the sizes of the pieces into which further breakpoints cut a mesh."""
    cuts = np.concatenate([nodes, breaks])
    cuts.sort(kind="stable")  # of two sorted runs, so in linear time
    return _between(cuts, nodes[0], nodes[-1])


@kernel
def _between(cuts: Array, a: float, b: float) -> tuple[Array, Array]:
    left, right = cuts[:-1], cuts[1:]
    kept = (right > left) & (left >= a) & (right <= b)
    return left[kept], (right - left)[kept]


@kernel
def _shapes(left: Array, size: Array, points: Array, nodes: Array, formula: Array) -> tuple[Array, Array]:
    """For each of the pieces' points (rows): its element's degrees of freedom, and their shape functions."""
    index, width = np.searchsorted(nodes[1:-1], left, side="right"), formula.shape[1]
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
    return np.bincount(dofs, ((values * size[:, None] * rule[1]).reshape(-1, 1) * shapes).ravel())


def moments(function: Callable[[Array], Array], breaks: Array, space: Space) -> Array:
    """∫ function · z for each shape function z, where the function is smooth between ``breaks``."""
    (left, size), rule = _pieces(space.nodes, breaks), element.gauss(space.degree // 2 + 7)
    values = np.array(function(left[:, None] + size[:, None] * rule[0]), order="C")
    return _moments(values, left, size, rule, space.nodes, element.barycentric(space.degree))


def project(field: Field, space: Space, ends: Array | None = None) -> Field:
    """The nearest field in L² with the given end values, by default the field's own.

    On the field's own space, new end values give the jump that the weak form prescribes.
    """
    old, own = field.space, field.u[:: len(field.u) - 1]
    ends = own if ends is None else ends
    if space is old:
        if ends[0] == own[0] and ends[1] == own[1]:
            return field
        u = field.u + space.solve_mass(np.zeros(space.dofs), ends - own)
        u[0], u[-1] = ends
        return Field(space, u)
    (left, size), rule = _pieces(space.nodes, old.nodes), element.gauss((space.degree + old.degree) // 2 + 1)
    values = _values(field.u, left, size, rule[0], old.nodes, element.barycentric(old.degree))
    load = _moments(values, left, size, rule, space.nodes, element.barycentric(space.degree))
    return Field(space, space.solve_mass(load, ends))
