"""Lagrange polynomials on a reference cell, and nodes on which those of high degree are well behaved."""

from functools import cache
from itertools import product
from typing import Protocol

import numpy as np

from femctrl.backends.line.elements.element import lobatto
from femctrl.base.arrays import Array

_COMPLEX_STEP = 1e-30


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
