"""The Lagrange element on Gauss-Lobatto nodes, and its tables on the reference interval [0, 1].

scikit-fem's ``ElementLinePp`` is not nodal, and caches its values by the number of points
alone, so that a second use at other points is silently wrong.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from skfem.element import ElementH1
from skfem.quadrature import get_quadrature_line
from skfem.refdom import RefLine

from femctrl.base.kernels import kernel
from femctrl.base.types import Array

MARGIN = 1e-6  # of an element, by which rounding may put a point outside the domain


@cache
def lobatto(degree: int) -> Array:
    inner = np.sort(legendre.Legendre.basis(degree).deriv().roots().real)
    return (1 + np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])) / 2


@cache
def to_legendre(degree: int) -> Array:
    """Nodal values @ this = Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * lobatto(degree) - 1, degree)).T.copy()


@cache
def barycentric(degree: int) -> Array:
    """The nodes, and below them their weights in Lagrange's formula."""
    nodes = lobatto(degree)
    return np.array([nodes, 1 / (nodes[:, None] - nodes + np.eye(degree + 1)).prod(axis=1)])


@kernel
def lagrange(formula: Array, xi: Array) -> Array:
    """The shape functions (columns) at a row of points, from ``barycentric``'s table."""
    offsets = xi[:, None] - formula[0]
    terms = formula[1] / np.where(offsets == 0, 1e-100, offsets)  # at a node, the sum has one term
    return terms / terms.dot(np.ones(formula.shape[1]))[:, None]


def shapes(degree: int, xi: Array) -> Array:
    """The shape functions at ``xi``, along a new last axis."""
    return lagrange(barycentric(degree), xi.flatten()).reshape(*xi.shape, degree + 1)


@cache
def differentiation(degree: int) -> Array:
    """Nodal values @ this = the derivative at the nodes."""
    nodes, weights = barycentric(degree)
    matrix = weights[:, None] / weights / (nodes - nodes[:, None] + np.eye(degree + 1))
    return np.ascontiguousarray(matrix - np.diag(matrix.sum(axis=0)))


@cache
def gauss(count: int) -> tuple[Array, Array]:
    points, weights = get_quadrature_line(2 * count - 2)
    return points[0].copy(), weights.copy()


class ElementLineLobatto(ElementH1):
    """scikit-fem's view of the element: the two ends first, then the interior nodes."""

    nodal_dofs = 1
    refdom = RefLine

    def __init__(self, degree: int) -> None:
        self.maxdeg = degree
        self.interior_dofs = degree - 1
        self.dofnames = ["u"] * degree
        self.order = [0, degree, *range(1, degree)]
        self.doflocs = lobatto(degree)[self.order, None]

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        values = shapes(self.maxdeg, np.asarray(X[0], dtype=float))
        return values[..., self.order[i]], (values @ differentiation(self.maxdeg)[self.order[i]])[None]


class Tables:
    """Shape functions (rows) at the quadrature points (columns), and their products."""

    def __init__(self, degree: int, count: int) -> None:
        self.points, self.weights = gauss(count)
        self.values = np.ascontiguousarray(shapes(degree, self.points).T)
        self.slopes = differentiation(degree) @ self.values
        #: Takes the first value from all, which keeps rounding errors of the size u / h out of a slope.
        self.differences = np.eye(degree + 1) - np.eye(degree + 1, 1)
        self.test_values = np.ascontiguousarray((self.values * self.weights).T)
        self.test_slopes = np.ascontiguousarray((self.slopes * self.weights).T)
        self.stacked = np.array([self.values, self.slopes, self.test_values.T, self.test_slopes.T])
        self.mass = self.values @ self.test_values
        #: Of test and trial: value and value, value and slope, slope and value, slope and slope
        self.products = np.array([self._products(z.T, u) for z in self.stacked[2:] for u in self.stacked[:2]])
        modes = legendre.legvander(2 * self.points - 1, len(self.points) - 1)
        self.to_legendre = np.linalg.inv(modes).T.copy()

    @staticmethod
    def _products(test: Array, trial: Array) -> Array:
        return np.einsum("qi,jq->qij", test, trial, order="C").reshape(len(test), -1)


tables = cache(Tables)
