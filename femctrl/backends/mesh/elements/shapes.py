"""The shapes of cells: their quadrature rules, and the order in which meshio and VTK list their nodes."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np
import skfem

from femctrl.backends.line.elements.element import ElementLineLobatto, lobatto
from femctrl.backends.mesh.elements.lagrange import ElementLagrange, Polynomials
from femctrl.base.types import SAME, Array

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@dataclass(frozen=True, eq=False)
class Shape:
    """``meshes`` are scikit-fem's classes for straight and curved cells, and ``elements`` its own by degree."""

    name: str
    meshes: tuple[type[skfem.Mesh], ...]
    elements: tuple[type[skfem.Element], ...]
    usual_degree: int

    def __reduce__(self) -> tuple[object, ...]:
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

    def lie_in_facets(self, points: Array) -> Array:
        """Return, for each facet (rows), whether each of these points of the reference cell lies in it."""
        return abs(self.heights(points).T) < SAME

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
    points = (1 + (1 - SAME) * nodes[index]) / 2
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


#: For each shape, meshio's corners, and those between which each of its further nodes of degree 2 lies.
_NODES: dict[Shape, tuple[list[Any], str]] = {
    TRIANGLE: ([(0, 0), (1, 0), (0, 1)], "01 12 20"),
    QUADRILATERAL: (_SQUARE, "01 12 23 30 02"),
    TETRAHEDRON: ([(0, 0, 0), *np.eye(3)], "01 12 20 03 13 23"),
    HEXAHEDRON: (
        [(x, y, z) for z in (0, 1) for x, y in _SQUARE],
        "01 12 23 30 45 56 67 74 04 15 26 37 07 16 05 27 02 46 06",
    ),
}

#: The shape and the order of each of meshio's cells.
MESHIO_KINDS = {
    "triangle": (TRIANGLE, 1),
    "triangle6": (TRIANGLE, 2),
    "quad": (QUADRILATERAL, 1),
    "quad9": (QUADRILATERAL, 2),
    "tetra": (TETRAHEDRON, 1),
    "tetra10": (TETRAHEDRON, 2),
    "hexahedron": (HEXAHEDRON, 1),
    "hexahedron27": (HEXAHEDRON, 2),
}


def meshio_nodes(shape: Shape, order: int) -> Array:
    """The reference coordinates of a cell's nodes, in meshio's order."""
    corners = np.array(_NODES[shape][0], float)
    between = _NODES[shape][1].split() * (order == 2)
    return np.array([*corners, *(corners[list(map(int, pair))].mean(axis=0) for pair in between)])


def nearest(points: Array, nodes: Array) -> Array:
    """For each point, the number of the node that is nearest. Both are rows."""
    return abs(points[:, None] - nodes).sum(axis=2).argmin(axis=1)


def mirrored(nodes: Array) -> Array:
    """The order of a reference cell's nodes that exchanges its first two axes."""
    return nearest(nodes[:, [1, 0, *range(2, nodes.shape[1])]], nodes)


LAGRANGE_KINDS = {
    LINE: "VTK_LAGRANGE_CURVE",
    TRIANGLE: "VTK_LAGRANGE_TRIANGLE",
    QUADRILATERAL: "VTK_LAGRANGE_QUADRILATERAL",
    TETRAHEDRON: "VTK_LAGRANGE_TETRAHEDRON",
    HEXAHEDRON: "VTK_LAGRANGE_HEXAHEDRON",
}
#: The edges and the faces of VTK's Lagrange cells. A square face is given by a corner and its two neighbours.
_VTK_PARTS = {
    LINE: ("01", ""),
    TRIANGLE: ("01 12 20", "012"),
    TETRAHEDRON: ("01 12 20 03 13 23", "013 231 032 021"),
    QUADRILATERAL: ("01 12 32 03", "013"),
    HEXAHEDRON: ("01 12 32 03 45 56 76 47 04 15 37 26", "034 125 014 327 013 457"),
}


def vtk_nodes(shape: Shape, degree: int) -> Array:
    """The reference coordinates of the nodes of VTK's Lagrange cell, in the order of meshio's files."""
    corners = shape.corners if shape is LINE else meshio_nodes(shape, 1)
    return np.array(_lagrange_nodes(shape, corners, degree))


def _lagrange_nodes(shape: Shape, corners: Array, degree: int) -> list[Array]:
    """The corners come first, then the nodes inside each edge, inside each face, and inside a solid."""
    if degree <= 0:
        return [corners[0]] * (degree == 0)
    edges, faces = ([corners[list(map(int, part))] for part in parts.split()] for parts in _VTK_PARTS[shape])
    nodes = [*corners, *(start + (end - start) * k / degree for start, end in edges for k in range(1, degree))]
    solids = [corners if shape.is_simplex else corners[[0, 1, 3, 4]]] if shape.dimension == 3 else []
    for part in (*faces, *solids):
        if shape.is_simplex:  # a smaller simplex lies inside it
            inner = part + (part.sum(axis=0) - len(part) * part) / degree
            nodes += _lagrange_nodes(TRIANGLE if len(part) == 3 else TETRAHEDRON, inner, degree - len(part))
        else:
            steps = 1 + np.indices((degree - 1,) * (len(part) - 1)).reshape(len(part) - 1, -1)[::-1].T
            nodes += list(part[0] + steps @ (part[1:] - part[0]) / degree)
    return nodes
