"""A posteriori estimates of the error on each element, in the units of u."""

from functools import cache

import numpy as np

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.base.kernels import kernel, row_max
from femctrl.base.types import TINY, Array

_TINY = TINY


def truncation(field: LineField) -> Array:
    """The size of the first Legendre mode that each element lacks."""
    space = field.space
    p = field.space.degree
    if p >= 4:
        return _extrapolated(field.u, space.index(1), element.to_legendre(p))
    modes = space.gather(field.u) @ element.to_legendre(p)
    # Too few modes to extrapolate: difference the p-th derivative between neighbours.
    h = space.sizes / space.length
    derivative = np.abs(np.diff(modes[:, p] / h**p)) / (h[1:] + h[:-1]) / (2 * p + 1)
    if not derivative.size:
        return abs(modes[:, p])
    return 2 * np.maximum(np.append(derivative, 0), np.append(0, derivative)) * h ** (p + 1)


@kernel
def _extrapolated(u: Array, index: Array, to_legendre: Array) -> Array:
    """Continue the modes' decay. They are taken in pairs, since symmetry can remove every second."""
    modes = np.abs(u[index].reshape(-1, len(to_legendre)).dot(to_legendre))
    last = modes[:, -1] + modes[:, -2]
    ratio = np.sqrt(last / np.maximum(modes[:, -3] + modes[:, -4], last + _TINY))
    return np.maximum(modes[:, -1], modes[:, -2] * ratio) * ratio


@kernel
def quadrature(source: Array, sizes: Array, to_legendre: Array) -> Array:
    """The error of each element's ∫ source, which is large where the source is not smooth."""
    modes = np.abs(source.reshape(len(sizes), -1).dot(to_legendre))
    if modes.shape[1] < 5:
        return sizes * modes[:, -1]
    top = np.maximum(modes[:, -2], modes[:, -1])
    # Gauss's rule is exact up to twice the last mode seen, so the decay so far counts twice.
    decay = top / np.maximum(np.maximum(modes[:, 1], modes[:, 2]), top + _TINY)
    return sizes * top * np.minimum(30 * decay, 1)


@kernel
def response(source: Array, sizes: Array, to_legendre: Array, steady: float, duration: float) -> Array:
    """How far that error moves u: by ``steady`` times it once diffusion balances it, or as it adds up in the run."""
    return np.minimum(steady, duration / sizes) * quadrature(source, sizes, to_legendre)


def flux(field: LineField, end: int, slope: float, scale: float) -> float:
    """The relative error of the boundary slope, from its two independent values.

    The multiplier gives ``slope``. The element's gradient differs from it at order p,
    which the power turns into the order p + 1 of the other estimates.
    """
    p = field.space.degree
    rounding = 1e-14 * p * p * scale / field.space.sizes[end]
    mismatch = max(abs(field.end_slope(end) - slope) - rounding, 0) / (abs(slope) + scale / field.space.length)
    return min(mismatch, 1.0) ** ((p + 1) / p)


@cache
def merging(degree: int) -> tuple[Array, Array]:
    """The tables of ``merged``."""
    nodes = element.lobatto(degree)
    pair = LineSpace(np.array([0, 0.5, 1]), degree)
    restrict = pair.evaluate(np.eye(pair.dofs), nodes)
    return restrict, np.eye(pair.dofs) - restrict @ element.shapes(degree, pair.x).T


@kernel
def merged(local: Array, lefts: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
    """Nodal values of the elements made by merging pairs, and the largest change that this causes."""
    pairs = np.concatenate((local[lefts], local[lefts + 1][:, 1:].copy()), axis=1)
    return pairs.dot(tables[0]), row_max(np.abs(pairs.dot(tables[1])))
