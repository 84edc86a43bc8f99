"""One attempt at a step, as the time loop asks for it."""

import math
from typing import NamedTuple, TypeAlias

from femctrl.base.arrays import Array
from femctrl.timestep.radau import Norm, Problem, Radau, Step, euler_step
from femctrl.timestep.tableau import Tableau

#: The times between two jumps of the equations. Stages that rounding puts outside are evaluated at its ends.
Window: TypeAlias = tuple[float, float]
ALL_TIMES: Window = (-math.inf, math.inf)


class StageProblem(NamedTuple):
    """A step from y. Newton's method starts from the increments ``guess``, and meets ``accuracy`` in ``norm``."""

    problem: Problem
    y: Array
    tableau: Tableau
    guess: Array
    norm: Norm
    accuracy: float
    may_have_kinks: bool = False


class Integrator:
    """Radau IIA, with a step of backward Euler where simplified Newton cannot cross a kink."""

    def __init__(self) -> None:
        self._radau: Radau | None = None

    def attempt(self, stages: StageProblem, t: float, dt: float, window: Window = ALL_TIMES) -> Step | None:
        """The step, or None if Newton's method fails."""
        problem, y, method, guess, norm, accuracy, may_have_kinks = stages
        if self._radau is None or self._radau.problem is not problem or self._radau.tableau is not method:
            self._radau = Radau(method, problem)
        times = t + dt * method.points
        if window is not ALL_TIMES:
            times = times.clip(*window)
        step = self._radau.attempt(times, y, dt, guess, norm, accuracy)
        if step is None and may_have_kinks:
            return euler_step(problem, times[[0, -1]], y, dt, norm, accuracy)
        return step
