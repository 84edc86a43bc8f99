"""Continuous piecewise polynomials on a sorted mesh, and where each unknown lies in the vector y.

They are numbered from left to right, which makes every matrix banded.

    [ left slopes | node 0 | node 1 | … | last node | right slopes | states | relays | inputs ]

Each block before the states has one entry for each field. A slope's row holds that end's equation, so ends that
speak of their own values and slopes are part of the band.
"""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache

import numpy as np
import skfem
from scipy.linalg import lapack

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.elimination import require_success
from femctrl.base.kernels import kernel, summed_at
from femctrl.base.types import SAME, Array

Ends = Sequence[float | None]


class LineSpace:
    """Lagrange elements of one degree between ``nodes``, with ``count`` quadrature points each."""

    dimension = 1

    def __init__(self, nodes: Array, degree: int, count: int | None = None) -> None:
        self.nodes = nodes
        self.degree = degree
        self.count = count or 2 * degree + 1
        self.sizes = nodes[1:] - nodes[:-1]
        self.elements = len(self.sizes)
        self.dofs = self.elements * degree + 1
        self.length = float(nodes[-1] - nodes[0])

    @property
    def tables(self) -> element.Tables:
        return element.tables(self.degree, self.count)

    @property
    def connectivity(self) -> Array:
        return self.index(1).reshape(self.elements, -1)

    def index(self, states: int) -> Array:
        """Where each element's values lie among those of so many states, all in one row."""
        return _index(self.elements, self.degree, states)

    def at(self, xi: Array) -> Array:
        """Positions of the reference points ``xi`` in every element."""
        return self.nodes[:-1, None] + self.sizes[:, None] * xi

    @cached_property
    def x(self) -> Array:
        """Positions of the degrees of freedom."""
        return np.concatenate([self.at(element.lobatto(self.degree)[:-1]).ravel(), self.nodes[-1:]])

    @property
    def points(self) -> Array:
        return self.x[:, None]

    @property
    def vertices(self) -> Array:
        return self.nodes[:, None]

    def contains(self, points: Array) -> Array:
        slack = SAME * self.length
        return (points[0] >= self.nodes[0] - slack) & (points[0] <= self.nodes[-1] + slack)

    def gather(self, u: Array) -> Array:
        return u.take(self.connectivity, axis=-1)

    def band(self, local: Array) -> Array:
        """Sum flattened element matrices into a band that holds A[i, j] at [j, degree + i − j]."""
        return _band(local, _skew(self.degree), self.degree)

    @property
    def mass_band(self) -> Array:
        return _mass_band(self)

    def solve_mass(self, load: Array, ends: Ends) -> Array:
        """The u with the given end values, where they are not None, whose other moments are ``load``."""
        u = load.copy()
        band = self.mass_band
        p = self.degree
        if ends[0]:
            u[: p + 1] -= ends[0] * band[0, p:]
        if ends[1]:
            u[-p - 1 :] -= ends[1] * band[-1, : p + 1]
        free = slice(ends[0] is not None, self.dofs - (ends[1] is not None))
        if free.stop > free.start:
            _, u[free], info = lapack.dpbsv(band[free, p:].T, u[free], lower=True)
            require_success("dpbsv", info)
        for end, value in zip((0, -1), ends, strict=True):
            if value is not None:
                u[end] = value
        return u

    def moments(self, local: Array) -> Array:
        """Sum each element's values into one for each degree of freedom."""
        return np.bincount(self.index(1), local.ravel())

    def locate(self, x: Array) -> Array:
        return self.nodes[1:-1].searchsorted(x, side="right")

    def evaluate(self, u: Array, x: Array) -> Array:
        """One state, or a stack of them, at a row of points."""
        values = _evaluated(u.reshape(-1, self.dofs), x, self.nodes, element.barycentric(self.degree))
        return values if u.ndim == 2 else values[0]

    @cached_property
    def basis(self) -> skfem.Basis:
        rule = (self.tables.points[None], self.tables.weights)
        return skfem.Basis(skfem.MeshLine(self.nodes), element.ElementLineLobatto(self.degree), quadrature=rule)

    @cached_property
    def skfem_order(self) -> Array:
        """Our index of each of ``basis``'s degrees of freedom."""
        order = np.empty(self.dofs, dtype=int)
        order[self.basis.element_dofs.T] = self.connectivity[:, self.basis.elem.order]
        return order


@lru_cache(maxsize=8)
def _index(elements: int, degree: int, states: int) -> Array:
    return _numbered(elements, degree, states)


@kernel
def _numbered(elements: int, degree: int, states: int) -> Array:
    k = np.arange(states * elements)
    return ((k * degree + k // elements)[:, None] + np.arange(degree + 1)).ravel()


@kernel
def _band(local: Array, skew: Array, p: int) -> Array:
    width = 2 * p + 1
    places = (np.arange(len(local)) * (p * width))[:, None] + skew
    return summed_at(places.ravel(), local.ravel(), (len(local) * p + 1) * width).reshape(-1, width)


@kernel
def _evaluated(states: Array, x: Array, nodes: Array, formula: Array) -> Array:
    width = formula.shape[1]
    index = np.searchsorted(nodes[1:-1], x, side="right")
    left = nodes[index]
    shapes = element.lagrange(formula, (x - left) / (nodes[index + 1] - left)).ravel()
    dofs = ((index * (width - 1))[:, None] + np.arange(width)).ravel()
    terms = np.ascontiguousarray(states[:, dofs] * shapes)
    return terms.reshape(-1, width).dot(np.ones(width)).reshape(len(states), len(x))


@lru_cache(maxsize=1)  # not on the space itself, which stored frames keep alive
def _mass_band(space: LineSpace) -> Array:
    return space.band(space.sizes[:, None] * space.tables.mass.ravel())


@cache
def _skew(p: int) -> Array:
    """Where entry (i, j) of a flattened element matrix lies in the flattened band: at (j, p + i − j)."""
    i, j = np.divmod(np.arange((p + 1) ** 2), p + 1)
    return j * (2 * p + 1) + p + i - j


class LineLayout:
    def __init__(self, fields: tuple[str, ...], scalars: tuple[str, ...], elements: int, degree: int) -> None:
        count = len(fields)
        nodes = elements * degree + 1
        self.count = count
        self.first_scalar = (nodes + 2) * count
        self.size = self.first_scalar + len(scalars)
        self.half_width = count * (degree + 1) - 1
        #: The entries of each field and state
        self.slices = {name: slice(count + k, (nodes + 1) * count, count) for k, name in enumerate(fields)}
        self.slices |= {name: slice(k, k + 1) for k, name in enumerate(scalars, self.first_scalar)}
        blocks = (1, 0, nodes, nodes + 1)
        picks = [*(block * count + k for block in blocks for k in range(count)), *range(self.first_scalar, self.size)]
        #: The place of each variable that is one entry of y
        self.places = dict(zip(scalar_names(fields, scalars), picks, strict=True))
        self.picks = np.array(picks)
        self.named = {name: place for name, place in self.places.items() if "@" not in name or "_x@" in name}
        self.fluxes = np.array([place for name, place in self.places.items() if "_x@" in name])
        self.blocks = [self.slices[name] for name in fields]
        self.unknowns = nodes * count
        local = np.arange(1, nodes, degree)[:, None] + np.arange(degree + 1)
        #: For each field and element, the places of its nodes
        self.index = local * count + np.arange(count)[:, None, None]
        #: Where each plan of the Jacobian puts its entries
        self.targets: dict[object, Array] = {}
        self._rows: dict[tuple[str, ...], Array] = {}
        self._spread: dict[tuple[int, tuple[str, ...]], Array] = {}

    def __getstate__(self) -> dict[str, object]:
        """Without the plans, which other plants have left here too."""
        return vars(self) | {"targets": {}}

    def rows(self, scalars: tuple[str, ...]) -> Array:
        if scalars not in self._rows:
            self._rows[scalars] = np.array([self.places[name] for name in scalars])
        return self._rows[scalars]

    def spread(self, rows: int, scalars: tuple[str, ...]) -> Array:
        """Where the elements' contributions, and then those to the rows of ``scalars``, go in so many vectors."""
        if (rows, scalars) not in self._spread:
            one = np.concatenate([self.index.ravel(), self.rows(scalars)])
            self._spread[rows, scalars] = (one + self.size * np.arange(rows)[:, None]).ravel()
        return self._spread[rows, scalars]

    def in_band(self, row: Array | int, column: Array | int) -> Array:
        """An entry's place in the flattened band."""
        return np.asarray(column * 2 * self.half_width + self.half_width + row)

    def on_entries(self, of_elements: Array) -> Array:
        """Return a weight for each entry of y: the largest of its elements' weights, and 1 where it has none."""
        degree = self.index.shape[2] - 1
        of_nodes = np.append(of_elements.repeat(degree), of_elements[-1])
        of_nodes[degree:-1:degree] = np.maximum(of_elements[1:], of_elements[:-1])
        weights = np.ones(self.size)
        weights[self.count : self.count + self.unknowns] = of_nodes.repeat(self.count)
        return weights


@lru_cache
def scalar_names(fields: tuple[str, ...], scalars: tuple[str, ...]) -> tuple[str, ...]:
    return (*(f"{name}{end}" for end in ("@0", "_x@0", "@1", "_x@1") for name in fields), *scalars)


_small_layout = lru_cache(maxsize=64)(LineLayout)


def layout(fields: tuple[str, ...], scalars: tuple[str, ...], elements: int, degree: int) -> LineLayout:
    """Small ones are kept, since an adaptive mesh returns to the same sizes."""
    return (_small_layout if elements * len(fields) ** 2 < 500 else LineLayout)(fields, scalars, elements, degree)
