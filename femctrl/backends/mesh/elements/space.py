"""Continuous Lagrange elements on a refined mesh, numbered as in scikit-fem."""

from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.assembly import Dofs

from femctrl.backends.mesh.elements.points import containing_cells, located
from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base.arrays import Array


class MeshSpace:
    """``connectivity`` has each cell's degrees of freedom, and ``length`` is the domain's longest side."""

    def __init__(self, tree: CellTree, degree: int) -> None:
        self.tree = tree
        self.degree = degree
        self.shape = tree.roots.shape
        self.dimension = self.shape.dimension
        self.polynomials = self.shape.polynomials(degree)
        self.length = tree.roots.length
        self.connectivity = np.ascontiguousarray(Dofs(tree.topology(), self.shape.element(degree)).element_dofs.T)
        self.elements, self.dofs = len(tree), int(self.connectivity.max()) + 1
        #: Quadrature points along each axis. In the plane they are exact for a quadratic convection.
        self.count = degree + (1 if self.shape.dimension == 3 else 2) + (degree > 4) * (degree - 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return MeshSpace, (self.tree, self.degree)

    @property
    def sizes(self) -> Array:
        return self.tree.sizes

    @property
    def is_affine(self) -> bool:
        return self.shape.is_simplex and self.tree.roots.order == 1

    def positions(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """Where points of the reference cell lie in each of these cells. They may differ from cell to cell."""
        return self.tree.positions(points, cells)

    def jacobians(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """∂xᵢ/∂ξⱼ there, along the last two axes."""
        gradients = self.shape.polynomials(self.tree.roots.order).gradients(points)
        return np.stack([each @ self.tree.nodes[cells] for each in gradients], axis=-1)

    @cached_property
    def points(self) -> Array:
        """The position of each degree of freedom, as rows."""
        points = np.empty((self.dofs, self.shape.dimension))
        points[self.connectivity] = self.positions(self.polynomials.nodes)
        return points

    @cached_property
    def mesh(self) -> skfem.Mesh:
        return self.tree.skfem_mesh

    @cached_property
    def basis(self) -> skfem.Basis:
        points, weights = self.shape.rule(self.count)
        return skfem.Basis(self.mesh, self.shape.element(self.degree), quadrature=(points.T, weights))

    @cached_property
    def vertices(self) -> Array:
        return np.unique(self.mesh.p[:, np.unique(self.mesh.t)].T, axis=0)

    def contains(self, points: Array) -> Array:
        return containing_cells(self.tree.bare_mesh, points, most_tried=50)[0] >= 0

    def on_cells(self, u: Array, points: Array) -> Array:
        """Return a function at these points of the reference cell, with a row for each cell."""
        return u[self.connectivity] @ self.polynomials.values(points).T

    def slopes(self, cells: Array, local: Array) -> Array:
        """Return the shape functions' slopes along each axis, at one point (a row) of each of these cells."""
        inverse = np.linalg.inv(self.jacobians(local[:, None], cells)[:, 0])
        return np.einsum("ipn,pij->jpn", self.polynomials.gradients(local), inverse)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point (a column), and its coordinates there (a row)."""
        cells, local = located(self.tree.bare_mesh, points)
        return cells, local.T

    def operator(self, cells: Array, tables: Array) -> sparse.csr_array:
        """The sparse matrix that applies each row of ``tables`` to its cell's values."""
        width = tables.shape[-1]
        rows = np.arange(len(cells) + 1) * width
        return sparse.csr_array((tables.ravel(), self.connectivity[cells].ravel(), rows), (len(cells), self.dofs))

    def interpolation_from(self, old: "MeshSpace") -> sparse.csr_array:
        """The matrix that interpolates a function on another refinement of the same roots."""
        cells, others = self.tree.overlaps(old.tree)
        corners = old.tree.cells.local[others]
        shape = self.shape
        affine = np.linalg.pinv(np.column_stack([np.ones(len(shape.corners)), shape.corners])) @ corners
        local = (self.tree.in_root(self.polynomials.nodes, cells) - affine[:, :1]) @ np.linalg.inv(affine[:, 1:])
        outside = shape.heights(local).max(axis=2).ravel()
        # Each degree of freedom takes the old cell in which it lies deepest.
        order = np.argsort(-outside)
        best = np.empty(self.dofs, int)
        best[self.connectivity[cells].ravel()[order]] = order
        tables = old.polynomials.values(local.reshape(-1, shape.dimension)[best])
        return old.operator(others[best // local.shape[1]], tables)


def lattice(shape: Shape, divisions: int) -> Array:
    """Equally spaced points of the reference cell, as rows."""
    steps = np.indices((divisions + 1,) * shape.dimension).reshape(shape.dimension, -1).T
    return (steps[steps.sum(axis=1) <= divisions] if shape.is_simplex else steps) / divisions
