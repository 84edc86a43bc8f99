"""The error that a step leaves on each element, in each field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femctrl.backends.line.adapt import indicator
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.space import LineSpace
from femctrl.backends.line.elements.system import LineState, line_field
from femctrl.base.kernels import largest
from femctrl.base.types import Array
from femctrl.expressions.tree import ZERO, walk
from femctrl.model.line.equations import LineEquations
from femctrl.system.system import Transport

_SOURCE_WEIGHT = 0.1  # the quadrature indicator is a bound, and overstates about this much
_SLOPE_WEIGHT = 0.02  # the end's slope is of order 2p, and far better than the gradient that it is compared with
_ON_PEAK = 10.0  # times the tolerance: the error assumed on an element too coarse for a peak, which gets it halved
_LEAST_INTEGRAL = 1e-3  # of ∫u; a smaller running integral may be no more than rounding
_SPREAD = 0.1  # of its rise across an element, the mean error of a shock that viscosity has spread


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
            error += _SOURCE_WEIGHT / scale * indicator.response(source, space.sizes, space.tables.to_legendre, *limits)
        if is_in_mean and system.viscosity is not None:  # which spreads a shock over an element
            is_viscous = system.viscosity[k, 1:] + system.viscosity[k, :-1] > 0
            error = np.maximum(error, _SPREAD * is_viscous * np.ptp(space.gather(field.u), axis=1) / scale)
        if end.coarse is not None:
            error = np.maximum(error, _ON_PEAK * self._tolerance * end.coarse)
        side = equations.side
        has_flux = not (equations.templates[k].keeps_errors or equations.declared.terms) and not is_in_mean
        if has_flux and (system.viscosity is None or not system.viscosity[k, -side]):
            slope = end.state.y.item(system.layout.places[f"{name}_x@{side}"])
            error[-side] = max(error[-side], _SLOPE_WEIGHT * indicator.flux(field, -side, slope, scale))
        for read, x in self._read_slopes:
            if read == name:  # a slope inside is one order less accurate than a value
                element = space.locate(np.array(x))
                error[element] = max(
                    error[element], truncation[element] * min(space.length / space.sizes[element], 1e3)
                )
        return error
