"""The kinds of cell, with their Lagrange elements and quadrature rules on the reference cell."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np
import skfem

from femctrl.backends.line.elements.element import ElementLineLobatto, lobatto
from femctrl.backends.mesh.elements.lagrange import ElementLagrange
from femctrl.backends.mesh.elements.polynomials import Polynomials
from femctrl.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Shape:
    """``meshes`` are scikit-fem's classes for straight and curved cells, and ``elements`` its own by degree."""

    name: str
    meshes: tuple[Any, ...]
    elements: tuple[Any, ...]
    usual_degree: int

    def __reduce__(self) -> tuple[Any, ...]:
        return shape_named, (self.name,)

    @cached_property
    def corners(self) -> Array:
        """Those of the reference cell, as rows."""
        return np.asarray(self.meshes[0].elem.refdom.p.T, float)

    @cached_property
    def facets(self) -> Array:
        """The corners of each."""
        return np.array(self.meshes[0].elem.refdom.facets)

    @property
    def dimension(self) -> int:
        return self.corners.shape[1]

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dimension + 1

    @cached_property
    def pairs(self) -> Array:
        """Every two corners. In a simplex those are the edges."""
        return np.array(list(combinations(range(len(self.corners)), 2)))

    @cached_property
    def facet_maps(self) -> tuple[Array, Array]:
        """Each facet's first corner, and the sides that span it from there."""
        points = self.corners[self.facets]
        sides = [1, -1][: self.dimension - 1]
        return points[:, 0], points[:, sides] - points[:, :1]

    @cached_property
    def normals(self) -> Array:
        """Each facet's outward normal, with the length by which its own reference measure is to be multiplied."""
        origins, sides = self.facet_maps
        axes = np.eye(self.dimension)
        normals = np.array([[np.linalg.det(np.vstack([own, axis])) for axis in axes] for own in sides])
        return normals * np.sign(((origins - self.corners.mean(axis=0)) * normals).sum(axis=1, keepdims=True))

    def heights(self, points: Array) -> Array:
        """How far points of the reference cell lie outside each facet, along a new last axis in place of theirs."""
        return points @ self.normals.T - (self.facet_maps[0] * self.normals).sum(axis=1)

    def element(self, degree: int) -> "skfem.Element":
        return _element(self, degree)

    def lattice_of(self, degree: int) -> Array:
        """Equally spaced points, in the order of the nodes that stand for them."""
        if self.dimension == 1:
            return self.polynomials(degree).nodes.argsort(axis=0).argsort(axis=0) / degree
        return getattr(self.element(degree), "lattice", self.polynomials(degree).nodes)

    def node_count(self, degree: int) -> int:
        return math.comb(degree + self.dimension, degree) if self.is_simplex else (degree + 1) ** self.dimension

    def polynomials(self, degree: int) -> Polynomials:
        return _polynomials(self, degree)

    def rule(self, count: int, on_facet: bool = False, closed: int = 0) -> tuple[Array, Array]:
        """Points (rows) and weights, exact to the degree 2 ``count`` − 1.

        A ``closed`` rule has so many more points along each axis, at least two, and the outermost lie on the rim.
        """
        dimension = self.dimension - on_facet
        if closed and dimension:
            return _closed_rule(dimension, self.is_simplex, count + closed)
        return _rule(dimension, self.is_simplex, count)


@cache
def _element(shape: Shape, degree: int) -> "skfem.Element":
    if shape.dimension == 1:
        return ElementLineLobatto(degree)
    return shape.elements[degree - 1]() if degree <= len(shape.elements) else ElementLagrange(shape.elements[0], degree)


@cache
def _polynomials(shape: Shape, degree: int) -> Polynomials:
    element = shape.element(degree)
    if isinstance(element, ElementLagrange):
        return element.polynomials
    return Polynomials(np.asarray(element.doflocs, float), degree, shape.is_simplex)


@cache
def _rule(dimension: int, is_simplex: bool, count: int) -> tuple[Array, Array]:
    """Stroud's conical product. Some of scikit-fem's rules have negative weights, or points outside the cell."""
    from scipy.special import roots_jacobi  # slow to import

    points = np.zeros((1, 0))
    weights = np.ones(1)
    for axis in range(dimension):
        power = axis if is_simplex else 0
        heights, factors = roots_jacobi(count, power, 0)
        layers = [np.column_stack([points * (1 - s * is_simplex), np.full(len(points), s)]) for s in (heights + 1) / 2]
        points = np.vstack(layers)
        weights = np.outer(factors / 2 ** (power + 1), weights).ravel()
    return points, weights


@cache
def _closed_rule(dimension: int, is_simplex: bool, count: int) -> tuple[Array, Array]:
    """Lobatto's rule along each axis, of a cube that is collapsed to the simplex if the cell is one."""
    legendre = np.polynomial.Legendre.basis(count - 1)
    nodes = 2 * lobatto(count - 1) - 1
    shares = 1 / (count * (count - 1) * legendre(nodes) ** 2)
    index = np.indices((count,) * dimension).reshape(dimension, -1).T
    points = (1 + (1 - 1e-9) * nodes[index]) / 2
    weights = shares[index].prod(axis=1)
    for axis in range(1, dimension if is_simplex else 0):
        left = 1 - points[:, :axis].sum(axis=1)
        points[:, axis] *= left
        weights = weights * left
    return points, weights


LINE = Shape("lines", (skfem.MeshLine1,), (), 6)
TRIANGLE = Shape(
    "triangles",
    (skfem.MeshTri1, skfem.MeshTri2),
    (skfem.ElementTriP1, skfem.ElementTriP2, skfem.ElementTriP3, skfem.ElementTriP4),
    4,
)
QUADRILATERAL = Shape("quadrilaterals", (skfem.MeshQuad1, skfem.MeshQuad2), (skfem.ElementQuad1, skfem.ElementQuad2), 2)
TETRAHEDRON = Shape("tetrahedra", (skfem.MeshTet1, skfem.MeshTet2), (skfem.ElementTetP1, skfem.ElementTetP2), 3)
HEXAHEDRON = Shape("hexahedra", (skfem.MeshHex1, skfem.MeshHex2), (skfem.ElementHex1, skfem.ElementHex2), 2)
SHAPES = (LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)


def shape_named(name: str) -> Shape:
    return {shape.name: shape for shape in SHAPES}[name]


def inverted(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and the determinants of many matrices of up to three rows, far faster than LAPACK does."""
    size = matrices.shape[-1]
    if size < 3:
        signs = np.array([[1, -1], [-1, 1]])
        adjugate = np.ones_like(matrices) if size == 1 else signs * matrices[..., ::-1, ::-1].swapaxes(-1, -2)
    else:
        entries = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()
        one, other = entries[[1, 2, 0]], entries[[2, 0, 1]]
        cofactors = one[:, [1, 2, 0]] * other[:, [2, 0, 1]] - one[:, [2, 0, 1]] * other[:, [1, 2, 0]]
        adjugate = np.moveaxis(cofactors, (0, 1), (-1, -2))
    determinants = sum(matrices[..., 0, k] * adjugate[..., k, 0] for k in range(size))
    with np.errstate(all="ignore"):
        return adjugate / np.asarray(determinants)[..., None, None], np.asarray(determinants)
