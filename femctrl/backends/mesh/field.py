"""A function on a mesh, and what can be read off it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import skfem
from numpy.typing import ArrayLike

from femctrl.backends.mesh.elements.lagrange import ShapeFunctions
from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.backends.mesh.elements.space import MeshSpace, lattice, nodal_polynomials
from femctrl.backends.mesh.pictures import sketch, vtk_cells
from femctrl.base.types import Array
from femctrl.model.forms.declared import FieldElement
from femctrl.system.field import Differentiable, Place, Samples, Sketch, VtkCells, place_of

_MOST_AROUND = 64  # cells that share a node
_ROUNDING = 1e-9  # of a shape function on the facet where it vanishes


@dataclass(frozen=True, eq=False)
class MeshField:
    """``u`` holds the nodal values; of a vector, those of one component after the other.

    ``element`` is the user's, if it has one. A vector's values at points have a first axis for its components.
    """

    space: MeshSpace
    u: Array
    element: FieldElement | None = None
    #: Where it lives, if not everywhere. Its nodes elsewhere copy the nearest one inside, and users get NaN there
    subdomain: str | None = None

    @property
    def is_vector(self) -> bool:
        return bool(self.element and self.element.components)

    def components(self) -> list["MeshField"]:
        return (
            [MeshField(self.space, u, None, self.subdomain) for u in self.u.reshape(-1, self.space.dofs)]
            if self.is_vector
            else [self]
        )

    @property
    def _columns(self) -> Array:
        """The nodal values, with a column for each component of a vector."""
        return self.u.reshape(-1, self.space.dofs).T if self.is_vector else self.u

    @property
    def _home(self) -> Array:
        """Whether it lives on each cell."""
        return self.space.tree.in_subdomain(self.subdomain)

    def __call__(self, x: ArrayLike) -> Array:
        """Return its values at points whose coordinates run along the first axis, as in scikit-fem."""
        points = as_points(x, self.space.dimension)
        values = self.at(points.reshape(len(points), -1))
        if self.subdomain:
            is_outside = np.ones(self.space.dofs)
            is_outside[self.space.connectivity[self._home]] = 0
            values[..., abs(MeshField(self.space, is_outside).at(points.reshape(len(points), -1))) > _ROUNDING] = np.nan
        return values.reshape(values.shape[:-1] + points.shape[1:])[()]

    def at(self, points: Array) -> Array:
        cells, local = self.space.locate(points)
        return (self.space.operator(cells, self.space.polynomials.values(local)) @ self._columns).T

    def gradient(self, points: Array) -> Array:
        cells, local = self.space.locate(points)
        return (self.space.slopes(cells, local) * self.u[self.space.connectivity[cells]]).sum(axis=2)

    def on(self, space: MeshSpace) -> "MeshField":
        """Return it interpolated to another refinement of the same roots, or to another degree."""
        own = space.of(self.element)
        return MeshField(
            own, (own.interpolation_from(self.space) @ self._columns).T.ravel(), self.element, self.subdomain
        )

    def samples(self, other: Differentiable | None = None) -> Samples:
        """They lie in its own cells, so of two fields this should be the one on the finer mesh."""
        space = self.space
        local, weights = space.shape.rule(space.degree + 3)
        jacobians = space.jacobians(local)
        in_reference = self.u[space.connectivity] @ space.polynomials.gradients(local).transpose(0, 2, 1)
        gradients = np.einsum("icq,cqij->jcq", in_reference, np.linalg.inv(jacobians))
        points = space.positions(local).reshape(-1, space.dimension).T
        volumes = abs(np.linalg.det(jacobians)) * weights * self._home[:, None]
        return Samples(points, volumes.ravel(), space.on_cells(self.u, local).ravel(), gradients.reshape(points.shape))

    def peak(self) -> tuple[float, Place]:
        """max |u| and where it is, by sampling the cells around the largest nodal value ever more closely."""
        if self.is_vector:
            return max(each.peak() for each in self.components())
        space = self.space
        sizes = abs(self.u)[space.connectivity]
        sizes[~self._home] = -1
        cells = np.flatnonzero(~(sizes.ravel() < sizes.max()))[:_MOST_AROUND] // sizes.shape[1]
        points, table, around = _samples(space.shape, space.degree, space.polynomials)
        local = self.u[space.connectivity[cells]]
        cell, k = np.unravel_index(abs(local @ table).argmax(), (len(cells), len(points)))
        near = (points[k] + around).clip(0, 1)
        near /= np.maximum(near.sum(axis=1, keepdims=True), 1) if space.shape.is_simplex else 1
        values = abs(space.polynomials.values(near) @ local[cell])
        place = space.positions(near[values.argmax()][None], cells[[cell]])
        return float(values.max()), place_of(place.ravel())

    def in_skfem(self) -> tuple[skfem.Basis, Array]:
        if self.element is None:
            return self.space.basis, self.u.copy()
        space = self.space
        basis = space.basis_of(self.element)
        nodes = space.shape.polynomials(space.degree).nodes
        to_coefficients = nodal_polynomials(space.shape, self.element).coefficients.T
        local = [space.on_cells(each.u, nodes) @ to_coefficients for each in self.components()]
        coefficients = np.empty(basis.N)
        coefficients[basis.element_dofs.T] = np.stack(local, axis=-1).reshape(space.elements, -1)
        return basis, coefficients

    def vtk_cells(self, fields: Mapping[str, "MeshField"]) -> VtkCells:
        return vtk_cells({name: (field.space, field._columns, field._home) for name, field in fields.items()})

    def sketch(self) -> Sketch:
        return sketch(self.space, self._columns, self._home)


def as_points(x: ArrayLike, dimension: int) -> Array:
    """Return points as a user gives them, with their coordinates along the first axis."""
    points = np.asarray(x, dtype=float)
    if dimension == 1:
        return points[None]
    if points.shape[:1] != (dimension,):
        raise ValueError(
            f"x must have {dimension} coordinates along its first axis, as [x, y] has, not the shape {points.shape}"
        )
    return points


@cache
def _samples(shape: Shape, degree: int, polynomials: ShapeFunctions) -> tuple[Array, Array, Array]:
    """Return points all over the cell, the shape functions there, and the offsets of closer ones around any."""
    divisions = (12, 4, 2)[shape.dimension - 1] * degree
    points = np.vstack([shape.polynomials(degree).nodes, lattice(shape, divisions)])
    steps = np.linspace(-0.6, 0.6, 7 if shape.dimension == 3 else 13) / divisions
    around = steps[np.indices((len(steps),) * shape.dimension).reshape(shape.dimension, -1).T]
    return points, polynomials.values(points).T, around
