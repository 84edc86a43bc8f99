"""The choice of the time step, with Gustafsson's predictive control as in Hairer and Wanner, section IV.8."""

import math
from functools import lru_cache
from typing import NamedTuple

from femctrl.base.types import TINY, Array
from femctrl.timestep.radau import Step, Tableau

#: The estimate is of order s + 1 and the step of order 2s, so with more stages it overstates more.
_SLACK = {1: 0.1, 3: 1.0, 5: 10.0, 7: 10.0}
#: A stiff part that follows another has the order of the stages only, which is that of the estimate. Under a forcing,
#: its error can be 2.5 times the estimate.
DRIVEN_SLACK, FORCED_SLACK = 1.5, 0.5
_FULL_SLACK_BELOW = 3e-6  # at looser tolerances, the long steps of many stages are overstated less
_SAFETY = 0.88  # on the step that the error estimate allows, so that few are rejected
_MOST_GROWTH = 30.0  # from one step to the next; a start from a guess of the step is often far too short
_FIRST_COUNT = 4  # equal steps in which a singular transient is first tried
MOST_COUNT = 8  # beyond it more steps damp nothing more, and a transient is followed with growing ones
DAMPING = 0.04  # the least factor by which a step shrinks whatever is stiff for it
_REACH = 3.0  # in steps, to which a collocation polynomial is continued as a guess


def allowed_estimate(stages: int, tolerance: float, most_slack: float = FORCED_SLACK) -> float:
    """The estimate at which a step's true error is about the tolerance."""
    return tolerance * min(_SLACK[stages], most_slack, max(10 * (_FULL_SLACK_BELOW / tolerance) ** 0.25, 1))


@lru_cache(maxsize=8)
def _continuation(guide: Tableau, method: Tableau, offset: float, stretch: float) -> Array:
    weights = guide.interpolation(offset + method.points * stretch)
    return weights[1:] - weights[0]


class Guide(NamedTuple):
    """An earlier step. The next one starts at the fraction ``offset`` of it."""

    step: Step
    offset: float

    def increments(self, method: Tableau, dt: float) -> Array | None:
        """The next step's stages from this one's polynomial, where that does not reach too far."""
        step = self.step
        if dt > _REACH * step.dt:
            return None
        return _continuation(step.tableau, method, self.offset, round(dt / step.dt, 12)).dot(step.increments)


class Transient(NamedTuple):
    """What follows a jump or a start, and lasts for ``duration``."""

    duration: float
    is_singular: bool = False  # like √t
    damps_errors: bool = False  # it may be crossed in a few equal steps, and not followed
    is_unfamiliar: bool = False  # the first step that suited earlier ones is no guide to it


class StepError(NamedTuple):
    """A step's error over what is allowed, and where the step lies in a singular transient, if it does."""

    ratio: float
    age: float | None = None  # of the transient at the step's end
    left: float | None = None  # from the step's start until a transient that is leapt must have died
    most_growth: float = _MOST_GROWTH  # of the next step
    least_growth: float = 1.0  # below which the step keeps its length, and so its factors


class StepSizeController:
    """``dt`` is the step that the error allows; ``fixed`` overrides it."""

    def __init__(self, fixed: float | None = None) -> None:
        self.fixed = fixed
        self.dt = fixed or math.inf
        self.failures = 0  # in a row
        self.guide: Guide | None = None
        self._last: tuple[float, float] | None = None  # dt and ratio
        self._first_share = 1 / _FIRST_COUNT
        self._transient: float | None = None
        self._exact = 0.0  # the length of the next step, where that must end at a kink or an event

    @property
    def controlled(self) -> bool:
        """Where Newton's method fails on a fixed step, error control takes over until the step is back."""
        return self.fixed is None or self.dt < self.fixed

    def restart(self, transient: Transient) -> None:
        """Start on a transient; on a singular one, from the first step that suited the one before."""
        if transient.is_unfamiliar:
            self._first_share = 1 / _FIRST_COUNT
        share = min(self._first_share, 1 if transient.damps_errors else 0.01) if transient.is_singular else 0.3
        self.dt = self.fixed or transient.duration * share
        self._last = None
        self.guide = None
        self._transient = transient.duration if transient.is_singular else None

    def toward(self, remaining: float) -> float:
        """The next step, which is one of several equal ones to the next stop."""
        exact = self._exact
        self._exact = 0.0
        if 0 < exact < remaining:
            return exact
        return remaining / max(math.ceil(min(remaining / self.dt, 1e300) - (0.05 if self.controlled else 1e-6)), 1)

    def diverged(self, dt: float) -> None:
        """A step of this length failed, with no estimate of its error."""
        self.dt = dt / (2 if self.failures < 2 else 8)
        self.guide = None
        self.failures += 1

    def repeat(self, step: Step) -> None:
        self.guide = Guide(step.without_solver(), 0.0)

    def aim(self, step: Step, fraction: float) -> None:
        """Take only this much of a good step."""
        self._exact = step.dt * fraction
        self.repeat(step)

    def cut(self, step: Step, fraction: float) -> None:
        """Take only this much of a step that has failed."""
        self.aim(step, fraction)
        self.dt = self._exact
        self.failures += 1

    def rejected(self, step: Step, error: StepError) -> None:
        ratio, _, left, *_ = error
        # Repeated failures mean a stiff transient, whose estimate hardly falls with the step.
        shrink = max(0.85 * ratio ** (-1 / step.tableau.stages), 0.1) if self.failures < 2 else 0.1
        self.dt = step.dt * shrink
        if left and (count := round(left / step.dt) + math.ceil(math.log(ratio) / -math.log(DAMPING))) <= MOST_COUNT:
            self.dt = left / count
        self.failures += 1
        self.repeat(step)

    def accepted(self, step: Step, error: StepError) -> None:
        """In a singular transient the steps grow geometrically, but for the last few."""
        ratio, age, left, most_growth, least_growth = error
        self.guide = Guide(step.without_solver(), 1.0)
        if self._transient:
            count = self._transient / step.dt
            self.guide = None
            growth = min(max(0.8 * max(ratio, 1e-9) ** -0.25, 0.5), 3)
            self._first_share = (
                growth / count if count > MOST_COUNT + 0.5 else 1 / max(round(count) - (ratio < DAMPING / 2), 1)
            )
            self._transient = None
        if self.controlled:
            wanted = self._next(step, max(ratio, 1e-12), age)
            if 1 < wanted / step.dt < least_growth:
                wanted = step.dt
            self.dt = min(wanted, max(most_growth * step.dt, self.dt), self.fixed or math.inf)
            if left is not None and (left := left - step.dt) > step.dt / 2:
                self.dt = step.dt if left < (MOST_COUNT + 0.5) * step.dt else min(self.dt, left / _FIRST_COUNT)
        self._last = (step.dt, ratio)
        self.failures = 0

    def _next(self, step: Step, ratio: float, age: float | None) -> float:
        exponent = 1 / (step.tableau.stages + 1)
        growth = _SAFETY * ratio**-exponent
        if age is not None:
            growth *= (age / max(age - step.dt / 2, TINY)) ** 0.7
        elif self._last and ratio > 1e-3:  # Gustafsson's prediction, for an error that keeps growing
            growth *= min(step.dt / self._last[0] * (max(self._last[1], 1e-2) / ratio) ** exponent, 1)
        limit = 1.0 if self.failures or step.iterations > 8 else 1.3 if step.iterations > 6 else _MOST_GROWTH
        growth = min(max(growth, 0.2), limit)
        return max(step.dt * growth, self.dt) if growth > 1 else step.dt * growth  # a stop may have cut the step
