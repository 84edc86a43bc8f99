"""Continuous piecewise polynomials on a sorted mesh, numbered from left to right.

That numbering makes every matrix banded. ``Space.basis`` is the same space in scikit-fem.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import skfem
from scipy.linalg import lapack

from femctrl.fem import element
from femctrl.functions import Array


class Space:
    """Lagrange elements of one degree between ``nodes``, with ``count`` quadrature points each."""

    def __init__(self, nodes: Array, degree: int, count: int | None = None) -> None:
        self.nodes, self.degree = nodes, degree
        self.count = count or 2 * degree + 1
        self.sizes = nodes[1:] - nodes[:-1]
        self.elements = len(self.sizes)
        self.dofs = self.elements * degree + 1
        self.length = float(nodes[-1] - nodes[0])

    @property
    def tables(self) -> element.Tables:
        return element.tables(self.degree, self.count)

    @cached_property
    def connectivity(self) -> Array:
        return self.degree * np.arange(self.elements)[:, None] + np.arange(self.degree + 1)

    def at(self, xi: Array) -> Array:
        """Positions of the reference points ``xi`` in every element."""
        return self.nodes[:-1, None] + self.sizes[:, None] * xi

    @cached_property
    def x(self) -> Array:
        """Positions of the degrees of freedom."""
        return np.append(self.at(element.lobatto(self.degree)[:-1]), self.nodes[-1])

    def gather(self, u: Array) -> Array:
        return u.take(self.connectivity, axis=-1)

    def scatter(self, local: Array) -> Array:
        """Sum element vectors into global ones."""
        p, leading = self.degree, local.shape[:-2]
        total = np.zeros((*leading, self.dofs))
        total[..., :-1] = local[..., :p].reshape(*leading, -1)
        total[..., p::p] += local[..., p]
        return total

    def band(self, local: Array) -> Array:
        """Sum flattened element matrices into a band that holds A[i, j] at [j, degree + i − j]."""
        p = self.degree
        columns = (local @ _skew(p)).reshape(self.elements, p + 1, 2 * p + 1)
        band = np.zeros((self.dofs, 2 * p + 1))
        band[:-1] = columns[:, :p].reshape(-1, 2 * p + 1)
        band[p::p] += columns[:, p]
        return band

    @property
    def mass_band(self) -> Array:
        return _mass_band(self)

    def solve_mass(self, load: Array, ends: Array) -> Array:
        """The u with the given end values whose interior moments are ``load``."""
        u = np.zeros(self.dofs)
        u[0], u[-1] = ends
        if self.dofs > 2:
            load, width = load.copy(), self.degree + 1
            load[:width] -= u[0] * self.sizes[0] * self.tables.mass[0]
            load[-width:] -= u[-1] * self.sizes[-1] * self.tables.mass[-1]
            u[1:-1] = lapack.dpbsv(self.mass_band[1:-1, self.degree :].T, load[1:-1], lower=True)[1]
        return u

    def locate(self, x: Array) -> Array:
        return self.nodes[1:-1].searchsorted(x, side="right")

    def evaluate(self, u: Array, x: Array) -> Array:
        index = self.locate(x)
        shapes = element.shapes(self.degree, (x - self.nodes[index]) / self.sizes[index])
        return np.einsum("...ij,ij->...i", u.take(self.connectivity[index], axis=-1), shapes)

    @cached_property
    def basis(self) -> Any:
        rule = (self.tables.points[None], self.tables.weights)
        return skfem.Basis(skfem.MeshLine(self.nodes), element.ElementLineLobatto(self.degree), quadrature=rule)

    @cached_property
    def skfem_order(self) -> Array:
        """Our index of each of ``basis``'s degrees of freedom."""
        order = np.empty(self.dofs, dtype=int)
        order[self.basis.element_dofs.T] = self.connectivity[:, self.basis.elem.order]
        return order


@lru_cache(maxsize=1)  # not on the space itself, which stored frames keep alive
def _mass_band(space: Space) -> Array:
    return space.band(space.sizes[:, None] * space.tables.mass.ravel())


@cache
def _skew(p: int) -> Array:
    """Moves entry (i, j) of a flattened element matrix to (j, p + i − j)."""
    i, j = np.divmod(np.arange((p + 1) ** 2), p + 1)
    return np.eye((p + 1) * (2 * p + 1))[j * (2 * p + 1) + p + i - j]


@cache
def _peak_table(degree: int) -> Array:
    return np.ascontiguousarray(element.shapes(degree, np.linspace(0, 1, 8 * degree + 1)).T)


@dataclass(frozen=True, eq=False)
class Field:
    """A function in a space, given by its nodal values."""

    space: Space
    u: Array

    def __call__(self, x: Any) -> Array:
        x = np.asarray(x, dtype=float)
        a, b = self.space.nodes[[0, -1]]
        slack = 1e-9 * (b - a)
        if not ((x >= a - slack) & (x <= b + slack)).all():
            raise ValueError(f"x must lie in the domain [{a:g}, {b:g}]")
        return self.space.evaluate(self.u, x.ravel().clip(a, b)).reshape(x.shape)[()]

    def densely(self, x: Array) -> Array:
        """The values at thousands of points, for which a Legendre sum is faster than shape functions."""
        space, index = self.space, self.space.locate(x)
        modes = element.to_legendre(space.degree).T @ space.gather(self.u).T
        xi = (x - space.nodes[index]) * (2 / space.sizes)[index] - 1
        return np.polynomial.legendre.legval(xi, modes.take(index, axis=1), tensor=False)

    def on_elements(self, xi: Array) -> Array:
        return self.space.gather(self.u) @ element.shapes(self.space.degree, xi).T

    def derivative(self, x: Array) -> Array:
        space, index = self.space, self.space.locate(x)
        local = space.gather(self.u)
        slopes = (local - local[:, :1]) @ element.differentiation(space.degree) / space.sizes[:, None]
        shapes = element.shapes(space.degree, (x - space.nodes[index]) / space.sizes[index])
        return (slopes[index] * shapes).sum(axis=-1)

    def end_slope(self, end: int) -> float:
        """The slope at the left (0) or right (−1) end, from that element's gradient."""
        local = self.u[self.space.connectivity[end]]
        return float((local - local[0]) @ element.differentiation(self.space.degree)[:, end] / self.space.sizes[end])

    def energy(self) -> float:
        local = self.space.gather(self.u)
        return float(np.vdot(local @ self.space.tables.mass, local * self.space.sizes[:, None])) / 2

    def integral(self) -> float:
        return float(self.space.sizes @ self.space.gather(self.u) @ self.space.tables.mass.sum(axis=1))

    def peak(self) -> tuple[float, float]:
        """max |u| and where it is: a fine sampling, sharpened by a parabola."""
        table = _peak_table(self.space.degree)
        samples, last = abs(self.space.gather(self.u) @ table), table.shape[1] - 1
        index, k = divmod(int(samples.argmax()), last + 1)
        best, place, centre = float(samples[index, k]), float(k), min(max(k, 1), last - 1)
        before, middle, after = samples[index, centre - 1 : centre + 2].tolist()
        if (bend := 2 * middle - before - after) > 0:
            shift = (after - before) / (2 * bend)
            if abs(shift) <= 1:
                best, place = middle + shift * (after - before) / 4, centre + shift
        return best, float(self.space.nodes[index] + self.space.sizes[index] * place / last)
