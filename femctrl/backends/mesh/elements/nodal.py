"""Any of a user's scalar elements as one whose coefficients are values at nodes, as those of a Lagrange element are.

The two have the same functions. Bubbles and hierarchical functions differ only in their coefficients.
"""

from functools import cache

import numpy as np

from femctrl.backends.mesh.elements.shapes import Shape
from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.model.forms.elements import FieldElement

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
