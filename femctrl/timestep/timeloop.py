"""The time loop: attempt a step, review it, end it at the first event, and accept it.

It knows nothing of the problem but M y′ = F(t, y). The integrator solves for a step, which gives a polynomial in time.
Each review can then accept that step, shorten it, ask for another mesh, or end the run.

An event, a relay's switch and a blow-up threshold are each a function that rises through zero. That function is
interpolated on the step's polynomial, and pieces of the step are halved until a brief rise is ruled out. The step is
then taken again to just past the zero.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Generic

import numpy as np
from numpy.polynomial import chebyshev

from femctrl.base.compiler import COMPILER
from femctrl.base.types import Array
from femctrl.timestep.control import StepSizeController, Transient
from femctrl.timestep.protocols import (
    Crossing,
    Discretisation,
    Done,
    Ended,
    Event,
    Repeat,
    Review,
    Shorten,
    Timing,
    Tried,
)
from femctrl.timestep.radau import ALL_TIMES, Integrator, Window

#: From fractions of the step to a row for each, with a column for each function.
Functions = Callable[[Array], Array]

_DEGREE = 16
_MOST_PIECES = 256
_NARROWEST = 1e-12
_MARGIN = 10  # times the upper half of the modes, by which the interpolant of a kink may be off
_POINTS = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
_FINE = (1 + chebyshev.chebpts2(16 * _DEGREE + 1)) / 2
_EARLY = 10.0 ** np.arange(-5, 0)
_TO_MODES = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, _DEGREE))
_TO_FINE = chebyshev.chebvander(2 * _FINE - 1, _DEGREE) @ _TO_MODES
#: A step is aimed this far past an event. Its polynomial is as good as its end within twice that of the end.
_OVERSHOOT = 5e-4
_INSTANT = 1e-13  # of t; an event that comes sooner is not aimed at


def first_rise(functions: Functions, is_positive: Array, rounding: Array | float = 0.0) -> tuple[float, Array] | None:
    """The first fraction at which a function turns positive, and which functions do so there.

    ``is_positive`` says which count as positive just before the start. They must fall to zero before they can rise.
    Where one is on its way down, signs within its ``rounding`` of zero are no rise.
    """
    fractions, values = _sampled(functions)
    if is_positive.any():  # what has just risen may be thrown back, and fall only for an instant
        early = fractions[1] * _EARLY
        fractions = np.insert(fractions, 1, early)
        values = np.insert(values, 1, functions(early), axis=0)
    first_clear = (abs(values) > rounding).argmax(axis=0)
    is_leaving = is_positive & (values[first_clear, np.arange(len(first_clear))] < -rounding)
    is_unclear = is_leaving & (np.arange(len(values))[:, None] < first_clear)
    signs = np.vstack([is_positive, (values > 0) & ~is_unclear])
    rises = signs[1:] & ~signs[:-1]
    if not rises.any():
        return None
    row = int(rises.any(axis=1).argmax())
    if row == 0:
        return 0.0, rises[0]
    fraction = zero_between(lambda at: functions(at)[:, rises[row]].max(axis=1), *fractions[row - 1 : row + 1])
    there = np.where(rises[row], functions(np.array([fraction]))[0], -np.inf)
    return fraction, (there > 0) | (there == there.max())  # rounding may leave even the first just short


def zero_between(function: Callable[[Array], Array], low: float, high: float) -> float:
    """The least fraction at which a function is positive, to rounding. It must be so at ``high``."""
    for _ in range(13):
        fractions = np.linspace(low, high, 17)
        first = int(np.append(function(fractions[1:-1]) > 0, True).argmax())
        low, high = fractions[first : first + 2]
    return float(high)


def _sampled(functions: Functions) -> tuple[Array, Array]:
    """Increasing fractions that show every change of sign, and the functions' values there."""
    pending = deque([(0.0, 1.0)])
    size = np.zeros(1)
    done: dict[float, tuple[Array, Array]] = {}
    while pending:
        low, high = pending.popleft()
        fractions = low + (high - low) * _POINTS
        values = functions(fractions)
        fine = _TO_FINE @ values
        error = abs(_TO_MODES[_DEGREE // 2 :] @ values).sum(axis=0)
        size = np.fmax(size, abs(values).max(axis=0))
        is_clear = (fine.min(axis=0) > _MARGIN * error) | (fine.max(axis=0) < -_MARGIN * error)
        is_known = is_clear | (error <= 1e-9 * size) | np.isnan(error)
        if not is_known.all() and high - low > _NARROWEST and len(done) + len(pending) < _MOST_PIECES:
            pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
        elif (_sign_changes(fine) > _sign_changes(values)).any():
            done[low] = low + (high - low) * _FINE, functions(low + (high - low) * _FINE)
        else:
            done[low] = fractions, values
    pieces = [done[low] for low in sorted(done)]
    return np.concatenate([piece[0] for piece in pieces]), np.concatenate([piece[1] for piece in pieces])


def _sign_changes(values: Array) -> Array:
    return np.diff(values > 0, axis=0).sum(axis=0)


class TimeLoop(Generic[Tried, Done]):
    """Advances a discretisation from stop to stop, and raises ``Ended`` where the run cannot go on.

    Parameters
    ----------
    reviews
        Each looks at an attempt in turn, until one objects.
    events
        A step ends at the first that occurs within it.
    guard
        Called before each attempt. It returns the ending if the run is getting nowhere.
    fixed_step
        In place of error control. ``divided_steps`` counts those on which Newton's method failed.
    """

    def __init__(
        self,
        discretisation: Discretisation[Tried, Done],
        reviews: Sequence[Review[Tried]],
        events: Sequence[Event[Tried]],
        guard: Callable[[Timing], Ended | None],
        fixed_step: float | None = None,
    ) -> None:
        self._discretisation = discretisation
        self._reviews = reviews
        self._events = events
        self._guard = guard
        self._integrator = Integrator()
        self._sizes = StepSizeController(fixed_step)
        self.divided_steps = 0

    def advance(
        self,
        target: float,
        window: Window = ALL_TIMES,
        horizon: float | None = None,
        longest: Callable[[float, float], float] | None = None,
    ) -> Iterator[tuple[Done, Crossing | None]]:
        """Yield each accepted step up to ``target``, with the event at its end. An event is the last to be yielded.

        The equations see only times within ``window``. The state is next read after ``horizon``, by default at the
        target. ``longest`` takes a step's start and length, and gives the length that may be taken.
        """
        discretisation = self._discretisation
        sizes = self._sizes
        start = discretisation.t
        span = target - discretisation.t
        if transient := discretisation.restart(horizon or span, window[0]):
            sizes.restart(transient)
        age = 0.0
        crossing = None
        while age < span and crossing is None:
            dt = sizes.toward(span - age)
            if longest:
                dt = longest(start + age, dt)
            timing = Timing(start + age, dt, age, sizes.failures, sizes.controlled)
            if (attempt := self._reviewed_attempt(timing, window)) is None:
                continue
            if crossing := self._first_crossing(attempt):
                if crossing.fraction < 1 - 2 * _OVERSHOOT and crossing.fraction * dt > _INSTANT * (timing.t + dt):
                    sizes.aim(attempt.step, crossing.fraction * (1 + _OVERSHOOT))
                    crossing = None
                    continue
                dt *= crossing.fraction
            sizes.accepted(attempt.step, attempt.error)
            if crossing:
                attempt = discretisation.cut_short(attempt, crossing.fraction)
            age = span if dt >= span - age else age + dt
            accepted = discretisation.accept(attempt, target if age >= span else min(start + age, target))
            if accepted.restarts:
                sizes.restart(Transient(dt))
            yield accepted, crossing

    def _reviewed_attempt(self, timing: Timing, window: Window) -> Tried | None:
        """A step to which no review objects, or None after preparing the next attempt."""
        if ended := self._guard(timing):
            raise ended
        COMPILER.count_step()
        stages = self._discretisation.stage_problem(timing, self._sizes.guide)
        step = self._integrator.attempt(stages, timing.t, timing.dt, window)
        if step is None:
            self.divided_steps += not timing.is_controlled
            self._sizes.diverged(timing.dt)
            return None
        attempt = self._discretisation.examine(step, timing)
        for review in self._reviews:
            if (decision := review(attempt)) is not None:
                self._follow(attempt, decision)
                return None
        return attempt

    def _follow(self, attempt: Tried, decision: Shorten | Repeat | Ended) -> None:
        if isinstance(decision, Ended):
            raise decision
        self._discretisation.retry(attempt, decision)
        if isinstance(decision, Repeat):
            self._sizes.repeat(attempt.step)
        elif decision.fraction:
            self._sizes.cut(attempt.step, decision.fraction)
        elif decision.error:
            self._sizes.rejected(attempt.step, decision.error)
        else:
            self.divided_steps += not self._sizes.controlled
            self._sizes.diverged(attempt.step.dt)

    def _first_crossing(self, attempt: Tried) -> Crossing | None:
        first = None
        for event in self._events:
            crossing = event.locate(attempt)
            if crossing and (first is None or crossing.fraction < first.fraction):
                first = crossing
        return first
