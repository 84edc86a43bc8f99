"""The choice of the time step, and the guess from which Newton's method starts."""

import math

import numpy as np

from femctrl.fem.field import energy
from femctrl.fem.space import Space
from femctrl.functions import Array
from femctrl.kernels import kernel, largest
from femctrl.solve.radau import Step
from femctrl.solve.tableau import Tableau, interpolation

#: The estimate is of order s + 1 and the step of order 2s, so with more stages it overstates more.
_SLACK = {1: 0.1, 3: 1.0, 5: 10.0, 7: 10.0}
_FULL_SLACK_BELOW = 3e-6  # at looser tolerances, the long steps of many stages are overstated less
_IN_SHOCK = 1e-2  # a shock's profile mends itself, and conservation fixes its speed
_BALANCE = 0.02  # share of the tolerance that one step may leave open in the balance


def error_ratio(
    step: Step,
    tableau: Tableau,
    tolerance: float,
    scale: float,
    weights: Array | None,
    viscosity: Array | None,
) -> float:
    """The step's error in time over what is allowed."""
    space = step.end.space
    if viscosity is not None:
        relief = np.where(viscosity[1:] + viscosity[:-1] > 0, min(tolerance / _IN_SHOCK, 1), 1)
        weights = relief if weights is None else weights * relief
    error = largest(step.error) if weights is None else _weighted(step.error, space.index(1), weights)
    lost = _lost_share(
        *(step.increments, tableau.dissipation, step.energy.V, scale, space.index(1), space.sizes, space.tables.mass)
    )
    slack = min(_SLACK[tableau.stages], max(10 * (_FULL_SLACK_BELOW / tolerance) ** 0.25, 1))
    return max(error / (scale * tolerance * slack), math.sqrt(lost / (_BALANCE * tolerance)))


@kernel
def _weighted(error: Array, index: Array, weights: Array) -> float:
    return largest(error[index].reshape(len(weights), -1) * weights[:, None])


@kernel
def _lost_share(Z: Array, dissipation: Array, V: Array, scale: float, index: Array, h: Array, mass: Array) -> float:
    """The energy that the method itself dissipates, over the state's."""
    return float(energy(dissipation.dot(Z) / scale, index, h, mass) / max(V.max() / scale / scale, 1e-6 * h.sum()))


@kernel
def _continued(Z: Array, monomials: Array, points: Array, offset: float, stretch: float) -> Array:
    weights = interpolation(monomials, offset + points * stretch)
    return (weights[1:] - weights[0]).dot(Z)


class Pace:
    """``dt`` is the step that the error allows; ``fixed`` overrides it."""

    def __init__(self, tableau: Tableau, fixed: float | None) -> None:
        self.tableau, self.fixed = tableau, fixed
        self.dt = fixed or math.inf
        self.failures = 0  # in a row
        self._last: tuple[float, float] | None = None  # dt and error ratio
        self._first_share = 1e-3
        self._horizon: float | None = None
        self._guide: Step | None = None
        self._offset = 0.0  # where the next step starts, as a fraction of the guide

    @property
    def controlled(self) -> bool:
        """Where Newton's method fails on a fixed step, error control takes over until the step is back."""
        return self.fixed is None or self.dt < self.fixed

    def restart(self, horizon: float, jump: bool) -> None:
        """Start on a young layer; after a jump, from the first step that suited the jump before."""
        self.dt = self.fixed or horizon * (self._first_share if jump else 0.3)
        self._last, self._guide, self._horizon = None, None, horizon if jump else None

    def change_to(self, tableau: Tableau) -> None:
        self.tableau, self._last, self._guide = tableau, None, None

    def toward(self, remaining: float) -> float:
        """Equal steps to the next stop."""
        return remaining / max(math.ceil(min(remaining / self.dt, 1e300) - (0.05 if self.controlled else 1e-6)), 1)

    def guess(self, space: Space, dt: float) -> Array:
        """Continue the last collocation polynomial, where that does not reach too far."""
        guide, tableau = self._guide, self.tableau
        if guide is None or dt > 3 * guide.dt:
            return np.zeros((tableau.stages, space.dofs))
        guess = _continued(guide.increments, tableau.monomials, tableau.points, self._offset, dt / guide.dt)
        if guide.end.space is not space:
            guess = guide.end.space.evaluate(guess, space.x)
        if largest(guess[-1]) > 2 * dt / guide.dt * largest(guide.increments):
            return np.zeros_like(guess)
        return guess

    def diverged(self, dt: float) -> None:
        self.dt, self._guide = dt / (2 if self.failures < 2 else 8), None
        self.failures += 1

    def repeat(self, step: Step) -> None:
        self._guide, self._offset = step, 0.0

    def rejected(self, step: Step, ratio: float) -> None:
        # Repeated failures mean a stiff transient, whose estimate hardly falls with the step.
        shrink = max(0.85 * ratio ** (-1 / self.tableau.stages), 0.1) if self.failures < 2 else 0.1
        self.dt = step.dt * shrink
        self.failures += 1
        self.repeat(step)

    def accepted(self, step: Step, ratio: float, age: float | None) -> None:
        """``age`` is that of a young layer, in which steps grow geometrically."""
        self._guide, self._offset = step, 1.0
        if self._horizon:
            self._first_share = step.dt / self._horizon * min(max(0.8 * max(ratio, 1e-9) ** -0.25, 0.5), 3)
            self._horizon = None
        if self.controlled:
            self.dt = min(self._next(step, max(ratio, 1e-12), age), self.fixed or math.inf)
        self._last, self.failures = (step.dt, ratio), 0

    def _next(self, step: Step, ratio: float, age: float | None) -> float:
        exponent = 1 / (self.tableau.stages + 1)
        growth = 0.88 * ratio**-exponent
        if age is not None:
            growth *= (age / max(age - step.dt / 2, 1e-300)) ** 0.7
        elif self._last and ratio > 1e-3:  # Gustafsson's prediction, for an error that keeps growing
            growth *= min(step.dt / self._last[0] * (max(self._last[1], 1e-2) / ratio) ** exponent, 1)
        limit = 1.0 if self.failures or step.iterations > 8 else 1.3 if step.iterations > 6 else 30.0
        growth = min(max(growth, 0.2), limit)
        return max(step.dt * growth, self.dt) if growth > 1 else step.dt * growth  # a stop may have cut the step
