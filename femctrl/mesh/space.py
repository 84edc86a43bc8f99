"""Continuous Lagrange elements on a refined mesh, numbered as in scikit-fem, and functions in that space."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.assembly import Dofs

from femctrl.base.arrays import Array
from femctrl.mesh.shapes import Shape
from femctrl.mesh.tree import CellTree
from femctrl.plugin.points import located


class MeshSpace:
    """``connectivity`` has each cell's degrees of freedom, and ``length`` is the domain's longest side."""

    def __init__(self, tree: CellTree, degree: int) -> None:
        self.tree, self.degree, self.shape = tree, degree, tree.roots.shape
        self.polynomials, self.length = self.shape.polynomials(degree), tree.roots.length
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
        return self.shape.polynomials(self.tree.roots.order).values(points) @ self.tree.nodes[cells]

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
    def mesh(self) -> Any:
        return self.tree.skfem_mesh()

    @cached_property
    def basis(self) -> Any:
        points, weights = self.shape.rule(self.count)
        return skfem.Basis(self.mesh, self.shape.element(self.degree), quadrature=(points.T, weights))

    @property
    def skfem_order(self) -> slice:
        return slice(None)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point (a column), and its coordinates there (a row)."""
        cells, local = located(self.mesh, self.mesh.mapping(), points)
        return cells, local.T

    def operator(self, cells: Array, tables: Array) -> Any:
        """The sparse matrix that applies each row of ``tables`` to its cell's values."""
        width = tables.shape[-1]
        rows = np.arange(len(cells) + 1) * width
        return sparse.csr_array((tables.ravel(), self.connectivity[cells].ravel(), rows), (len(cells), self.dofs))

    def interpolation_from(self, old: "MeshSpace") -> Any:
        """The matrix that interpolates a function on another refinement of the same roots."""
        cells, others = self.tree.overlaps(old.tree)
        corners, shape = old.tree.cells.local[others], self.shape
        affine = np.linalg.pinv(np.column_stack([np.ones(len(shape.corners)), shape.corners])) @ corners
        local = (self.tree.in_root(self.polynomials.nodes, cells) - affine[:, :1]) @ np.linalg.inv(affine[:, 1:])
        outside = shape.heights(local).max(axis=2).ravel()
        # Each degree of freedom takes the old cell in which it lies deepest.
        order, best = np.argsort(-outside), np.empty(self.dofs, int)
        best[self.connectivity[cells].ravel()[order]] = order
        tables = old.polynomials.values(local.reshape(-1, shape.dimension)[best])
        return old.operator(others[best // local.shape[1]], tables)


@dataclass(frozen=True, eq=False)
class MeshField:
    """``u`` holds the nodal values."""

    space: MeshSpace
    u: Array

    def __call__(self, x: Any) -> Array:
        """At points whose coordinates run along the first axis, as in scikit-fem."""
        x, dimension = np.asarray(x, dtype=float), self.space.shape.dimension
        x = x[None] if dimension == 1 else x
        if x.shape[:1] != (dimension,):
            raise ValueError(
                f"x must have {dimension} coordinates along its first axis, as [x, y] has, not the shape {x.shape}"
            )
        cells, local = self.space.locate(x.reshape(dimension, -1))
        return (self.space.operator(cells, self.space.polynomials.values(local)) @ self.u).reshape(x.shape[1:])[()]

    def of_coordinates(self, *x: Array) -> Array:
        """The same, with an argument for each axis."""
        return self(np.array(np.broadcast_arrays(*x)) if len(x) > 1 else x[0])

    def on(self, space: MeshSpace) -> "MeshField":
        """Interpolated to another refinement of the same roots, or to another degree."""
        return MeshField(space, space.interpolation_from(self.space) @ self.u)

    def on_cells(self, points: Array) -> Array:
        """At these points of the reference cell, with a row for each cell."""
        return self.u[self.space.connectivity] @ self.space.polynomials.values(points).T

    def absolute_integral(self) -> float:
        """∫|u|, roughly."""
        volumes = abs(np.linalg.det(self.space.jacobians(self.space.shape.corners[:1])))[:, 0]
        return float(volumes @ abs(self.u[self.space.connectivity]).mean(axis=1) * self.space.shape.rule(1)[1].sum())

    def distances(self, other: Callable[[Array], Array]) -> dict[str, float]:
        """In the L² and the maximum norm, from a function of points whose coordinates run along the first axis."""
        points, weights = self.space.shape.rule(self.space.degree + 3)
        difference = self.on_cells(points) - other(np.moveaxis(self.space.positions(points), -1, 0))
        volumes = abs(np.linalg.det(self.space.jacobians(points)))
        return {"l2": float(np.sqrt((volumes * difference**2 @ weights).sum())), "max": float(abs(difference).max())}

    def peak(self) -> tuple[float, tuple[float, ...]]:
        """max |u| and where it is, by a fine sampling of the cells around the largest nodal value."""
        space = self.space
        cells = np.flatnonzero((space.connectivity == abs(self.u).argmax()).any(axis=1))
        points, table = _samples(space.shape, space.degree)
        values = abs(self.u[space.connectivity[cells]] @ table)
        cell, k = np.unravel_index(values.argmax(), values.shape)
        return float(values[cell, k]), tuple(space.positions(points[k : k + 1], cells[[cell]]).ravel().tolist())


@cache
def _samples(shape: Shape, degree: int) -> tuple[Array, Array]:
    points = lattice(shape, 12 * degree // (1, 1, 3)[shape.dimension - 1])
    points = np.vstack([shape.polynomials(degree).nodes, points])
    return points, shape.polynomials(degree).values(points).T


def lattice(shape: Shape, divisions: int) -> Array:
    """Equally spaced points of the reference cell, as rows."""
    steps = np.indices((divisions + 1,) * shape.dimension).reshape(shape.dimension, -1).T
    return (steps[steps.sum(axis=1) <= divisions] if shape.is_simplex else steps) / divisions
