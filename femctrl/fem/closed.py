"""A discrete system whose v is a Python function of the measurement.

Such a function may read the whole state, so its row of the Jacobian is dense and unknown. But it is one row: its
product with a vector is one difference, and the Sherman-Morrison formula needs no more.
"""

from collections.abc import Callable

import numpy as np

from femctrl.base.arrays import Array
from femctrl.fem.measure import Measurement, measurements
from femctrl.fem.system import System
from femctrl.timestep.bordered import BorderedBand

_STEP = 1e-7  # of a difference, relative to what is changed
_TINY = 1e-150


class ClosedSystem:
    def __init__(self, system: System, law: Callable[[Measurement], float]) -> None:
        self.system, self.law = system, law

    def inputs(self, times: Array, states: Array) -> Array:
        """NaN at a state that is not finite, which the law never sees."""
        values, finite = np.full(len(states), np.nan), np.isfinite(states).all(axis=1)
        if finite.any():
            values[finite] = [self.law(each) for each in measurements(self.system, times[finite], states[finite])]
        return values

    def residual(self, times: Array, states: Array, rates: Array) -> Array:
        residual = self.system.residual(times, states, rates)
        residual[:, -1] += self.inputs(times, states)
        return residual

    def factorise(self, t: float, state: Array, rate: Array, shifts: Array) -> "_WithLaw":
        return _WithLaw(self.system.factorise(t, state, rate, shifts), LawGradient(self, t, state), len(shifts))


class LawGradient:
    """Gives the law's derivative along any directions.

    The slopes, the states and v are differenced one by one. Along with the fields they would drown them, since a
    slope changes by far more than its field does.
    """

    def __init__(self, closed: ClosedSystem, t: float, y: Array) -> None:
        self._closed, self._t, self.y = closed, t, y
        layout, length = closed.system.layout, closed.system.space.length
        self._sizes = np.full(len(y), np.inf)
        for name in closed.system.dynamics.fields:
            self._sizes[layout.slices[name]] = abs(y[layout.slices[name]]).max() or 1e-3
        self._single = np.flatnonzero(np.isinf(self._sizes))
        typical = np.where(
            self._single < layout.first_scalar, self._sizes[layout.count] / length, self._sizes[layout.count]
        )
        steps = _STEP * (abs(y[self._single]) + typical)
        states = np.tile(y, (len(steps) + 1, 1))
        states[np.arange(len(steps)), self._single] += steps
        values = closed.inputs(np.full(len(states), t), states)
        self._value, self._partials = values[-1], (values[:-1] - values[-1]) / steps

    def __call__(self, directions: Array) -> Array:
        of_fields = directions.copy()
        of_fields[:, self._single] = 0
        steps = _STEP / (abs(of_fields / self._sizes).max(axis=1) + _TINY)
        values = self._closed.inputs(np.full(len(steps), self._t), self.y + steps[:, None] * of_fields)
        return (values - self._value) / steps + directions[:, self._single] @ self._partials


class _WithLaw:
    def __init__(self, solver: BorderedBand, gradient: LawGradient, systems: int) -> None:
        self._solver, self._gradient = solver, gradient
        unit = np.zeros((systems, len(gradient.y)), complex)
        unit[:, -1] = 1
        self._response = solver.solve(unit)
        self._pivot = 1 - self._along(self._response)

    def _along(self, x: Array) -> Array:
        """The first system is real."""
        slopes = self._gradient(np.concatenate([x.real, x.imag[1:]]))
        return slopes[: len(x)] + 1j * np.append(0, slopes[len(x) :])

    def mass_times(self, x: Array) -> Array:
        return self._solver.mass_times(x)

    def solve(self, right: Array) -> Array:
        x = self._solver.solve(right)
        return x + (self._along(x) / self._pivot[: len(x)])[:, None] * self._response[: len(x)]
