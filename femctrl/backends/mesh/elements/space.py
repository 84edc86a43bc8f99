"""Scalar functions on a refined mesh, by their nodal values. A user's element gets nodes too, if it has none."""

from functools import cache, cached_property

import numpy as np
import skfem
from scipy import sparse
from skfem.assembly import Dofs

from femctrl.backends.mesh.elements.lagrange import ElementLagrange, ShapeFunctions
from femctrl.backends.mesh.elements.points import containing_cells, located
from femctrl.backends.mesh.elements.shapes import Shape, inverted
from femctrl.backends.mesh.elements.tree import CellTree
from femctrl.base import checks
from femctrl.base.types import Array
from femctrl.model.forms.declared import FieldElement

_ROUNDING = 1e-9


class NodalPolynomials:
    """Those of an ``element`` on a reference cell. They lie among the Lagrange polynomials of some ``degree``.

    ``is_lagrange`` says that they are all of those, and continuous. ``coefficients`` has the element's own
    coefficients (rows) of each Lagrange polynomial that it holds (columns).
    """

    def __init__(self, shape: Shape, element: FieldElement) -> None:
        self.element = own = element.in_skfem()
        if own.refdom is not shape.meshes[0].elem.refdom:
            raise ValueError(f"plant.element: {element.name} does not fit the mesh, which has {shape.name}")
        self._unbroken = element._replace(is_broken=False)
        self.degree = self._least_degree(shape, element.name)
        self._span = span = shape.polynomials(self.degree)
        in_span = self._functions(span.nodes)
        self.coefficients = np.linalg.pinv(in_span)
        is_complete = in_span.shape[1] == len(span.nodes)
        self.is_lagrange = is_complete and element.is_continuous
        self.nodes = (
            span.nodes if is_complete else np.where(np.isnan(own.doflocs), shape.corners.mean(axis=0), own.doflocs)
        )
        #: The values of the nodal functions (columns) at the Lagrange nodes
        self.lifting = in_span @ np.linalg.inv(self._functions(self.nodes))

    def _functions(self, points: Array) -> Array:
        """Return the element's own functions (columns) at some points (rows)."""
        element = self._unbroken.in_skfem()  # anew, since some keep their values at the last points
        count = len(element.doflocs)
        return np.array([element.lbasis(points.T, k)[0] + 0 * points[:, 0] for k in range(count)]).T

    def _least_degree(self, shape: Shape, name: str) -> int:
        points = np.random.default_rng(0).dirichlet(np.ones(len(shape.corners)), 20) @ shape.corners
        for degree in range(1, checks.MAX_DEGREE + 1):
            span = shape.polynomials(degree)
            if abs(span.values(points) @ self._functions(span.nodes) - self._functions(points)).max() < _ROUNDING:
                return degree
        raise ValueError(f"plant.element: {name} is not supported, since it is no polynomial of modest degree")

    def values(self, points: Array) -> Array:
        return self._span.values(points) @ self.lifting

    def gradients(self, points: Array) -> Array:
        return self._span.gradients(points) @ self.lifting


@cache
def nodal_polynomials(shape: Shape, element: FieldElement) -> NodalPolynomials:
    """Return those of an element, or of each component of a vector."""
    return nodal_polynomials(shape, element.scalar) if element.components else NodalPolynomials(shape, element)


class MeshSpace:
    """Continuous Lagrange elements, or those of ``other``, whose polynomials have this degree at most.

    ``connectivity`` has each cell's degrees of freedom, and ``length`` is the domain's longest side.
    """

    def __init__(self, tree: CellTree, degree: int, other: FieldElement | None = None, count: int = 0) -> None:
        self.tree = tree
        self.degree = degree
        self.shape = tree.roots.shape
        self.dimension = self.shape.dimension
        self.other = other
        nodal = nodal_polynomials(self.shape, other) if other else None
        self.polynomials: ShapeFunctions = nodal or self.shape.polynomials(degree)
        self.length = tree.roots.length
        self.element = nodal.element if nodal else self.shape.element(degree)
        numbers = Dofs(tree.topology, self.element).element_dofs.T
        if isinstance(self.element, ElementLagrange):
            numbers = np.take_along_axis(numbers, self.element.slots(tree.cells.corners), axis=1)
        self.connectivity = np.ascontiguousarray(numbers, np.intp)
        self._located: tuple[Array, Array, Array] | None = None
        self._siblings: dict[tuple[int, FieldElement | None], MeshSpace] = {}
        self.elements, self.dofs = len(tree), int(self.connectivity.max()) + 1
        #: Quadrature points along each axis. In the plane they are exact for a quadratic convection.
        self.count = count or (2 * degree + 1, max(degree + 2, (3 * degree + 1) // 2), degree + 1)[self.dimension - 1]

    def __reduce__(self) -> tuple[object, ...]:
        return MeshSpace, (self.tree, self.degree, self.other, self.count)

    def of(self, element: FieldElement | None) -> "MeshSpace":
        """Return the space of an element's components on the same cells; for None, this one."""
        if element is None:
            return self
        nodal = nodal_polynomials(self.shape, element)
        key = nodal.degree, None if nodal.is_lagrange else element.scalar
        if key == (self.degree, self.other):
            return self
        if key not in self._siblings:
            self._siblings[key] = MeshSpace(self.tree, *key)
        return self._siblings[key]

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
        basis = skfem.Basis(self.mesh, self.element, quadrature=(points.T, weights))
        basis.doflocs = self.points.T
        return basis

    def basis_of(self, element: FieldElement) -> skfem.Basis:
        """Return scikit-fem's basis of a user's element whose components lie in this space."""
        points, weights = self.shape.rule(self.count)
        return skfem.Basis(self.mesh, element.in_skfem(), quadrature=(points.T, weights))

    @cached_property
    def vertices(self) -> Array:
        return np.unique(self.mesh.p[:, np.unique(self.mesh.t)].T, axis=0)

    def contains(self, points: Array) -> Array:
        return containing_cells(self.tree.bare_mesh, points, most_tried=50)[0] >= 0

    def on_cells(self, u: Array, points: Array, cells: Array | slice = slice(None)) -> Array:
        """Return a function at these points of the reference cell, with a row for each cell."""
        return u[self.connectivity[cells]] @ self.polynomials.values(points).T

    def slopes(self, cells: Array, local: Array) -> Array:
        """Return the shape functions' slopes along each axis, at one point (a row) of each of these cells."""
        inverse = inverted(self.jacobians(local[:, None], cells)[:, 0])[0]
        return (inverse.transpose(0, 2, 1) @ self.polynomials.gradients(local).transpose(1, 0, 2)).transpose(1, 0, 2)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point (a column), and its coordinates there (a row)."""
        if self._located is None or not np.array_equal(points, self._located[0]):  # many fields are read at the same
            self._located = points.copy(), *located(self.tree.bare_mesh, points)
        return self._located[1], self._located[2].T

    def operator(self, cells: Array, tables: Array) -> sparse.csr_array:
        """The sparse matrix that applies each row of ``tables`` to its cell's values."""
        width = tables.shape[-1]
        rows = np.arange(len(cells) + 1) * width
        return sparse.csr_array((tables.ravel(), self.connectivity[cells].ravel(), rows), (len(cells), self.dofs))

    def from_vertices(self) -> sparse.csr_array:
        """The matrix that interpolates a function of degree 1 on the same cells."""
        weights = self.shape.polynomials(1).values(self.polynomials.nodes).round(12)
        places = np.empty(self.dofs, int)
        places[self.connectivity.ravel()] = np.arange(self.connectivity.size)
        cells, nodes = np.divmod(places, len(weights))
        corners = self.tree.cells.corners[cells]
        matrix = sparse.csr_array(
            (weights[nodes].ravel(), corners.ravel(), np.arange(0, corners.size + 1, corners.shape[1]))
        )
        matrix.eliminate_zeros()
        return matrix

    def interpolation_from(self, old: "MeshSpace") -> sparse.csr_array:
        """The matrix that interpolates a function on another refinement of the same roots."""
        cells, others = self.tree.overlaps(old.tree)
        corners = old.tree.cells.local[others]
        shape = self.shape
        affine = np.linalg.pinv(np.column_stack([np.ones(len(shape.corners)), shape.corners])) @ corners
        local = (self.tree.in_root(self.polynomials.nodes, cells) - affine[:, :1]) @ inverted(affine[:, 1:])[0]
        # Each degree of freedom takes the old cell in which it lies deepest.
        is_nested = len(cells) == self.elements
        order = np.arange(local[..., 0].size) if is_nested else np.argsort(-shape.heights(local).max(axis=2).ravel())
        best = np.empty(self.dofs, int)
        best[self.connectivity[cells].ravel()[order]] = order
        tables = old.polynomials.values(local.reshape(-1, shape.dimension)[best])
        return old.operator(others[best // local.shape[1]], tables)


def lattice(shape: Shape, divisions: int) -> Array:
    """Equally spaced points of the reference cell, as rows."""
    steps = np.indices((divisions + 1,) * shape.dimension).reshape(shape.dimension, -1).T
    return (steps[steps.sum(axis=1) <= divisions] if shape.is_simplex else steps) / divisions
