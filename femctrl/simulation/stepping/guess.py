"""The stages from which Newton's method starts a step."""

import math
from collections.abc import Sequence

import numpy as np

from femctrl.base.arrays import Array
from femctrl.base.kernels import largest
from femctrl.system.system import System
from femctrl.timestep.control import Guide
from femctrl.timestep.radau import Step
from femctrl.timestep.tableau import Tableau


class StageGuess:
    """``system`` is the first one. A ``jump`` is the change of each held input just before a step, or empty."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._last: tuple[System, Step, Sequence[float]] | None = None

    def solved_on(self, system: System) -> None:
        """The last step that was solved, and that may guide the next, was on this system."""
        self._system = system

    def accepted(self, step: Step, jump: Sequence[float]) -> None:
        self._last = (self._system, step, jump) if any(jump) else None

    def __call__(self, system: System, method: Tableau, dt: float, guide: Guide | None, jump: Sequence[float]) -> Array:
        """The stages' increments. No polynomial continues across a jump, but a like jump brings a like step."""
        guess = (
            self._repeated(system, method, dt, jump) if guide is None else self._continued(guide, system, method, dt)
        )
        return np.zeros((method.stages, system.layout.size)) if guess is None else guess

    def _repeated(self, system: System, method: Tableau, dt: float, jump: Sequence[float]) -> Array | None:
        if self._last is None or not jump:
            return None
        old, step, earlier = self._last
        is_same = old is system and step.tableau is method and abs(step.dt - dt) < 1e-6 * dt
        return step.increments if is_same and math.dist(earlier, jump) < math.hypot(*jump) / 2 else None

    def _continued(self, guide: Guide, system: System, method: Tableau, dt: float) -> Array | None:
        guess = guide.increments(method, dt)
        main = self._system.layout.slices[system.equations.names.main]
        if guess is None or _runs_away(guess[-1, main], guide.step.increments[:, main], dt / guide.step.dt):
            return None
        return guess if self._system is system else system.interpolate(guess, self._system)


def _runs_away(guess: Array, increments: Array, stretch: float) -> bool:
    """Whether a guess is over twice what the last step's pace would give. Its end mostly settles that."""
    limit = largest(guess) / (2 * stretch)
    return limit > largest(increments[-1]) and limit > largest(increments)
