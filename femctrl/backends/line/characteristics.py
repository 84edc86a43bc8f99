"""The event at which first-order fields stop being well posed."""

from functools import partial
from itertools import product

import numpy as np

from femctrl.backends.line.hyperbolic import inward_speeds, place_of_complex_speeds, speeds_inside
from femctrl.backends.line.state import LineState
from femctrl.base.arrays import Array
from femctrl.model.scope import SIDES
from femctrl.system.adaptivity import Examined
from femctrl.timestep.endings import Ended
from femctrl.timestep.locator import zero_between
from femctrl.timestep.seams import Crossing

_CLEARLY = 0.2  # of the largest speed; less may be the overshoot of a shock, and is left to the next step
_MARGIN = 3.0  # times the state's relative error at an end, by which a speed may have the wrong sign


def _wrong_speed(state: LineState, side: int, enters: bool, times: Array, states: Array) -> Array:
    """Positive where one more characteristic enters than there are equations, or else where one fewer does.

    A shock at the end moves with the speed halfway between the outer and the inner values.
    """
    speeds = np.array([inward_speeds(state, side, times, states, share) for share in (0.0, 0.5)])
    given = len(state.system.equations.characteristics.given(side))
    wrong = speeds[..., given:] if enters else -speeds[..., :given]
    return wrong.max(axis=(0, 2), initial=-np.inf)


def turned_by_jump(state: LineState, t: float) -> Ended | None:
    """If a jump has given an end outer values whose characteristics clearly run the other way."""
    if state.system.equations.characteristics.is_constant:
        return None
    slack = _CLEARLY * abs(speeds_inside(state)).max()
    for (side, end), enters in product(enumerate(SIDES), (False, True)):
        if _wrong_speed(state, side, enters, np.array([state.t]), state.y[None])[0] > slack:
            return Ended("characteristics", t, end=end, enters=enters)
    return None


class IllPosed:
    """A characteristic turns round at an end, or the speeds turn complex."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance

    def locate(self, attempt: Examined) -> Crossing | None:
        speeds = speeds_inside(attempt.end)
        errors = attempt.errors
        if (place := place_of_complex_speeds(attempt.end, speeds)) is not None:
            return Crossing(zero_between(partial(self._complex, attempt), 0.0, 1.0), self, {"place": place})
        for side, end in enumerate(SIDES):
            slack = _MARGIN * max(errors[-side], self._tolerance) * abs(speeds).max()
            for enters in (False, True):
                turned = partial(self._turned, attempt, side, enters, slack)
                stages = attempt.step.tableau.points[1:]
                if (is_turned := turned(stages) > 0).any():
                    fraction = zero_between(turned, 0.0, stages[is_turned.argmax()])
                    return Crossing(fraction, self, {"end": end, "enters": enters})
        return None

    @staticmethod
    def _complex(attempt: Examined, fractions: Array) -> Array:
        pairs = zip(attempt.step.times_at(fractions), attempt.step.states_at(fractions), strict=True)
        states = (attempt.end._replace(t=t, y=y) for t, y in pairs)
        return np.array([place_of_complex_speeds(state, speeds_inside(state)) is not None for state in states])

    @staticmethod
    def _turned(attempt: Examined, side: int, enters: bool, slack: float, fractions: Array) -> Array:
        step = attempt.step
        return _wrong_speed(attempt.end, side, enters, step.times_at(fractions), step.states_at(fractions)) - slack

    def ending(self, facts: dict[str, object], state: LineState) -> Ended:
        return Ended("not_hyperbolic" if "place" in facts else "characteristics", state.t, **facts)
