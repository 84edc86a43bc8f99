"""The kinds of cell, with their Lagrange elements and quadrature rules on the reference cell."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import skfem
from numpy.polynomial import legendre
from skfem.element import ElementH1
from skfem.refdom import RefTet

from femctrl.backends.line.elements.element import ElementLineLobatto
from femctrl.base.arrays import Array


class Polynomials:
    """The Lagrange polynomials on these ``nodes`` (rows), for many points at once."""

    def __init__(self, nodes: Array, degree: int, is_simplex: bool) -> None:
        self.nodes = nodes
        self._degree = degree
        exponents = product(range(degree + 1), repeat=nodes.shape[1])
        self._exponents = np.array([each for each in exponents if not is_simplex or sum(each) <= degree])
        self._coefficients = np.linalg.inv(self._modes(nodes))

    def _modes(self, points: Array, along: int | None = None) -> Array:
        """Products of Legendre polynomials, or their derivatives ``along`` an axis."""
        modes = np.ones(())
        for axis, exponents in enumerate(self._exponents.T):
            table = legendre.legvander(2 * points[..., axis] - 1, self._degree)
            if axis == along:
                table = 2 * table[..., :-1] @ legendre.legder(np.eye(self._degree + 1))
            modes = modes * table[..., exponents]
        return modes

    def values(self, points: Array) -> Array:
        """The points' last axis has their coordinates, and the result's has the polynomials."""
        return self._modes(points) @ self._coefficients

    def gradients(self, points: Array) -> Array:
        """The same, with a first axis for the direction."""
        return np.array([self._modes(points, axis) @ self._coefficients for axis in range(points.shape[-1])])


class ElementTetP3(ElementH1):
    """The cubic element that scikit-fem lacks. Like its own on triangles, it needs each cell's vertices in order."""

    nodal_dofs = 1
    edge_dofs = 2
    facet_dofs = 1
    maxdeg = 3
    dofnames = ("u",) * 4
    refdom = RefTet
    doflocs = np.array(
        [
            *RefTet.p.T,
            *(RefTet.p[:, edge] @ weights / 3 for edge in RefTet.edges for weights in ([2, 1], [1, 2])),
            *(RefTet.p[:, facet].mean(axis=1) for facet in RefTet.facets),
        ]
    )

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        points = np.moveaxis(X, 0, -1)
        polynomials = TETRAHEDRON.polynomials(3)
        return polynomials.values(points)[..., i], polynomials.gradients(points)[..., i]


@dataclass(frozen=True, eq=False)
class Shape:
    """``meshes`` are scikit-fem's classes for straight and curved cells, and ``elements`` those of each degree."""

    name: str
    meshes: tuple[Any, ...]
    elements: tuple[Any, ...]
    default_degree: int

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

    def element(self, degree: int) -> Any:
        return self.elements[degree - 1]()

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
def _polynomials(shape: Shape, degree: int) -> Polynomials:
    return Polynomials(np.asarray(shape.element(degree).doflocs, float), degree, shape.is_simplex)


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
    nodes = np.concatenate([[-1], legendre.deriv().roots(), [1]])
    shares = 1 / (count * (count - 1) * legendre(nodes) ** 2)
    index = np.indices((count,) * dimension).reshape(dimension, -1).T
    points = (1 + (1 - 1e-9) * nodes[index]) / 2
    weights = shares[index].prod(axis=1)
    for axis in range(1, dimension if is_simplex else 0):
        left = 1 - points[:, :axis].sum(axis=1)
        points[:, axis] *= left
        weights = weights * left
    return points, weights


def _line_element(degree: int) -> Any:
    return lambda: ElementLineLobatto(degree)


LINE = Shape("lines", (skfem.MeshLine1,), tuple(map(_line_element, range(1, 9))), 6)
TRIANGLE = Shape(
    "triangles",
    (skfem.MeshTri1, skfem.MeshTri2),
    (skfem.ElementTriP1, skfem.ElementTriP2, skfem.ElementTriP3, skfem.ElementTriP4),
    4,
)
QUADRILATERAL = Shape("quadrilaterals", (skfem.MeshQuad1, skfem.MeshQuad2), (skfem.ElementQuad1, skfem.ElementQuad2), 2)
TETRAHEDRON = Shape(
    "tetrahedra", (skfem.MeshTet1, skfem.MeshTet2), (skfem.ElementTetP1, skfem.ElementTetP2, ElementTetP3), 3
)
HEXAHEDRON = Shape("hexahedra", (skfem.MeshHex1, skfem.MeshHex2), (skfem.ElementHex1, skfem.ElementHex2), 2)
SHAPES = (LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)


def shape_named(name: str) -> Shape:
    return {shape.name: shape for shape in SHAPES}[name]
