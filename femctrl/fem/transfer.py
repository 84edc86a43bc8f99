"""Integrals across two meshes, and the L² projection from one to the other."""

from collections.abc import Callable

import numpy as np

from femctrl.fem import element
from femctrl.fem.space import Field, Space
from femctrl.functions import Array


class _Overlap:
    """Gauss points on the pieces into which further breakpoints cut a mesh."""

    def __init__(self, space: Space, breaks: Array, count: int) -> None:
        self.space = space
        inside = breaks[(breaks > space.nodes[0]) & (breaks < space.nodes[-1])]
        cuts = np.concatenate([space.nodes, inside])
        cuts.sort(kind="stable")  # of two sorted runs, so in linear time
        sizes = cuts[1:] - cuts[:-1]
        self.left, self.size = cuts[:-1][sizes > 0], sizes[sizes > 0, None]
        self.points, self.weights = element.gauss(count)

    def shapes(self, space: Space) -> tuple[Array, Array]:
        index = space.locate(self.left)
        offset = (self.left - space.nodes[index])[:, None] + self.size * self.points
        return index, element.shapes(space.degree, offset / space.sizes[index, None])

    def moments(self, values: Array) -> Array:
        index, shapes = self.shapes(self.space)
        pieces = ((values * self.size * self.weights)[:, None] @ shapes)[:, 0]
        return np.bincount(self.space.connectivity[index].ravel(), pieces.ravel(), self.space.dofs)


def moments(function: Callable[[Array], Array], breaks: Array, space: Space) -> Array:
    """∫ function · z for each shape function z, where the function is smooth between ``breaks``."""
    overlap = _Overlap(space, breaks, space.degree // 2 + 7)
    return overlap.moments(function(overlap.left[:, None] + overlap.size * overlap.points))


def project(field: Field, space: Space, ends: Array | None = None) -> Field:
    """The nearest field in L² with the given end values, by default the field's own.

    On the field's own space, new end values give the jump that the weak form prescribes.
    """
    ends = field.u[[0, -1]] if ends is None else ends
    if space is field.space:
        change = ends - field.u[[0, -1]]
        if not change.any():
            return field
        u = field.u + space.solve_mass(np.zeros(space.dofs), change)
        u[[0, -1]] = ends
        return Field(space, u)
    overlap = _Overlap(space, field.space.nodes, (space.degree + field.space.degree) // 2 + 1)
    index, shapes = overlap.shapes(field.space)
    values = (shapes @ field.space.gather(field.u)[index, :, None])[..., 0]
    return Field(space, space.solve_mass(overlap.moments(values), ends))
