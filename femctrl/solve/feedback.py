"""The equation u(actuator) = law(u, σ) of a continuous loop, as a border of the banded system."""

from collections.abc import Callable

import numpy as np

from femctrl.control.protocol import Controller, input_of
from femctrl.fem.field import Field
from femctrl.fem.measure import Measurement
from femctrl.fem.operator import Operator
from femctrl.functions import Array
from femctrl.solve.banded import Factors

_TINY = 1e-150


class Feedback:
    """A law as a function of nodal values and the flux."""

    def __init__(self, law: Controller, operator: Operator) -> None:
        self.law, self.operator = law, operator

    def measurements(self, states: Array, fluxes: Array, times: Array) -> list[Measurement]:
        operator, plant = self.operator, self.operator.plant
        V, phi, gradient, _ = operator.energy(operator.pointwise(states, times))
        slopes = fluxes * (plant._inward / plant.diffusion)
        rows = np.array([times, V, phi, slopes, gradient]).T.tolist()
        return [
            Measurement(t, V, phi, slope, gradient, plant, Field(operator.space, u))
            for (t, V, phi, slope, gradient), u in zip(rows, states, strict=True)
        ]

    def __call__(self, states: Array, fluxes: Array, times: Array) -> Array:
        return np.array([input_of(self.law, m) for m in self.measurements(states, fluxes, times)])

    def gap(self, u: Array, t: float) -> Callable[[float], float]:
        """σ ↦ law(u, σ) − u(actuator), whose roots are the fluxes that the loop allows."""
        (measured,) = self.measurements(u[None], np.zeros(1), np.array([t]))
        v = float(u[self.operator.plant._end])
        return lambda sigma: input_of(self.law, measured._with_flux(float(sigma))) - v

    def flux_scale(self, u: Array, sigma: float) -> float:
        return abs(sigma) + self.operator.plant.diffusion * (abs(u).max() + _TINY) / self.operator.space.length

    def sensitivity(self, u: Array, sigma: float, t: float) -> float:
        """∂law/∂σ. The loop's equation is singular where it passes through zero."""
        gap, step = self.gap(u, t), 1e-7 * self.flux_scale(u, sigma)
        change = gap(sigma + step) - gap(sigma - step)
        return change / (2 * step) if abs(change) > 1e-15 * abs(u).max() else 0.0


class Border:
    """The law's row, reduced to one number for each system.

    A law may read the whole field, so its row is dense and unknown. But after the banded
    solve only one direction is left, the lift, and one difference along it is enough.
    """

    def __init__(
        self, feedback: Feedback, factors: Factors, u: Array, sigma: float, t: float, sensitivity: float
    ) -> None:
        plant = feedback.operator.plant
        self.lift, self.sensitivity = factors.lift(), sensitivity
        count, step = len(self.lift), 1e-7 * (abs(u).max() + _TINY)
        states = u + step * np.concatenate([np.zeros((1, len(u))), self.lift.real, self.lift.imag[1:]])
        values = feedback(states, np.full(2 * count, sigma), np.full(2 * count, t))
        slopes = (values[1:] - values[0]) / step
        through_field = slopes[:count] + 1j * np.append(0, slopes[count:])
        flux = -factors.reaction(self.lift) - plant._inward * feedback.operator.convection.speed(u)[plant._end]
        self.pivot = 1 - through_field - sensitivity * flux

    def correction(self, gaps: Array) -> Array:
        return (gaps / self.pivot[: len(gaps)])[:, None] * self.lift[: len(gaps)]
