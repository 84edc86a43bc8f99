"""The stages from which Newton's method starts a step."""

import numpy as np

from femctrl.adapt.transfer import interpolated
from femctrl.base.arrays import Array
from femctrl.base.kernels import largest
from femctrl.fem.system import System
from femctrl.timestep.control import StepSizeController
from femctrl.timestep.radau import Step
from femctrl.timestep.tableau import Tableau


class StageGuess:
    """``system`` is that of the last step solved. A ``jump`` is the change of a held v just before a step."""

    def __init__(self, steps: StepSizeController, system: System) -> None:
        self._steps, self.system = steps, system
        self._last: tuple[System, Step, float] | None = None

    def accepted(self, step: Step, jump: float) -> None:
        self._last = (self.system, step, jump) if jump else None

    def __call__(self, system: System, method: Tableau, dt: float, jump: float) -> Array:
        """The stages' increments. No polynomial continues across a jump, but a like jump brings a like step."""
        if (guide := self._steps.guide) is None:
            guess = self._repeated(system, method, dt, jump)
        else:
            guess = self._continued(guide, system, method, dt)
        return np.zeros((method.stages, system.layout.size)) if guess is None else guess

    def _repeated(self, system: System, method: Tableau, dt: float, jump: float) -> Array | None:
        if self._last is None:
            return None
        old, step, earlier = self._last
        is_same = old is system and step.tableau is method and abs(step.dt - dt) < 1e-6 * dt
        return step.increments if is_same and abs(earlier - jump) < abs(jump) / 2 else None

    def _continued(self, guide: Step, system: System, method: Tableau, dt: float) -> Array | None:
        guess, u = self._steps.guess(method, dt), self.system.layout.slices["u"]
        if guess is None or _runs_away(guess[-1, u], guide.increments[:, u], dt / guide.dt):
            return None
        return guess if self.system.space is system.space else interpolated(guess, self.system, system)


def _runs_away(guess: Array, increments: Array, stretch: float) -> bool:
    """Whether a guess is over twice what the last step's pace would give. Its end mostly settles that."""
    limit = largest(guess) / (2 * stretch)
    return limit > largest(increments[-1]) and limit > largest(increments)
