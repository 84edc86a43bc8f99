"""A posteriori estimates of the error that a step leaves on each element, in each field.

An element's error is the size of the first Legendre mode that it lacks. That size is extrapolated from the decay of
its own modes, or below degree 4 from its neighbours. The quadrature error of a rough reaction is added to it.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from femctrl.backends.line.elements import element
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState, line_field
from femctrl.base.kernels import kernel, largest, row_max
from femctrl.base.types import TINY, Array
from femctrl.expressions.tree import ZERO, walk
from femctrl.model.line.equations import LineEquations
from femctrl.system.system import Transport

_SOURCE_WEIGHT = 0.1  # the quadrature indicator is a bound, and overstates about this much
_SLOPE_WEIGHT = 0.02  # the end's slope is of order 2p, and far better than the gradient that it is compared with
_ON_PEAK = 10.0  # times the tolerance: the error assumed on an element too coarse for a peak, which gets it halved
_LEAST_INTEGRAL = 1e-3  # of ∫u; a smaller running integral may be no more than rounding
_SPREAD = 0.1  # of its rise across an element, the mean error of a shock that viscosity has spread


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
    ratio = np.sqrt(last / np.maximum(modes[:, -3] + modes[:, -4], last + TINY))
    return np.maximum(modes[:, -1], modes[:, -2] * ratio) * ratio


@kernel
def quadrature(source: Array, sizes: Array, to_legendre: Array) -> Array:
    """The error of each element's ∫ source, which is large where the source is not smooth."""
    modes = np.abs(source.reshape(len(sizes), -1).dot(to_legendre))
    if modes.shape[1] < 5:
        return sizes * modes[:, -1]
    top = np.maximum(modes[:, -2], modes[:, -1])
    # Gauss's rule is exact up to twice the last mode seen, so the decay so far counts twice.
    decay = top / np.maximum(np.maximum(modes[:, 1], modes[:, 2]), top + TINY)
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


class LineStepEnd(NamedTuple):
    """A step as the mesh sees it. ``scales`` and ``sources`` have an entry for each field."""

    state: LineState
    fields: list[LineField]
    dt: float
    rates: Array
    scales: Sequence[float]
    sources: Sequence[Array | None]  # R at the quadrature points
    weights: Array | None  # of the elements, in young layers
    coarse: Array | None  # the elements too coarse for a narrow peak of a coefficient


class Estimator:
    """Adds to a field's truncation what its sources, its ends and its readers make of it."""

    def __init__(self, equations: LineEquations, tolerance: float) -> None:
        self._equations = equations
        self._tolerance = tolerance
        self._diffusivities: list[float] = []
        read = walk([*equations.written.coefficients.values(), *equations.written.readings])
        self._read_slopes = [
            (e.data[0], e.args[0].data) for e in read if e.op == "sample" and e.data[1] and e.args[0].value
        ]

    def forget_diffusivities(self) -> None:
        """Take them anew at the next step, if they can change."""
        if any(field.diffusion.value is None or field.capacity.value is None for field in self._equations.templates):
            self._diffusivities = []

    def gain(self, k: int, space: LineSpace, moves: Transport | None, frequency: float) -> Array | float:
        """An error of a string's or a beam's shape turns into one of its velocity, at the frequency of its element.

        ``frequency`` is the size of the velocity over that of the shape.
        """
        if self._equations.templates[k].inertia is ZERO or moves is None:
            return 1.0
        return np.maximum(moves[k].frequency(space.degree / space.sizes) / frequency, 1)

    def gains(self, end: LineStepEnd, known: Transport | None, in_mean: Array | float) -> list[Array | float]:
        """By how much each field's error counts on each element. ``in_mean`` are the weights at a front."""
        space = end.state.system.space
        scales = [*end.scales, 0.0]
        if known is None:
            return [in_mean] * len(end.fields)
        return [in_mean * self.gain(k, space, known, scales[k + 1] / scales[k]) for k in range(len(end.fields))]

    def running_integrals(self, end: LineStepEnd) -> list[tuple[LineField, float]]:
        """Each with its scale."""
        fields = [line_field(end.state, name) for name in self._equations.scope.running.values()]
        return [(field, largest(field.u) + _LEAST_INTEGRAL * end.scales[0] * field.space.length) for field in fields]

    def estimate(self, end: LineStepEnd, k: int, truncation: Array, run_length: float, is_in_mean: bool) -> Array:
        """A field's error on each element, relative to its scale."""
        equations = self._equations
        system = end.state.system
        field = end.fields[k]
        scale = end.scales[k]
        space = system.space
        name = equations.templates[k].name
        error = truncation.copy()
        if (source := end.sources[k]) is not None:
            if not self._diffusivities:
                self._diffusivities = [
                    max(np.median(f.diffusivity), f.spreading / space.length ** (f.order - 2))
                    for f in end.state.transport()
                ]
            eps = self._diffusivities[k]
            duration = np.inf if equations.templates[k].is_elliptic else run_length
            limits = min(space.length / (4 * eps), (duration / eps) ** 0.5), duration
            error += _SOURCE_WEIGHT / scale * response(source, space.sizes, space.tables.to_legendre, *limits)
        if is_in_mean and system.viscosity is not None:  # which spreads a shock over an element
            is_viscous = system.viscosity[k, 1:] + system.viscosity[k, :-1] > 0
            error = np.maximum(error, _SPREAD * is_viscous * np.ptp(space.gather(field.u), axis=1) / scale)
        if end.coarse is not None:
            error = np.maximum(error, _ON_PEAK * self._tolerance * end.coarse)
        side = equations.side
        has_flux = not (equations.templates[k].keeps_errors or equations.declared.terms) and not is_in_mean
        if has_flux and (system.viscosity is None or not system.viscosity[k, -side]):
            slope = end.state.y.item(system.layout.places[f"{name}_x@{side}"])
            error[-side] = max(error[-side], _SLOPE_WEIGHT * flux(field, -side, slope, scale))
        for read, x in self._read_slopes:
            if read == name:  # a slope inside is one order less accurate than a value
                element = space.locate(np.array(x))
                error[element] = max(
                    error[element], truncation[element] * min(space.length / space.sizes[element], 1e3)
                )
        return error
