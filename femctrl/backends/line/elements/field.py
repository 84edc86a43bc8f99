"""A function on a line, what can be read off it, and its L² projection on another mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import skfem
from numpy.typing import ArrayLike

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.space import LineSpace
from femctrl.base.kernels import kernel, summed_at
from femctrl.base.types import SAME, Array
from femctrl.system.field import Differentiable, Samples, Sketch, VtkCells


@dataclass(frozen=True, eq=False)
class LineField:
    """``u`` holds the nodal values."""

    space: LineSpace
    u: Array

    def __call__(self, x: ArrayLike) -> Array:
        x = np.asarray(x, dtype=float)
        a = self.space.nodes[0]
        b = self.space.nodes[-1]
        slack = SAME * (b - a)
        if x.size and not (x.min() >= a - slack and x.max() <= b + slack):
            raise ValueError(f"x must lie in the domain [{a:g}, {b:g}]")
        inside = np.minimum(np.maximum(x.ravel(), a), b)
        return self.space.evaluate(self.u, inside).reshape(x.shape)[()]

    def at(self, points: Array) -> Array:
        return self(points[0])

    def components(self) -> list["LineField"]:
        return [self]

    def gradient(self, points: Array) -> Array:
        return self.derivative(points[0])[None]

    def samples(self, other: Differentiable | None = None) -> Samples:
        """Gauss points on the pieces that both meshes share, and further points of no weight that show a maximum."""
        spaces = [self.space, other.space] if isinstance(other, LineField) else [self.space]
        pieces = LineSpace(np.unique(np.concatenate([space.nodes for space in spaces])), 1)
        points, weights = element.gauss(max(space.degree for space in spaces) + 8)
        between = np.linspace(0, 1, 2 * len(points) + 1)
        x = pieces.at(np.append(points, between)).ravel()
        dx = np.outer(pieces.sizes, np.append(weights, 0 * between)).ravel()
        return Samples(x[None], dx, self(x), self.derivative(x)[None])

    def in_skfem(self) -> tuple[skfem.Basis, Array]:
        return self.space.basis, self.u[self.space.skfem_order]

    def vtk_cells(self, fields: Mapping[str, "LineField"]) -> VtkCells:
        """Lagrange curves of the element's degree, whose points are equally spaced."""
        space = self.space
        degree = space.degree
        shares = np.arange(degree) / degree
        x = np.append(space.at(shares), space.nodes[-1])
        cells = space.connectivity[:, [0, degree, *range(1, degree)]]
        values = {name: np.append(field.on_elements(shares), field.u[-1]) for name, field in fields.items()}
        return VtkCells(x[:, None], "line" if degree == 1 else "VTK_LAGRANGE_CURVE", cells, values)

    def sketch(self) -> Sketch:
        raise ValueError("a field on a line is drawn as a curve")

    def on_elements(self, xi: Array) -> Array:
        return self.space.gather(self.u) @ element.shapes(self.space.degree, xi).T

    def derivative(self, x: Array, order: int = 1) -> Array:
        space = self.space
        index = self.space.locate(x)
        shapes = element.shapes(space.degree, (x - space.nodes[index]) / space.sizes[index])
        return (self._broken(order)[index] * shapes).sum(axis=-1)

    def _broken(self, order: int) -> Array:
        """A derivative at each element's nodes."""
        space = self.space
        local = self.space.gather(self.u)
        for _ in range(order):
            local = (local - local[:, :1]) @ element.differentiation(space.degree) / space.sizes[:, None]
        return local

    def second_derivative(self) -> "LineField":
        """Made continuous by taking each element's value at its left end."""
        local = self._broken(2)
        return LineField(self.space, np.append(local[:, :-1], local[-1, -1]))

    def end_slope(self, end: int) -> float:
        """The slope at the left (0) or right (−1) end, from that element's gradient."""
        return _end_slope(self.u, self.space.sizes, element.differentiation(self.space.degree), end)

    def energy(self) -> float:
        return energy(self.u, self.space.index(1), self.space.sizes, self.space.tables.mass)

    def integral(self) -> float:
        return float(self.space.sizes @ self.space.gather(self.u) @ self.space.tables.mass.sum(axis=1))

    def peak(self) -> tuple[float, float]:
        """max |u| and where it is: a fine sampling, sharpened by a parabola."""
        return _peak(self.u, self.space.index(1), self.space.nodes, _peak_table(self.space.degree))


@kernel
def energy(u: Array, index: Array, sizes: Array, mass: Array) -> float:
    """½∫u²."""
    local = u[index].reshape(-1, len(mass))
    return float(local.dot(mass).ravel().dot((local * sizes[:, None]).ravel())) / 2


@kernel
def _end_slope(u: Array, sizes: Array, differentiation: Array, end: int) -> float:
    local = u[: len(differentiation)] if end == 0 else u[-len(differentiation) :]
    return float((local - local[0]).dot(differentiation)[end] / sizes[end])


@cache
def _peak_table(degree: int) -> Array:
    return element.shapes(degree, np.linspace(0, 1, 8 * degree + 1)).T.copy()


@kernel
def _peak(u: Array, index: Array, nodes: Array, table: Array) -> tuple[float, float]:
    samples = np.abs(u[index].reshape(-1, len(table)).dot(table))
    last = table.shape[1] - 1
    row, k = divmod(int(samples.argmax()), last + 1)
    best = samples[row, k]
    place = float(k)
    centre = min(max(k, 1), last - 1)
    before = samples[row, centre - 1]
    middle = samples[row, centre]
    after = samples[row, centre + 1]
    bend = 2 * middle - before - after
    if bend > 0:
        shift = (after - before) / (2 * bend)
        if abs(shift) <= 1:
            best = middle + shift * (after - before) / 4
            place = centre + shift
    return float(best), float(nodes[row] + (nodes[row + 1] - nodes[row]) * place / last)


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
