"""Lagrange elements of any degree. scikit-fem's own stop at degree 4 on triangles, and at 2 elsewhere."""

from functools import cache
from itertools import product
from typing import Any, Protocol

import numpy as np
import skfem
from skfem.element import DiscreteField, ElementH1

from femctrl.backends.line.elements.element import lobatto
from femctrl.base.types import Array

_COMPLEX_STEP = 1e-30
#: What each corner of an edge or a face weighs, by the rank of its vertex. Any unrelated numbers would do.
_BY_RANK = np.sqrt([1.0, 7.0, 31.0, 127.0])
_LinearElement = Any  # the class of one of scikit-fem's elements of degree 1


class ShapeFunctions(Protocol):
    """Functions on a reference cell, each of which is 1 at one of the ``nodes`` (rows) and 0 at the others."""

    nodes: Array

    def values(self, points: Array) -> Array: ...

    def gradients(self, points: Array) -> Array: ...

    def __hash__(self) -> int: ...


class Polynomials:
    """The Lagrange polynomials on these ``nodes`` (rows), for many points at once."""

    def __init__(self, nodes: Array, degree: int, is_simplex: bool) -> None:
        self.nodes = nodes
        self._degree = degree
        self._is_simplex = is_simplex
        exponents = np.array(list(product(range(degree + 1), repeat=nodes.shape[1])))
        if is_simplex:
            exponents = exponents[exponents.sum(axis=1) <= degree]
            exponents = np.column_stack([exponents, degree - exponents.sum(axis=1)])
        self._exponents = exponents
        self._coefficients = np.linalg.inv(self._modes(nodes))
        steps = 1j * _COMPLEX_STEP * np.eye(nodes.shape[1])[:, None]
        #: For each axis, the polynomials' slopes (columns) at the nodes (rows)
        self.slopes = self._modes(nodes + steps).imag / _COMPLEX_STEP @ self._coefficients

    def _modes(self, points: Array) -> Array:
        """Products of powers of a simplex's barycentric coordinates, and otherwise of Chebyshev polynomials."""
        if self._is_simplex:
            bases = np.concatenate([points, 1 - points.sum(axis=-1, keepdims=True)], axis=-1)
        else:
            bases = 2 * points - 1
        table = np.ones((self._degree + 1, *bases.shape), bases.dtype)
        table[1] = bases
        for k in range(2, self._degree + 1):
            table[k] = bases * table[k - 1] if self._is_simplex else 2 * bases * table[k - 1] - table[k - 2]
        modes = table[self._exponents[:, 0], ..., 0]
        for axis in range(1, bases.shape[-1]):
            modes *= table[self._exponents[:, axis], ..., axis]
        return modes.transpose(*range(1, modes.ndim), 0)

    def values(self, points: Array) -> Array:
        """The points' last axis has their coordinates, and the result's has the polynomials."""
        modes = self._modes(np.asarray(points, float))
        return (modes.reshape(-1, len(self.nodes)) @ self._coefficients).reshape(modes.shape)

    def gradients(self, points: Array) -> Array:
        """The same, with a first axis for the direction."""
        values = self.values(points)
        return (values.reshape(-1, len(self.nodes)) @ self.slopes).reshape(-1, *values.shape)


def spread(lattice: Array, degree: int, is_simplex: bool) -> Array:
    """Return the nodes that take the place of equally spaced ones (rows). Along each edge they are Lobatto's."""
    steps = np.rint(degree * lattice).astype(int)
    if not is_simplex:
        return lobatto(degree)[steps]
    return np.array([_barycentric((degree - sum(each), *each))[1:] for each in steps.tolist()])


@cache
def _barycentric(index: tuple[int, ...]) -> Array:
    """By the recursion of Isaac, *Recursive, parameter-free, explicitly defined interpolation nodes for simplices*."""
    degree = sum(index)
    if len(index) == 1 or not degree:
        return np.full(len(index), 1 / len(index))
    weights = lobatto(degree)[degree - np.array(index)]
    on_facets = [np.insert(_barycentric(index[:k] + index[k + 1 :]), k, 0) for k in range(len(index))]
    return weights @ on_facets / weights.sum()


class ElementLagrange(ElementH1):
    """It has the cells of the element ``linear``. A simplex needs its vertices in order, as scikit-fem's own do.

    Two quadrilaterals or hexahedra may see their shared nodes in different orders. So their ``doflocs`` are NaN on
    edges and faces, and ``slots`` says which degree of freedom each node is.
    """

    nodal_dofs = 1

    def __init__(self, linear: _LinearElement, degree: int) -> None:
        self._arguments = linear, degree
        self.refdom = linear.refdom
        dimension = self.refdom.dim()
        self._is_simplex = self.refdom.nnodes == dimension + 1
        self.maxdeg = degree * (1 if self._is_simplex else dimension)
        self.lattice, self._parts = _lattice(linear, degree)
        self.polynomials = _polynomials(linear, degree)
        counts = {len(corners): nodes.stop - nodes.start for corners, nodes in self._parts}
        self.edge_dofs = counts[2] if dimension == 3 else 0
        self.facet_dofs = counts[len(self.refdom.facets[0])]
        self.interior_dofs = counts[self.refdom.nnodes]
        self.dofnames = ["u"] * (1 + self.edge_dofs + self.facet_dofs + self.interior_dofs)
        self.doflocs = self.polynomials.nodes.copy()
        if not self._is_simplex:
            self.doflocs[self.refdom.nnodes : len(self.lattice) - self.interior_dofs] = np.nan

    def __reduce__(self) -> tuple[object, ...]:
        return ElementLagrange, self._arguments

    def slots(self, vertices: Array) -> Array:
        """Return the local degree of freedom of each node, for cells with these vertices (rows)."""
        slots = np.tile(np.arange(len(self.lattice)), (len(vertices), 1))
        weights = _polynomials(self._arguments[0], 1).values(self.lattice)
        for corners, nodes in self._parts[self.refdom.nnodes : -1] if not self._is_simplex else ():
            ranks = vertices[:, corners].argsort(axis=1).argsort(axis=1)
            heights = _BY_RANK[ranks] @ weights[nodes, corners].T
            slots[:, nodes] = nodes.start + heights.argsort(axis=1).argsort(axis=1)
        return slots

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        return self._functions(X, np.array([i]))

    def _functions(self, X: Array, nodes: Array) -> tuple[Array, Array]:
        """Return the values and gradients of one node's function, or of one for each cell."""
        values = self.polynomials.values(np.moveaxis(X, 0, -1))
        slopes = self.polynomials.slopes.transpose(2, 0, 1)[nodes]
        if len(nodes) == 1:
            return values[..., nodes[0]], np.moveaxis(values @ slopes[0].T, -1, 0)
        values = np.broadcast_to(values, (len(nodes), *values.shape[-2:]))
        return values[np.arange(len(nodes)), :, nodes], np.moveaxis(values @ slopes.transpose(0, 2, 1), -1, 0)

    def gbasis(self, mapping: "skfem.Mapping", X: Array, i: int, tind: Array | None = None) -> tuple[DiscreteField]:
        vertices = mapping.mesh.t.T[slice(None) if tind is None else tind]
        nodes = np.array([i]) if np.isfinite(self.doflocs[i, 0]) else (self.slots(vertices) == i).argmax(axis=1)
        values, slopes = self._functions(X, nodes)
        inverse = mapping.invDF(X, tind)
        slopes = np.broadcast_to(slopes if slopes.ndim == 3 else slopes[:, None], inverse.shape[1:])
        gradient = np.einsum("ijcq,icq->jcq", inverse, slopes)
        return (DiscreteField(np.broadcast_to(values, inverse.shape[2:]), gradient),)


@cache
def _polynomials(linear: _LinearElement, degree: int) -> Polynomials:
    is_simplex = linear.refdom.nnodes == linear.refdom.dim() + 1
    lattice = _lattice(linear, degree)[0]
    return Polynomials(spread(lattice, degree, is_simplex), degree, is_simplex)


@cache
def _lattice(linear: _LinearElement, degree: int) -> tuple[Array, list[tuple[list[int], slice]]]:
    """Return equally spaced nodes in scikit-fem's order, and the corners and nodes of each part of the cell."""
    cell = linear.refdom
    corners = np.asarray(cell.p.T, float)
    is_simplex = len(corners) == cell.dim() + 1
    steps = np.array(list(product(range(degree + 1), repeat=cell.dim())))[:, ::-1]
    points = (steps[steps.sum(axis=1) <= degree] if is_simplex else steps) / degree
    weights = Polynomials(corners, 1, is_simplex).values(points).round(12)
    parts = [[k] for k in range(len(corners))] + list(cell.edges if cell.dim() == 3 else ()) + list(cell.facets)
    order: list[int] = []
    found = []
    for own in (*parts, list(range(len(corners)))):
        inside = np.flatnonzero(((weights > 0) == np.isin(np.arange(len(corners)), own)).all(axis=1))
        inside = inside[np.lexsort(weights[inside][:, own].T)]
        found.append((list(own), slice(len(order), len(order) + len(inside))))
        order += inside.tolist()
    return points[order], found
