"""A discrete system whose inputs are a Python function of the measurement.

Such a function may read the whole state, so its rows of the Jacobian are dense and unknown. But there is only one for
each input: their product with a vector is one difference, and Woodbury's formula needs no more.
"""

from collections.abc import Callable, Sequence

import numpy as np

from femctrl.base.types import Array
from femctrl.system.measurement import Measurement, measurements
from femctrl.system.system import System
from femctrl.timestep.radau import LinearSolver

_STEP = 1e-7  # of a difference, relative to what is changed
_TINY = 1e-150


class ClosedSystem:
    def __init__(self, system: System, law: Callable[[Measurement], Sequence[float]]) -> None:
        self.system = system
        self.law = law

    def inputs(self, times: Array, states: Array) -> Array:
        """A row of the law's values for each state. They are NaN at one that is not finite, which it never sees."""
        if np.isfinite(states).all():
            return np.array([self.law(measured) for measured in measurements(self.system, times, states)])
        values = np.nan * states[:, self.system.inputs]
        finite = np.isfinite(states).all(axis=1)
        if finite.any():
            values[finite] = self.inputs(times[finite], states[finite])
        return values

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        residual = self.system.residual(times, states, rates)
        residual[:, self.system.inputs] += self.inputs(times, states)
        return residual

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> "_WithLaw":
        solver = self.system.factorise(t, state, rate, shifts)
        gradient = LawGradient(self, t, state)
        return _WithLaw(solver, gradient, len(shifts), len(self.system.equations.names.inputs))


class LawGradient:
    """Gives the law's derivative along any directions, with a row for each direction and a column for each input.

    The slopes, the states and the inputs are differenced one by one. Along with the fields they would drown them,
    since a slope changes by far more than its field does.
    """

    def __init__(self, closed: ClosedSystem, t: float, y: Array) -> None:
        self._closed = closed
        self._t = t
        self.y = y
        system = closed.system
        layout = system.layout
        self._sizes = np.full(len(y), np.inf)
        for block in layout.blocks:
            self._sizes[block] = abs(y[block]).max() or 1e-3
        self._groups = [np.isfinite(self._sizes)]
        field_size = self._sizes[layout.slices[system.equations.names.main].start]
        flux_size = field_size / system.space.length
        if len(layout.fluxes) > 2 * len(layout.blocks):  # too many to difference one by one
            self._sizes[layout.fluxes] = (abs(y[layout.fluxes]).max() or 1e-3) + flux_size
            self._groups.append(np.isfinite(self._sizes) & ~self._groups[0])
        self._single = np.flatnonzero(np.isinf(self._sizes))
        typical = np.where(self._single < layout.first_scalar, flux_size, field_size)
        steps = _STEP * (abs(y[self._single]) + typical)
        states = np.tile(y, (len(steps) + 1, 1))
        states[np.arange(len(steps)), self._single] += steps
        values = closed.inputs(np.full(len(states), t), states)
        self._value = values[-1]
        self._partials = (values[:-1] - values[-1]) / steps[:, None]

    def __call__(self, directions: Array) -> Array:
        slopes = directions[:, self._single] @ self._partials
        for group in self._groups:
            part = np.where(group, directions, 0.0)
            steps = _STEP / (abs(part / self._sizes).max(axis=1, keepdims=True) + _TINY)
            values = self._closed.inputs(np.full(len(steps), self._t), self.y + steps * part)
            slopes = slopes + (values - self._value) / steps
        return slopes


class _WithLaw:
    """Solves with the law's rows added. The first of the ``systems`` is real."""

    def __init__(self, solver: LinearSolver, gradient: LawGradient, systems: int, inputs: int) -> None:
        self._solver = solver
        self._gradient = gradient
        size = len(gradient.y)
        units = np.eye(inputs, size, size - inputs, complex)
        responses = [solver.solve(np.tile(unit, (systems, 1))) for unit in units]
        feedback = np.stack([self._along(response) for response in responses], axis=1)
        #: For each system, the change of the solution for a unit change of each of the law's values
        self._responses = _solved(np.eye(inputs) - feedback, np.stack(responses, axis=1))

    def _along(self, x: Array) -> Array:
        slopes = self._gradient(np.concatenate([x.real, x.imag[1:]]))
        along = slopes[: len(x)].astype(complex)
        along.imag[1:] = slopes[len(x) :]
        return along

    def mass_times(self, x: Array) -> Array:
        return self._solver.mass_times(x)

    def solve(self, right: Array) -> Array:
        x = self._solver.solve(right)
        return x + (self._along(x)[:, None] @ self._responses[: len(x)])[:, 0]


def _solved(matrices: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return np.nan * right
